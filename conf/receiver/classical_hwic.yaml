name: classical_hwic
rounds: 8
