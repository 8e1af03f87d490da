# What the commands with a link share. The keys and defaults of `link` and `scenario` are those of otsm_torch.settings.
defaults:
  - job
  - link: default
  - scenario: "4"
  - _self_

qam: 4
waveform: otsm
threads: null # by default torch's own choice
