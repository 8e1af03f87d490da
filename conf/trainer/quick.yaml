# About two minutes on two cores.
defaults: [default, _self_]
max_steps: 160
validate_every: 160
