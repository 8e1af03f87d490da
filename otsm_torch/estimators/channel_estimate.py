"""What a pilot-based estimator makes of a batch of frames."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class ChannelEstimate:
    signal: Tensor  # the samples without their carrier offset, [batch, time]
    taps: Tensor  # from the frame's samples to that signal, [batch, lags, time]
    first_lag: int
    noise_variance: Tensor  # with the error of the taps, [batch]
