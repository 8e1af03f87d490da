defaults: [default, _self_]
max_steps: 3500
