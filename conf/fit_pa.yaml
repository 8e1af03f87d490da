defaults: [job, _self_]
pa_input: null # CSV, .npy, .mat or SigMF
pa_output: null
test_input: null # a second measurement for the NMSE; without it the last fifth is left out of the fit
test_output: null
memory_depth: 5
order: 8
output_dir: null # by default a new folder under outputs/fit_pa
