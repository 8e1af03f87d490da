"""The transmitter's image and its amplifier: their model, and the step that estimates them."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed_rows, filtered, fused, limited, mean_power, power
from otsm_torch._compute.walks import smooth_walk
from otsm_torch.frames import Framer
from otsm_torch.unfolded.networks import Networks, step_size
from otsm_torch.unfolded.powers import data_cepstrum, power_steps
from otsm_torch.unfolded.state import FIRST_LAG, State, level

AMPLIFIER_LAGS, AMPLIFIER_TERMS = 3, 3
_KNEE = 6.0  # times the mean power. Past it the terms level off, so an impulse pilot cannot blow them up.
_PEAK = 12.0  # likewise. The last term starts here, where only such a pilot gets to.
_USUAL = 2 / (2 + _KNEE)  # A small change of a Gaussian signal has about the gain at twice its mean power.
_LARGEST_TERM = 3.0
_TERM_SHARES = (0.1, 0.1, 1)  # in a change for a pilot alone, which should spare the data
_LEAST_MEAN = 0.1  # of the terms over the known signal. Under this, a pilot has about the gain of the data.
_RAD_A_NEPER = 0.4  # the first guess of the phase rotation that comes with compression
_IMAGE_POWER, _TERM_PRECISION = 0.005, 10.0  # the classical priors


def _terms(sent: Tensor, unknown_power: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The shapes of the amplifier's gain curve. The unknown part of the data drives it too, and has a gain of 1."""
    size = power(sent) + 2 * unknown_power
    soft, peak = size / (size + _KNEE * mean), (size / (_PEAK * mean)).square().square()
    return soft - _USUAL, soft * soft - _USUAL**2, peak / (1 + peak)


@fused(1)
def _drive(sent: Tensor, unknown_power: Tensor, mean: Tensor, image: Tensor, amplifier: Tensor) -> Tensor:
    terms = torch.stack(_terms(sent, unknown_power, mean), 1)
    distortion = (amplifier * terms[:, None]).sum(2) * sent[:, None]
    return sent + image * sent.conj() + delayed_rows(distortion, range(AMPLIFIER_LAGS)).sum(1)


def _drive_levels(state: State) -> tuple[Tensor, Tensor]:
    """The power of the unknown data at each sample, and the mean power of the samples that carry data."""
    return state.belief.variance[:, None] * state.data_power, state.power_with_data[:, None]


def driven(state: State) -> Tensor:
    """The mean of what the antenna sends, without the Tx DC."""
    return _drive(state.sent, *_drive_levels(state), state.tx_image, state.amplifier[..., None])


def amplifier_gain(state: State, amplitude: float) -> Tensor:
    """For one sample of this amplitude, over the gain of the data."""
    sample = torch.full_like(state.power_with_data, amplitude) + 0j
    terms = torch.stack(_terms(sample, torch.zeros_like(sample.real), state.power_with_data), 1)
    return 1 + (state.amplifier[:, 0] * terms).sum(1)


@fused(1)
def _through_adjoint(values: Tensor, taps: Tensor) -> Tensor:
    return delayed_rows(taps.conj() * values[:, None], range(-FIRST_LAG, -FIRST_LAG - taps.shape[1], -1)).sum(1)


def _at_the_transmitter(state: State) -> tuple[Tensor, Tensor]:
    """The score of each sample of the drive, and the information on a gain of that sample."""
    profile = state.channel.profile
    heard = filtered(state.weight, profile.flip(1)[..., None], 1 - FIRST_LAG - profile.shape[1])
    return _through_adjoint(state.weight * state.error, state.channel.taps), heard * power(state.sent)


class TransmitterStep(nn.Module):
    """The error goes back through the channel. There, the image's gain is smoothed as a random walk, and the
    amplifier's coefficients come from ridge regression."""

    def __init__(self, networks: Networks) -> None:
        super().__init__()
        self.for_image = networks.control(1, 3)
        self.for_amplifier = networks.control(11, 8 + 2 * AMPLIFIER_TERMS)

    def forward(self, state: State, framer: Framer) -> State:
        with torch.no_grad():
            score, information = _at_the_transmitter(state)
        image = self._image(state, score * state.sent.detach(), information)
        return state.updated(tx_image=image, amplifier=self._amplifier(state, score, information))

    def _image(self, state: State, score: Tensor, information: Tensor) -> Tensor:
        image_level = level(100 * mean_power(state.tx_image.detach()))
        on_size, on_walk, on_step = (factor[:, None] for factor in self.for_image(state.summary(), image_level))
        size = _IMAGE_POWER * on_size
        step_variance = size * 2 * state.phase_variance.detach()[:, None] * on_walk
        # The last two keep the image near 0: as much as a stationary walk of this power, and over the whole frame.
        precision = information + step_variance / (2 * size) ** 2 + 1 / (size * score.shape[1])
        return smooth_walk(precision, information * state.tx_image + step_size(on_step) * score, 1 / step_variance)

    def _amplifier(self, state: State, score: Tensor, information: Tensor) -> Tensor:
        """The channel takes up the mean response to what is known. At first that is all of a pilot's response. How it
        differs from the data's then shows only in their power and their spectrum, and its phase must be guessed."""
        old = state.amplifier
        with torch.no_grad():
            terms = torch.stack(_terms(state.sent, *_drive_levels(state)), 1)
            means = (terms * information[:, None]).sum(2) / (information.sum(1, keepdim=True) + 1e-12)
            terms = terms - means[..., None]
            normal, right = (terms * information[:, None]) @ terms.mT, _term_scores(terms, state.sent, score)
            response = (old * means[:, None]).sum(2)  # to the known signal, less that to the data
            powers = power_steps(state)
            log_size = -(1 + powers.gain).clamp(0.3, 4).log() / 2
            echoes = -powers.certainty[:, None] * data_cepstrum(state, AMPLIFIER_LAGS)
            significance = (right[:, :2, 0].abs() / (normal[:, :1, 0] + 1).sqrt()).asinh()
            of_pilot = 3 * means[:, 0], 2 * torch.view_as_real(response[:, :2]).flatten(1), 4 * echoes[:, 0].abs()
            seen = 4 * log_size, powers.certainty, level(normal[:, 0, 0] / 100), significance, *of_pilot
        factors = torch.stack(self.for_amplifier(state.summary(), *seen), 1)
        on_prior, on_memory_prior, on_step, keep, on_size, on_rotation, rotation, on_echoes = factors[:, :8].unbind(1)

        # An amplifier that compresses also rotates, mostly the same way.
        angle_rad = 0.3 * rotation.log() * powers.certainty - log_size * (_RAD_A_NEPER + on_rotation.log())
        gain = torch.complex(step_size(on_size) * log_size, angle_rad).exp()
        change = gain[:, None] * _times_exponential(response, step_size(on_echoes)[:, None] * echoes)
        change = change + torch.nn.functional.pad(gain[:, None] - 1, (0, AMPLIFIER_LAGS - 1)) - response
        direction = means * means.new_tensor(_TERM_SHARES)
        direction = direction / ((direction * means).sum(1, keepdim=True) + _LEAST_MEAN**2)
        push = 0.1 * torch.view_as_complex(factors[:, 8:].log().unflatten(1, (1, -1, 2)).contiguous())
        push = torch.nn.functional.pad(push, (0, 0, 0, AMPLIFIER_LAGS - 1))
        to_prior_mean = push + change[..., None] * direction[:, None] - old / (1 + 20 * keep[:, None, None])

        ridge = _TERM_PRECISION * torch.stack([on_prior, *[3 * on_memory_prior] * (AMPLIFIER_LAGS - 1)], 1)[..., None]
        right = torch.view_as_real(step_size(on_step)[:, None, None] * right + ridge * to_prior_mean)
        step = torch.linalg.solve_ex(normal[:, None] + ridge.expand(old.shape).diag_embed(), right).result
        return limited(old + torch.view_as_complex(step.contiguous()), _LARGEST_TERM)


@fused(1)
def _term_scores(terms: Tensor, sent: Tensor, score: Tensor) -> Tensor:
    """`[batch, lags, terms]`."""
    ahead = delayed_rows(score[:, None], range(0, -AMPLIFIER_LAGS, -1)) * sent.conj()[:, None]
    return (ahead[:, :, None] * terms[:, None]).sum(-1)


def _times_exponential(response: Tensor, cepstrum: Tensor) -> Tensor:
    """(1 + response) exp(cepstrum) - 1, as series of three lags. The cepstrum starts at lag 1."""
    (first, second), (at_0, at_1, at_2) = cepstrum.unbind(1), response.unbind(1)
    return torch.stack([at_0, at_1 + (1 + at_0) * first, at_2 + at_1 * first + (1 + at_0) * (second + first**2 / 2)], 1)
