name: mtl_hwic
rounds: 8
