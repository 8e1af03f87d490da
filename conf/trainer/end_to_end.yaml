defaults: [default, _self_]
max_steps: 600
validate_every: 200
