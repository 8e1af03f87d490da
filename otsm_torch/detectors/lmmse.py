"""The LMMSE detector, and the Gaussian messages that iterative detectors pass around it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch.detectors.banded import BandedChannel, check_shapes, solve_once
from otsm_torch.detectors.detector import Detector
from otsm_torch.frames import Waveform

# Single precision cannot resolve a ridge much further from the channel's gain than this.
_RIDGE_RANGE = (1e-6, 1e3)


@dataclass(frozen=True)
class Belief:
    """Symbols as a mean [batch, N, D] plus an error of one variance for each frame, [batch].

    An extrinsic belief may carry the `posterior` that it came from.
    """

    mean: Tensor
    variance: Tensor
    posterior: "Belief | None" = None

    @staticmethod
    def blank(like: Tensor) -> "Belief":
        return Belief(like.new_zeros(()).expand_as(like), like.real.new_ones(len(like)))

    def divided(self, estimates: Tensor, variance: Tensor, prior_variance: Tensor, waveform: Waveform) -> "Belief":
        """The extrinsic part of this posterior: what it adds to the LMMSE step's `estimates`.

        With OFDM the `variance` differs from symbol to symbol, and a division that shares one variance among them
        amplifies the strong ones' noise. Its channel is nearly diagonal, so there the posterior itself is passed on.
        """
        if waveform.on_subcarriers:
            return Belief(self.mean, self.variance.clamp_min(1e-7))
        before = prior_variance[:, None, None]
        linear = (before * variance / (before + variance)).mean((1, 2))
        sharpest = (variance.mean((1, 2)) / 100).clamp_max(1e-7)
        precision = 1 / torch.maximum(self.variance, sharpest) - 1 / linear + 1 / prior_variance
        # Where the posterior is no sharper than the estimates, a flat message keeps the iteration stable.
        extrinsic = 1 / precision.clamp_min(1)
        return Belief(torch.lerp(self.mean, estimates, (-extrinsic[:, None, None] / variance).to(estimates)), extrinsic)


def ridge_for(gain: Tensor, noise_variance: Tensor, prior_variance: Tensor | float) -> Tensor:
    low, high = _RIDGE_RANGE
    return (noise_variance / prior_variance).clamp(low * gain, high * gain)


def unbias(
    channel: BandedChannel, waveform: Waveform, step: Tensor, diagonal: Tensor, ridge: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """From an LMMSE step in time to what it adds to the prior symbols without bias, and the error variance."""
    step, diagonal, ridge = channel.to_data(step), channel.to_data(diagonal), ridge[:, None, None]
    if not waveform.on_subcarriers:
        error = waveform.symbol_mean(diagonal)
        gain = 1 - ridge * error
    else:  # Each subcarrier has its own error: shape the block's exact mean by its frequency response.
        response = channel.strength()
        shape = response / (response + ridge)
        gain = shape * ((1 - ridge * diagonal).mean(2, keepdim=True) / shape.mean(2, keepdim=True).clamp_min(1e-12))
        shape = 1 / (response + ridge)
        error = shape * (diagonal.mean(2, keepdim=True) / shape.mean(2, keepdim=True))
    boost = 1 / gain.clamp_min(1e-4)
    return waveform.demodulate(step) * boost.to(step.dtype), (noise[:, None, None] * error * boost).clamp_min(1e-12)


@pinned
class Lmmse(Detector):
    """The linear estimate of minimum mean squared error, (G^H G + N0 I)^-1 G^H r. It takes any frame.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> from otsm_torch.evaluation import evaluate
        >>> evaluate([Lmmse(FrameFormat())], scenario=0, ebn0_db=25, frames=2).rows()[0]["ber"]
        0.0
    """

    takes_any_frame = combines_antennas = True

    def estimate(
        self, samples: Tensor, channel: BandedChannel, noise_variance: Tensor, prior_variance: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        check_shapes(channel, samples, noise_variance)
        ridge = ridge_for(channel.rough_gain(), noise_variance, prior_variance)
        return unbias(channel, self.waveform, *solve_once(channel, samples, ridge)[:2], ridge, noise_variance)
