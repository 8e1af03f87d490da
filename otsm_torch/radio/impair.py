"""Passing a recording of any waveform through a scenario's hardware and a channel."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from otsm_torch._compute.batched import phasor
from otsm_torch._compute.kernels import Array
from otsm_torch.errors import InputError, check_number
from otsm_torch.formats.reading import Recording
from otsm_torch.formats.writing import write_recording
from otsm_torch.link import FrameRandom, Impairments, Link, LinkState, PhaseNoise
from otsm_torch.settings import EBN0_RANGE_DB, TDL_PROFILES, ChannelModel, FrameFormat, Scenario

_BLOCK = 2**15
_MARGIN = 256  # samples of context on each side: more than the longest channel and amplifier memory together


def _rms(recording: Recording) -> float:
    """Over the samples that are not silent."""
    energy = count = 0.0
    for start in range(0, len(recording), 8 * _BLOCK):
        samples = recording.read(start, 8 * _BLOCK)
        energy, count = energy + float(np.vdot(samples, samples).real), count + np.count_nonzero(samples)
    if not energy:
        raise InputError(f"{recording.path} holds only zeros. Check the recording.")
    return math.sqrt(energy / count)


def _impaired(
    recording: Recording, link: Link, scenario: Scenario, noise_variance: float, seed: int
) -> Iterator[Array]:
    """Block by block, with one set of paths and unbroken phases for the whole recording."""
    frame, rms = link.frame, recording.nominal_rms or _rms(recording)
    values, paths = Impairments.of(scenario), link.draw_paths(FrameRandom(seed, "impair", 0, 1))
    window, drift = slice(_BLOCK - _MARGIN, 2 * _BLOCK + _MARGIN), torch.zeros((), dtype=torch.complex128)
    for block, first in enumerate(range(0, len(recording), _BLOCK)):
        random, start = FrameRandom(seed, "impair", block, 3), first - _MARGIN
        steps, noise = (random.normal(name, _BLOCK).to(torch.complex128).view(1, -1) for name in ("phase", "noise"))
        steps[0, 0] += drift
        drift = steps[0, :_BLOCK].sum()
        turned = phasor(2 * math.pi * paths.dopplers * start / (frame.delay_bins * frame.sequency_bins))
        carrier = 2 * math.pi * scenario.cfo_hz * start / frame.sample_rate_hz
        state = LinkState(
            values,
            replace(paths, gains=paths.gains * turned),
            torch.zeros_like(paths.gains),
            PhaseNoise.track(steps.real, 2 * scenario.tx_phase_noise_deg2)[:, window],
            PhaseNoise.track(steps.imag, 2 * scenario.rx_phase_noise_deg2)[:, window] + carrier,
            torch.tensor([noise_variance], dtype=torch.float64),
        )
        samples = torch.from_numpy(recording.read(start, _BLOCK + 2 * _MARGIN) / rms)[None]
        yield rms * link(samples, state, noise[:, window])[0, _MARGIN:-_MARGIN][: len(recording) - first].numpy()


def impair(
    recording: Recording,
    output: Path,
    frame: FrameFormat,
    channel: ChannelModel,
    scenario: Scenario,
    esn0_db: float | None = None,
    seed: int = 0,
) -> None:
    """Delays, phase noise and the timing offset count in the recording's own samples.

    Es/N0 is taken in the band of `frame.sample_rate_hz`, or in the recording's if that is narrower.
    """
    if (rate := recording.sample_rate_hz) is None:
        raise InputError(f"{recording.path} does not state its sample rate. Give it, as sample_rate_hz=20e6.")
    if channel.profile in TDL_PROFILES:
        raise InputError(
            "The TDL channels are drawn a frame at a time, and cannot run on. Choose another link.profile."
        )
    check_number("esn0_db", 0 if esn0_db is None else esn0_db, *EBN0_RANGE_DB)
    check_number("seed", seed, 0, 2**63, whole=True)
    noise_variance = 0.0 if esn0_db is None else max(1, rate / frame.sample_rate_hz) * 10 ** (-esn0_db / 10)
    link = Link(replace(frame, sample_rate_hz=rate), channel)
    pieces = _impaired(recording, link, scenario, noise_variance, seed)
    write_recording(output, pieces, rate, description=f"Impaired by scenario {scenario.name}")
