# About three minutes on two cores.
defaults: [default, _self_]
max_steps: 400
validate_every: 200
