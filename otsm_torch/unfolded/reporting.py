"""From the unfolded receiver's state to the impairments in physical units."""

import math

import torch
from torch import Tensor

from otsm_torch._compute import mean_power, phasor, power
from otsm_torch.csi import Estimates
from otsm_torch.impairments.iq_imbalance import iq_from_image
from otsm_torch.settings import FrameFormat
from otsm_torch.unfolded.amplifier import amplifier_gain
from otsm_torch.unfolded.doppler import in_pieces
from otsm_torch.unfolded.state import State

_WINDOW = 16  # samples. The taps take up little of the phase noise over so few.


def _shift_rad(state: State) -> Tensor:
    """The carrier offset plus the mean Doppler shift, in radians a sample."""
    taps = state.channel.taps
    return (taps[..., 1:] * taps[..., :-1].conj()).sum((1, 2)).angle() + state.phase_rad.diff().mean(1)


def _phase_variance(state: State) -> Tensor:
    """Of the phase's step. The state's own is only a prior, which the networks are free to scale.

    Noise moves the size and the phase of each window's gain alike, so what the phases have over the sizes is the walk.
    """
    energies = in_pieces(power(state.predicted), _WINDOW).sum(2) + 1e-9
    gains = in_pieces(state.signal * phasor(state.phase_rad) * state.predicted.conj(), _WINDOW).sum(2) / energies
    steps = (gains[:, 1:] * gains[:, :-1].conj()).angle().square() - gains.abs().diff().square()
    weights = torch.minimum(energies[:, 1:], energies[:, :-1])
    return ((steps * weights).sum(1) / weights.sum(1)).clamp_min(0) / (2 * _WINDOW / 3)


def measured(state: State, frame: FrameFormat, peak: Tensor) -> Estimates:
    """For samples that were divided by `peak`. Its `snr_db` is the SINR."""
    front_end, channel = state.front_end, state.channel
    pilot_gain = amplifier_gain(state, frame.pilot_amplitude or 1.0)
    return Estimates(
        *iq_from_image(front_end.image),
        front_end.dc.real * peak,
        front_end.dc.imag * peak,
        front_end.timing,
        -_shift_rad(state) * (frame.sample_rate_hz / (2 * math.pi)),
        _phase_variance(state) * math.degrees(1) ** 2,
        (mean_power(channel.tone) / mean_power(channel.taps.sum(1))).sqrt(),
        mean_power(state.tx_image).sqrt(),
        -20 * pilot_gain.abs().clamp_min(1e-3).log10(),
        torch.rad2deg(pilot_gain.angle()),
        10 * (frame.symbol_energy * channel.profile.sum(1) / mean_power(state.error)).log10(),
    )
