max_steps: 7000
batch_size: 96 # frames a step on each rank
learning_rate: 2.0e-3
accelerator: cpu
devices: 1
num_nodes: 1
checkpoint_every: 100
validate_every: 500
validation_batches: 4 # of 32 frames
log_every: 10
progress_bar: true
