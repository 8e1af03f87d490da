name: tuned_hwic
rounds: 8
