defaults:
  - common
  - model: mtl # read only if it names a model of your own; weights describe the built-in one themselves
  - stages: none
  - define: none
  - _self_
  - experiment: null

task: error_rates # or estimation, transmitter, matrices or interference
receivers: [mfgs, vamp_em, near_ml, pilot, classical_hwic, mtl_hwic, oracle] # of these, all that take the frame
ebn0_db: [2, 4, 6, 8, 10, 12, 14]
esn0_db: null # in place of ebn0_db, and as the axis of the plots
total_ebn0_db: null # likewise; it counts the pilots, the prefixes and the filler too
checkpoint: null # the shipped weights; or latest, a weights file, a checkpoint or a run folder
calibration: null # for the compensating receivers: a file of otsm calibrate, or fit for one made on each case's own link
seed: 0
frames: null # a fixed count for each point; without it the next three decide
failed_frames: 40 # a point ends with this many failed frames,
max_frames: 1536 # or at this cap,
stop_below: 1.0e-5 # and a curve ends once its BER is under this
cases: [] # each entry changes some of these settings and gives curves of its own
sweep: # plot against this setting in place of Eb/N0
  key: null
  values: []
loss: # report the Eb/N0 at which each curve reaches this error rate
  metric: bler
  target: 1.0e-2
  add_points: true # where a curve falls from over the target to no errors; not with frames or shards
net_gain_over: null # the label of a case; each other case is then set against it, in energy and in back-off
transmitter: # for task=transmitter
  waveforms: null # by default all that fit the frame, unless waveform, cases or a sweep choose
  backoff_db: [0, 3, 6, 9, 12, 15, 18] # beside the scenario's own
objective: ber # a job returns its mean over all rows to a sweeper; or bler, uncoded_ber
batch_size: null # as many frames as are fast within 1 GB a process
processes: null # one for each thread; with receivers or stages of your own code, only this one
device: cpu
shard: 0
shards: 1
output_dir: null # by default a new folder under outputs/evaluate
receiver_settings:
  mfgs: { rounds: 15, relaxation: null }
  mrc: { rounds: 15, relaxation: null }
  mp: { rounds: 60, damping: null, edges: 24 }
  uamp: { rounds: 10 }
  vamp_em: { rounds: 4, damping: 0.9 }
  near_ml: { steps: 12 }
  classical_hwic: { rounds: 8 }
  tuned_hwic: { rounds: 8 }
  mtl_hwic: { rounds: 8 }
  unfolded: { rounds: 8 }
  oracle: { rounds: 8 }
