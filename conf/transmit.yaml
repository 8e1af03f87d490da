defaults: [common, _self_]
input: null # any file
output: null # NAME.sigmf-meta, or raw samples as NAME.cf32, .ci16, .ci8 or .cu8; or - or a FIFO
loop: false # again and again, into a pipe
oversampling: null # samples a symbol: 2, or what a predistorter needs; 1 gives the bare frames
peak: null # of a full scale of 1: 0.9, or what gives the level that a predistorter was trained at
dpd: null # the folder of otsm fit-dpd
datatype: cf32_le
