defaults: [common, _self_]
pa_input: null # a recording, CSV or .mat, or a list of them; without it an analogue scenario's transmitter is captured
pa_output: null
test_input: null # a second measurement for the NMSE; without it a fifth is left out of the fit
test_output: null
sample_rate_hz: null # of the input, if its file states none
datatype: null # for raw samples whose name does not say, such as ci16_le
channel: null # of a file that holds several, from 0
verify: true # SigMF's checksum and required extensions
kind: auto # memory_polynomial, gmp or neural; auto is the first if that is enough or is given a size, else the last
memory_depth: null # 5
order: null # 8
steps: 3000 # of a neural model's training
seed: 0
output_dir: null # by default a new folder under outputs/fit_pa
