"""The error events that the union bound sums over, for sampled delays, Dopplers and phase noise.

Small frames take every event. Large ones take the events of one wrong symbol, which is an approximation.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom, take
from otsm_torch.channels import Paths
from otsm_torch.channels.paths import path_powers
from otsm_torch.detectors.ml import all_bit_patterns
from otsm_torch.errors import InputError
from otsm_torch.link import FrameSource, Impairments, LinkState
from otsm_torch.settings.channel import NTN_PROFILES, SIONNA_PROFILES

MAX_ENUMERATED_BITS = 12
_PAIRS_SMALL, _LINKS_LARGE = 2**17, 96
_MAX_GRAM_ENTRIES = 2**25
_SAMPLES_AT_ONCE = 2**16


@dataclass(frozen=True)
class ErrorEvents:
    """Pairs of a sent and a mistaken frame. Omega maps the path gains to the signal at the antenna."""

    weight: Tensor  # [links, events]: their sum against the pairwise probabilities is the bound
    errors: Tensor  # [links, events, axes]: sent less mistaken, on the real axes of the symbols that may differ
    gram: Tensor  # [links, axes + 1, P, axes + 1, P]: of Omega for a unit on each axis, and of Omega(sent)
    powers: Tensor  # [P]
    complete: bool

    @property
    def phi(self) -> Tensor:
        """Phi of (52), [links, events, P, P]."""
        errors = self.errors.to(self.gram.dtype)
        return torch.einsum("nekl,nkplq->nepq", errors[..., None] * errors[..., None, :], self.gram[:, :-1, :, :-1])

    @property
    def cross(self) -> Tensor:
        """(Omega(sent) - Omega(mistaken))^H Omega(sent), [links, events, P, P]."""
        return torch.einsum("nek,nkpq->nepq", self.errors.to(self.gram.dtype), self.gram[:, :-1, :, -1])

    @property
    def weighted_phi(self) -> Tensor:
        """Hermitian, with the eigenvalues of Upsilon Phi."""
        return self.phi * (self.powers[:, None] * self.powers).sqrt()


def _omega(source: FrameSource, state: LinkState, symbols: Tensor) -> Tensor:
    """(42) for symbols [links, frames, N D], as [links, frames, time, P].

    It stops before the Rx mixer, which is invertible and so costs an optimal detector nothing. The amplifier is
    its best linear filter.
    """
    link, frame, values = source.link, source.frame, state.impairments
    sent = source.modem.framer(symbols.flatten(0, 1).unflatten(1, (frame.sequency_bins, -1)))
    each = take(state, torch.arange(len(symbols)).repeat_interleave(symbols.shape[1]))
    memory = values.amplifier.linear_part(values.drive_power_of(frame))[0][:1]
    linear = replace(
        values.amplifier, coefficients=memory[..., None], limit=values.amplifier.limit[:1] * 1e9, curve=None
    )
    amplified, paths = link.amplifier(link.mix(sent, each.tx_phase_rad, each.impairments.tx), linear), each.paths
    alone = (
        Paths(torch.ones_like(paths.gains[:, :1]), paths.delays[:, [k]], paths.dopplers[:, [k]])
        for k in range(paths.gains.shape[1])
    )
    omega = torch.stack([link.channel(amplified, path) for path in alone], -1)
    return omega[:, frame.prefix_samples :].unflatten(0, symbols.shape[:2])


@lru_cache(2)
def error_events(source: FrameSource) -> ErrorEvents:
    """Each sampled link sends one random frame. Uniformly drawn, the sent frames stand for the sum over x_i."""
    frame, channel, qam = source.frame, source.link.channel_model, source.modem.qam
    if channel.profile in (*SIONNA_PROFILES, *NTN_PROFILES, "awgn", "file"):
        raise InputError(
            f"The error analysis is for Rayleigh paths, not the profile '{channel.profile}'. Leave out abep."
        )
    if frame.rx_antennas > 1:
        raise InputError("The paper's error analysis is of one antenna. Leave out abep, or set link.rx_antennas=1.")
    if source.scenario.analogue:
        raise InputError("The error analysis is of the paper's link. Leave out abep, or choose a scenario from 0 to 4.")
    if source.link.stages:
        raise InputError("The error analysis has no model of further stages. Leave out abep, or the stages.")
    if frame.data_symbols < frame.sequency_bins * frame.data_rows:
        raise InputError("The error analysis takes every symbol for data. Leave out abep, or set link.pilot=false.")
    complete, powers = frame.frame_bits <= MAX_ENUMERATED_BITS, path_powers(channel)
    total = frame.frame_bits // frame.bits_per_symbol
    varied = total if complete else 1
    flips = all_bit_patterns(varied * frame.bits_per_symbol)[1:]
    links = _PAIRS_SMALL // len(flips) if complete else _LINKS_LARGE
    links = max(1, min(links, _MAX_GRAM_ENTRIES // (len(flips) * 4 * len(powers) ** 2)))
    at_once = max(1, _SAMPLES_AT_ONCE // ((2 * varied + 2) * frame.samples))
    cpu = FrameSource(frame, channel, source.scenario)
    errors, grams = [], []
    for start in range(0, links, at_once):
        random = FrameRandom(source.seed, "analysis", start, min(at_once, links - start))
        state = cpu.link.draw(random, Impairments.of(source.scenario, random.count), torch.ones(random.count).double())
        bits = random.bits("sent", frame.frame_bits).view(random.count, total, -1)
        places = (torch.arange(varied) + (random.uniform("place", 1) * total).long()) % total
        chosen = bits[torch.arange(random.count)[:, None], places].flatten(1)[:, None]
        errors.append(
            torch.view_as_real(qam(chosen, torch.complex128) - qam(chosen ^ flips, torch.complex128)).flatten(2)
        )
        sent = qam(bits.flatten(1), torch.complex128)[:, None]
        units = torch.nn.functional.one_hot(places, total)[:, :, None] * sent.new_tensor([1, 1j])[:, None]
        omega = _omega(cpu, state, torch.cat([sent + units.flatten(1, 2), sent], 1))
        omega = torch.cat([omega[:, :-1] - omega[:, -1:], omega[:, -1:]], 1)
        grams.append(torch.einsum("nktp,nltq->nkplq", omega.conj(), omega))
    weight = flips.sum(1).double() * (total / varied) / (frame.frame_bits * links)
    return ErrorEvents(weight.expand(links, -1), torch.cat(errors), torch.cat(grams), powers, complete)
