"""LMMSE detection with a gradient, and the gain that the equalised symbols share."""

import math

import torch
from torch import Tensor, nn

from otsm_torch._compute import mean_power, phasor, power
from otsm_torch._compute.antennas import antenna_mean
from otsm_torch.detectors.banded import BandedChannel, NormalEquations, solve_once
from otsm_torch.detectors.combining import combined
from otsm_torch.detectors.lmmse import ridge_for, unbias
from otsm_torch.detectors.systems import banded_systems
from otsm_torch.frames import Modem
from otsm_torch.receivers.symbols import fourth_power_rotation
from otsm_torch.unfolded.networks import Networks
from otsm_torch.unfolded.solving import implicit_gradient
from otsm_torch.unfolded.state import FIRST_LAG, Feedback, State, level

_NOISE_AT_THRESHOLD = 0.2  # times half the points' spacing, squared. The detector's windows are made for this noise.
_ROTATION_VARIANCE = 0.02  # rad^2: the classical prior, while the data are unknown
_SHARED_ERROR = 0.03  # of the typical variance. An error of the channel's gain hits strong symbols as well as weak.


def _solve(channel: BandedChannel, samples: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """A^-1 G^H samples and the diagonal of A^-1, for A = G^H G + ridge I. The kernels serve the gradient too.

    That of the diagonal is an unbiased estimate: for random phases z, the diagonal is the mean of conj(z) A^-1 z.
    """
    if not torch.is_grad_enabled():
        return solve_once(channel, samples, ridge)[:2]
    with torch.no_grad():
        equations = NormalEquations(channel, samples, ridge)
        solution, diagonal = equations.solve(equations.matched, ridge.detach())

        def solve(right: Tensor) -> Tensor:
            return equations.solve(right, ridge.detach())[0]

        probe = phasor(2 * math.pi * torch.rand_like(diagonal))
        probed = solve(probe)
    defect = channel.adjoint(samples - channel(solution)) - ridge[:, None, None] * solution
    probe_defect = probe - channel.adjoint(channel(probed)) - ridge[:, None, None] * probed
    solution = solution + implicit_gradient(defect, solve)
    return solution, diagonal + (probe.conj() * implicit_gradient(probe_defect, solve)).real


def typical_variance(variance: Tensor) -> Tensor:
    """The harmonic mean, which the weakest subcarriers do not rule."""
    return 1 / variance.reciprocal().mean((1, 2))


class Detection(nn.Module):
    """From the state to estimates of the data symbols and their variance, as `SymbolMap.pick` gives them."""

    def __init__(self, networks: Networks) -> None:
        super().__init__()
        self.before, self.after = networks.control(1, 2), networks.control(4, 5)

    def forward(self, state: State, belief: Feedback, summary: Tensor, modem: Modem) -> tuple[Tensor, Tensor]:
        """The state has a row for each antenna, and all else one for each frame."""
        framer = modem.framer
        errors, all_variances = self._equalised(state, belief, modem)
        step, variance = map(framer.symbol_map.pick, (errors, all_variances))
        symbols, typical = belief.mean + step, typical_variance(variance)
        with torch.no_grad():
            weight = (1 + variance).square().reciprocal().expand(symbols.shape)
            size = (weight * (power(symbols) - variance)).sum((1, 2)) / weight.sum((1, 2))
            log_gain = size.clamp(0.25, 4).log() / 2
            scatter = (power(step) / (variance + belief.variance[:, None, None])).mean((1, 2)).log()
            scatter = scatter * (1 + belief.variance / typical).clamp_max(30)
            distance = (power(symbols - modem.qam.decide(symbols)) / variance).mean((1, 2)).log()
            seen = level(typical), scatter.asinh(), distance, 10 * log_gain
        on_variance, on_shared, on_gain, on_rotation, on_block_rotation = self.after(summary, *seen)

        # While the data are unknown, the taps have the gain and the phase of the pilots. The symbols' may differ.
        unsure = belief.variance.detach()
        symbols = symbols * (-log_gain * unsure * on_gain / (1 + on_gain)).exp()[:, None, None]
        if framer.has_known_symbols:
            prior = _ROTATION_VARIANCE * unsure * on_block_rotation
            symbols = symbols * _known_symbol_rotation(errors, all_variances, prior, modem)
        prior = _ROTATION_VARIANCE * unsure * on_rotation
        symbols = symbols * fourth_power_rotation(symbols.detach(), variance.detach(), prior, modem.qam.fourth_moment)
        return symbols, variance * on_variance[:, None, None] + (_SHARED_ERROR * on_shared * typical)[:, None, None]

    def _equalised(self, state: State, belief: Feedback, modem: Modem) -> tuple[Tensor, Tensor]:
        """What the error adds to each symbol of the grid, and its variance."""
        frame, variance = modem.frame, state.belief.variance
        taps = modem.framer.taps_for_data(state.channel.taps, FIRST_LAG)
        on_noise, on_prior = self.before(state.summary(), 2 * level(mean_power(state.error) / state.noise_variance))
        systems = banded_systems(frame, taps, FIRST_LAG, taps.shape[1] - 1, _NOISE_AT_THRESHOLD * modem.qam.unit**2)
        channel = systems.channel(taps)
        noise = state.noise_variance * on_noise + systems.left_out(taps) * variance
        error, channel, noise = combined(frame.rx_antennas, systems.observed(channel, state.error), channel, noise)
        prior_variance = belief.variance * antenna_mean(on_prior, state.snr(), frame.rx_antennas)
        ridge = ridge_for(channel.rough_gain().detach(), noise, prior_variance)
        return unbias(channel, modem.framer.waveform, *_solve(channel, error, ridge), ridge, noise)


def _known_symbol_rotation(errors: Tensor, variance: Tensor, prior_variance: Tensor, modem: Modem) -> Tensor:
    """The phasor that undoes the phase error which known symbols show, for the data symbols that share it."""
    framer = modem.framer
    with torch.no_grad():
        known = framer.known_symbols().to(errors)
        score = framer.waveform.symbol_mean(2 * (known.conj() * errors).imag / variance)
        information = framer.waveform.symbol_mean(2 * power(known) / variance)
        sharing = errors.numel() / score.numel()
    phase_rad = score / (information + 1 / (sharing * prior_variance[:, None, None]))
    return framer.symbol_map.pick(phasor(-phase_rad))
