"""The transmitter's image and its amplifier: their model, and the step that estimates them."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed_rows, filtered, fused, mean_power, power
from otsm_torch._compute.walks import smooth_walk
from otsm_torch.frames import Framer
from otsm_torch.unfolded import amplifier
from otsm_torch.unfolded.networks import Networks, step_size
from otsm_torch.unfolded.state import FIRST_LAG, State, level

_IMAGE_POWER = 0.005  # the classical prior


def driven(state: State) -> Tensor:
    """The mean of what the antenna sends, without the Tx DC."""
    return state.sent + state.tx_image * state.sent.conj() + amplifier.distortion(state)


@fused(1)
def _through_adjoint(error: Tensor, weight: Tensor, taps: Tensor) -> Tensor:
    matched = taps.conj() * (error * weight)[:, None]
    return delayed_rows(matched, range(-FIRST_LAG, -FIRST_LAG - taps.shape[1], -1)).sum(1)


@torch.no_grad()
def _at_the_transmitter(state: State) -> tuple[Tensor, Tensor]:
    """The score of each sample of the drive, and the information on a gain of that sample."""
    profile = state.channel.profile
    heard = filtered(state.weight, profile.flip(1)[..., None], 1 - FIRST_LAG - profile.shape[1])
    return _through_adjoint(state.error, state.weight, state.channel.taps), heard * power(state.sent)


class TransmitterStep(nn.Module):
    """The error goes back through the channel. There, the image's gain is smoothed as a random walk, and the
    amplifier's coefficients come from ridge regression."""

    def __init__(self, networks: Networks) -> None:
        super().__init__()
        self.for_image = networks.control(1, 3)
        self.for_amplifier = networks.control(amplifier.FEATURES, amplifier.FACTORS)

    def forward(self, state: State, framer: Framer) -> State:
        score, information = _at_the_transmitter(state)
        return state.updated(
            tx_image=self._image(state, score * state.sent.detach(), information),
            amplifier=amplifier.stepped_amplifier(state, score, information, self.for_amplifier),
        )

    def _image(self, state: State, score: Tensor, information: Tensor) -> Tensor:
        image_level = level(100 * mean_power(state.tx_image.detach()))
        on_size, on_walk, on_step = (factor[:, None] for factor in self.for_image(state.summary(), image_level))
        size = _IMAGE_POWER * on_size
        step_variance = size * 2 * state.phase_variance.detach()[:, None] * on_walk
        # The last two keep the image near 0: as much as a stationary walk of this power, and over the whole frame.
        precision = information + (step_variance / (2 * size) ** 2 + 1 / (size * score.shape[1]))
        return smooth_walk(precision, information * state.tx_image + step_size(on_step) * score, 1 / step_variance)
