"""The union bound (55) on the bit error probability of ML detection, as printed and corrected.

The bound is over the path gains in closed form, and over delays, Dopplers and phase noise by sampling. Small
frames take every error event. Large ones take the events of one wrong symbol, which is an approximation.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from otsm_torch._batched import power, take
from otsm_torch.analysis.pairwise import averaged_pep, diversity_order, negative_probability, printed_pep
from otsm_torch.coding.source import FrameSource
from otsm_torch.errors import InputError
from otsm_torch.link.channel import path_powers
from otsm_torch.link.link import Impairments, LinkState
from otsm_torch.link.randomness import FrameRandom
from otsm_torch.settings import TDL_PROFILES

MAX_ENUMERATED_BITS = 12
_PAIRS_SMALL, _PAIRS_LARGE = 2**17, 384
_SAMPLES_AT_ONCE = 2**16


@dataclass(frozen=True)
class ErrorEvents:
    """Pairs of a sent and a mistaken frame. Omega maps path gains of unit variance to the signal at the antenna."""

    weight: Tensor  # [pairs]: their sum against the pairwise probabilities is the bound
    gram: Tensor  # [pairs, 2 P, 2 P], of [Omega(sent) - Omega(mistaken), Omega(sent)]
    powers: Tensor  # [paths]

    @property
    def eigenvalues(self) -> Tensor:
        """Those of Upsilon Phi in (52)."""
        count, root = len(self.powers), self.powers.sqrt()
        return torch.linalg.eigvalsh(self.gram[:, :count, :count] * root * root[:, None]).clamp_min(0)


def _omega(source: FrameSource, state: LinkState, frame_bits: Tensor) -> Tensor:
    """(42) before the Rx mixer, which is invertible and so costs an optimal detector nothing, [..., time, paths]."""
    link, modem, values = source.link, source.modem, state.impairments
    events = frame_bits.shape[1]
    sent = modem.framer(modem.symbols(frame_bits.flatten(0, 1), torch.complex128))
    each = take(state, torch.arange(len(frame_bits)).repeat_interleave(events))
    mixed = link.mix(sent, each.tx_phase_rad, each.impairments.tx)
    memory = values.amplifier.linear_part(values.drive_power)[0][:1]
    linear = replace(values.amplifier, coefficients=memory[..., None], limit=values.amplifier.limit[:1] * 1e9)
    amplified, paths = link.amplifier(mixed, linear), each.paths
    alone = (
        replace(paths, gains=torch.ones_like(paths.gains[:, :1]), delays=paths.delays[:, [k]], dopplers=paths.dopplers[:, [k]])
        for k in range(paths.gains.shape[1])
    )
    return torch.stack([link.channel(amplified, path) for path in alone], -1).unflatten(0, (-1, events))


@lru_cache(2)
def error_events(source: FrameSource) -> ErrorEvents:
    """Each sampled link sends one random frame. Uniformly drawn, the sent frames stand for the sum over x_i."""
    frame, channel = source.frame, source.link.channel_model
    if channel.profile in (*TDL_PROFILES, "awgn"):
        raise InputError(f"The error analysis is for Rayleigh paths, not the profile '{channel.profile}'. Leave out abep.")
    bits, small = frame.frame_bits, frame.frame_bits <= MAX_ENUMERATED_BITS
    events = 2**bits - 1 if small else min(frame.qam - 1, 3)
    links = max(1, (_PAIRS_SMALL if small else _PAIRS_LARGE) // events)
    at_once = max(1, _SAMPLES_AT_ONCE // (events * frame.samples))
    cpu = FrameSource(frame, channel, source.scenario)
    grams, weights = [], []
    for start in range(0, links, at_once):
        random = FrameRandom(source.seed, "analysis", start, min(at_once, links - start))
        state = cpu.link.draw(random, Impairments.of(source.scenario, random.count), torch.ones(random.count).double())
        if small:
            flips = ((torch.arange(1, events + 1)[:, None] >> torch.arange(bits)) & 1).expand(random.count, -1, -1)
            multiplicity = 1.0
        else:
            size = frame.bits_per_symbol
            place, pattern = random.uniform("events", 2).unbind(1)
            patterns = (torch.arange(events) + (pattern[:, None] * (frame.qam - 1)).long()) % (frame.qam - 1) + 1
            columns = ((place * (bits // size)).long()[:, None, None] * size + torch.arange(size)).expand(-1, events, -1)
            flips = torch.zeros(random.count, events, bits).long()
            flips.scatter_(2, columns, (patterns[..., None] >> torch.arange(size)) & 1)
            multiplicity = (bits // size) * (frame.qam - 1) / events
        sent = random.bits("sent", bits)[:, None].long()
        omega = _omega(cpu, state, torch.cat([sent, sent ^ flips], 1))[:, :, frame.prefix_samples :]
        both = torch.cat([omega[:, :1] - omega[:, 1:], omega[:, :1].expand(-1, events, -1, -1)], -1).flatten(0, 1)
        grams.append(both.mH @ both)
        weights.append(flips.sum(2).flatten().double() * multiplicity / (bits * links))
    return ErrorEvents(torch.cat(weights), torch.cat(grams), path_powers(channel))


def _mismatched_pep(events: ErrorEvents, csi_error: float, noise_variance: float) -> Tensor:
    """Exact for a detector that takes the CSI of (48) as true.

    With the estimate e, the true gains are h = c e + u for an independent u. The wrong frame wins when
    |D e|^2 + 2 Re (D e)^H (Omega (h - e) + w) < 0, an indefinite Gaussian quadratic form in e and in
    m = D^H (Omega u + w).
    """
    count, powers = len(events.powers), events.powers
    phi, cross = events.gram[:, :count, :count], events.gram[:, :count, count:]
    estimate = (1 - csi_error) * powers + csi_error
    slope, unknown = math.sqrt(1 - csi_error) * powers / estimate, powers * csi_error / estimate
    bias = cross * (slope - 1)
    size, basis = torch.linalg.eigh((cross * unknown) @ cross.mH + noise_variance * phi)
    root = estimate.sqrt()
    side = root[:, None] * basis * size.clamp_min(0).sqrt()[:, None]
    corner = (phi + bias + bias.mH) * root * root[:, None]
    form = torch.cat([torch.cat([corner, side], 2), torch.cat([side.mH, torch.zeros_like(side)], 2)], 1)
    return torch.cat([negative_probability(part) for part in torch.linalg.eigvalsh(form).split(4096)])


def _printed_noise(source: FrameSource, noise_variance: float) -> float:
    """(46), averaged over the frame's samples, as the paper's omega changes with each."""
    scenario, frame = source.scenario, source.frame
    angle = 4 * math.pi * scenario.cfo_hz / frame.sample_rate_hz * torch.arange(frame.samples - frame.prefix_samples)
    gain, phase = 10 ** (scenario.rx_iq_gain_db / 10), math.radians(scenario.rx_iq_phase_deg)
    swing = float((1 + angle.cos() + gain * (1 - (angle + phase).cos())).mean())
    return swing * noise_variance / 2 + (10 ** (scenario.rx_dc_db / 20) - 1) ** 2


def abep(source: FrameSource, ebn0_db: float, *, printed: bool = False) -> float:
    """The bound for the link of `source`, at most 1/2. An Eb/N0 of `math.inf` gives its floor."""
    events, csi_error = error_events(source), source.scenario.csi_error_variance
    noise, count = source.frame.noise_variance(ebn0_db), len(events.powers)
    if printed:
        alpha, beta = Impairments.of(source.scenario).rx.iq
        gain = float(power(alpha) + power(beta))
        # Under (49), Omega(x_i) is one row of Omega, and Upsilon is I/P.
        row = events.gram[:, count:, count:].diagonal(dim1=1, dim2=2).real.sum(1) / (source.frame.samples - source.frame.prefix_samples)
        eigenvalues = torch.linalg.eigvalsh(events.gram[:, :count, :count]).clamp_min(0) * gain / count
        pep = printed_pep(eigenvalues, (csi_error * gain * row + _printed_noise(source, noise)).clamp_min(1e-300))
    elif csi_error > 0:
        pep = _mismatched_pep(events, csi_error, noise)
    else:
        pep = averaged_pep(events.eigenvalues, max(noise, 1e-300))
    return min(0.5, float(pep @ events.weight))


def least_diversity(source: FrameSource) -> int:
    """The smallest kappa over the error events: the slope of the BER at high Eb/N0 with perfect CSI."""
    return int(diversity_order(error_events(source).eigenvalues).min())
