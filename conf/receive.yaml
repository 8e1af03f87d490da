defaults: [recording, _self_]
receiver: mtl_hwic # or classical_hwic, or pilot
checkpoint: null # the shipped weights
oversampling: null # by default the sample rate over link.sample_rate_hz
