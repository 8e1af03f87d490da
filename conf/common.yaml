# What every command shares. The keys and defaults of `link` and `scenario` are those of otsm_torch/settings.py.
defaults:
  - link: default
  - scenario: "4"
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

qam: 4
waveform: otsm
threads: null # by default torch's own choice

hydra:
  output_subdir: null
  sweep:
    dir: outputs/multirun/${now:%Y-%m-%d_%H-%M-%S}
