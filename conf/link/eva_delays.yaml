# EVA's own delays, which reach 25.1 samples at 10 MHz. That leaves 11 data rows.
defaults: [base, _self_]
max_delay: 26
delays: profile
