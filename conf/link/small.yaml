# Small enough for exact ML and for the whole union bound: 4 symbols, or 256 frames of 4-QAM.
defaults: [base, _self_]
delay_bins: 3
sequency_bins: 2
max_delay: 1
guard_rows: 1
prefix: 0
pilot: false
code_rate: none
profile: equal
paths: 2
delays: profile
delays_ns: [0, 100]
