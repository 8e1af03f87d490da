defaults: [common, _self_]
input: null # any file
output: null # NAME.sigmf-meta, or raw samples as NAME.cf32, .ci16, .ci8 or .cu8
oversampling: 2 # samples a symbol; 1 gives the bare frames
datatype: cf32_le
