defaults: [job, _self_]
input: null # a folder of results
inputs: [] # or several
output_dir: null # by default the input's own folder
loss: # report the Eb/N0 at which each curve reaches this error rate
  metric: bler
  target: 1.0e-2
