# @package _global_
# A spur in the receiver: the built-in receivers against one with an estimator for it.
stages:
  rx: [{ _target_: examples.spur_estimator.Spur }]
define:
  spur_hwic: { _target_: examples.spur_estimator.SpurReceiver, label: Classical HWIC with a spur estimator }
receivers: [classical_hwic, mtl_hwic, spur_hwic]
ebn0_db: [6, 8, 10]
frames: 256
