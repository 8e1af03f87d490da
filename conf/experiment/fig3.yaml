# @package _global_
# The three effective matrices of (29) in the delay-sequency domain.
task: matrices
link: { delay_bins: 8, sequency_bins: 8, max_delay: 1, code_rate: none, sample_rate_hz: 1.25e+6 }
