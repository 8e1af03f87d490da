"""From the detector's symbols and the decoder's verdict to the belief that the next iteration starts from."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otsm_torch._compute import mean_power, power, real_inner
from otsm_torch.frames import Modem
from otsm_torch.receivers.turbo import KNOWN, Round
from otsm_torch.unfolded.detection import typical_variance
from otsm_torch.unfolded.networks import Networks
from otsm_torch.unfolded.state import Feedback, level

_SURE_LLR = 40.0
_MAX_SLOPE = 0.85  # At 1 the posterior would add nothing to the symbols, and the division would fail.
_VARIANCE_GROUPS = (-1.5, -0.5, 0.5, 1.5, 3.0)  # the log of a symbol's variance over the typical one


@dataclass(frozen=True)
class Detected(Round):
    """With what the feedback needs of the state."""

    summary: Tensor
    earlier_mean: Tensor


def _mean_slope(spread: Tensor, variance: Tensor) -> Tensor:
    """How far the posterior mean follows the noise on a symbol, in the mean over the symbols of like variance."""
    slopes = spread.sum_to_size(variance.shape) / (variance * (spread.numel() / variance.numel()))
    place = (variance / typical_variance(variance)[:, None, None]).detach().log().flatten(1)
    groups = (-2 * (place[:, None] - place.new_tensor(_VARIANCE_GROUPS)[:, None]).square()).clamp_min(-30).softmax(1)
    means = groups @ slopes.flatten(1)[..., None] / groups.sum(2, keepdim=True)
    return (means.mT @ groups).view(variance.shape)


class FeedbackStep(nn.Module):
    """Expectation propagation: the posterior mean, less the part that only repeats the detector's own noise."""

    def __init__(self, networks: Networks) -> None:
        super().__init__()
        self.control = networks.control(5, 5)

    def forward(self, done: Detected, modem: Modem) -> Feedback:
        symbols, variance = done.symbols, done.variance
        with torch.no_grad():
            extrinsic = modem.extrinsic(done.llrs, done.decoded).clamp(-_SURE_LLR, _SURE_LLR)
            decoded_share, typical = done.decoded.passed.float().mean(1), typical_variance(variance)
            doubts = (level((-llrs.abs()).sigmoid().mean(1)) for llrs in (done.llrs, extrinsic))
            seen = decoded_share, level(typical), (variance.mean((1, 2)) / typical).log(), *doubts
        trust, sharpness, on_slope, on_news, on_variance = self.control(done.summary, *seen)

        prior_llrs, stated = extrinsic * trust[:, None], variance / sharpness[:, None, None]
        posterior, spread = modem.qam.moments(symbols, stated, prior_llrs)
        slope = (_mean_slope(spread, stated) * on_slope[:, None, None]).clamp_max(_MAX_SLOPE)
        mean = (posterior - slope * symbols) / (1 - slope)
        mean = mean + (done.earlier_mean - mean) / (1 + 9 * on_news[:, None, None])  # damping
        # The next iteration takes the mean and its error to be uncorrelated.
        mean = mean * (real_inner(mean, posterior) / (real_inner(mean, mean) + 1e-6))[:, None, None]
        error = (spread.mean((1, 2)) + mean_power(posterior - mean)) * on_variance
        with torch.no_grad():
            misfit = 3 * ((power(symbols - posterior) + spread) / variance).mean((1, 2)).log()
        return Feedback(mean, error.clamp(KNOWN, 1), prior_llrs=prior_llrs, decoded_share=decoded_share, misfit=misfit)
