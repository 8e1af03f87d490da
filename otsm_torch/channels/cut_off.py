"""The power that the paper's channel loses, as it keeps each path's sinc only on its own taps."""

import math
import warnings

import torch

from otsm_torch._compute import power
from otsm_torch.channels.paths import Paths
from otsm_torch.settings import FrameFormat

_LARGE_DB = 0.3  # The default channel loses 0.23 dB, which the docs state.
_ADVISED_TAPS = 3


def cut_off_loss_db(paths: Paths, frame: FrameFormat, spill_taps: int) -> float:
    """The paths' power over that of their taps."""
    lags = torch.arange(-spill_taps, frame.max_delay + 1 + spill_taps, device=paths.delays.device)
    kept = torch.sinc(lags - paths.delays[..., None]).square().sum(-1)
    return 10 * math.log10(power(paths.gains).sum() / (power(paths.gains) * kept).sum())


def warn_cut_off(paths: Paths, frame: FrameFormat, spill_taps: int) -> None:
    if (loss_db := cut_off_loss_db(paths, frame, spill_taps)) > _LARGE_DB:
        warnings.warn(
            f"The channel's taps cut off the sinc of each path, and so lose {loss_db:.2f} dB of its power. The stated "
            f"Eb/N0 does not count this. With link.spill_taps={_ADVISED_TAPS} the loss is "
            f"{cut_off_loss_db(paths, frame, _ADVISED_TAPS):.2f} dB.",
            stacklevel=1,
        )
