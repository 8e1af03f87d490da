# @package _global_
# The convolutional receiver that was trained into outputs/conv, beside the shipped one.
define:
  conv: { checkpoint: outputs/conv, model: { _target_: examples.conv_receiver.ConvModel }, label: Convolutional }
receivers: [conv, mtl_hwic]
