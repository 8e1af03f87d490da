# The settings of the receivers that have any.
mfgs: { rounds: 15, relaxation: null }
vamp_em: { rounds: 4, damping: 0.9 }
near_ml: { steps: 12 }
classical_hwic: { rounds: 8 }
mtl_hwic: { rounds: 8 }
oracle: { rounds: 8 }
