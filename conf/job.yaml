# Hydra's own settings, for every command.
defaults:
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  output_subdir: null # A run saves its own config.yaml.
  run:
    dir: ${otsm.either:${oc.select:output_dir,.},${otsm.new_folder:}}
  sweep:
    dir: ${otsm.either:${oc.select:output_dir,null},${otsm.new_folder:multirun}}
    subdir: ${otsm.swept:}
  callbacks:
    tidy: { _target_: otsm_torch.cli.folders.Tidy }
