"""The `otsm` command. Nothing here imports torch until the arguments have been checked."""

from otsm_torch.cli.dispatch import main

__all__ = ["main"]
