"""Passing a recording of any waveform through a scenario's hardware and a channel."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otsm_torch._compute.batched import map_tensors, phasor, to_precision
from otsm_torch._compute.kernels import Array
from otsm_torch._compute.pinning import pinned
from otsm_torch._inputs import check_outputs, note_inputs, protecting_inputs
from otsm_torch.errors import InputError, check_number
from otsm_torch.formats.recording import Recording
from otsm_torch.formats.views import InMemory
from otsm_torch.formats.writing import files_of, write_recording
from otsm_torch.impairments import Stages
from otsm_torch.link import FrameRandom, Impairments, Link, LinkState, PhaseNoise
from otsm_torch.link.analogue import RECORDED
from otsm_torch.radio.analogue_run import AnalogueRun, Read
from otsm_torch.radio.survey import Level, level_of
from otsm_torch.settings import EBN0_RANGE_DB, TDL_PROFILES, ChannelModel, FrameFormat, Scenario, scenario_of

MAX_STAGED_SAMPLES = 2**26
_Part = Callable[[torch.Tensor, LinkState, torch.Tensor], torch.Tensor]
_Onward = Callable[[Read | None], Iterator[Array]]  # from what the antenna sends, or else from the recording
_BLOCK = 2**15
_MARGIN = 256  # samples of context on each side: more than the longest channel and amplifier memory together


def _blockwise(
    read: Read,
    length: int,
    link: Link,
    scenario: Scenario,
    noise_variance: float,
    seed: int,
    part: _Part,
) -> Iterator[Array]:
    """Through a part of the link, with one set of paths and unbroken phases for the whole recording."""
    frame = link.frame
    values, paths = Impairments.of(scenario), link.draw_paths(FrameRandom(seed, "impair", 0, 1))
    window, drift = slice(_BLOCK - _MARGIN, 2 * _BLOCK + _MARGIN), torch.zeros((), dtype=torch.complex128)
    for block, first in enumerate(range(0, length, _BLOCK)):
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
        samples = torch.from_numpy(read(start, _BLOCK + 2 * _MARGIN))[None]
        yield part(samples, state, noise[:, window])[0, _MARGIN:-_MARGIN][: length - first].numpy()


def _on_paper_link(run: Callable[..., Iterator[Array]], read: Read, link: Link) -> tuple[Iterator[Array], _Onward]:
    def onward(sent: Read | None) -> Iterator[Array]:
        if sent is None:
            return run(read, part=link)
        return run(sent, part=lambda x, state, noise: link.receive(link.propagate(x, state, noise), state))

    return run(read, part=lambda x, state, _: link.transmit(x, state)), onward


def _staged(transmitted: Iterator[Array], onward: _Onward, stages: Stages, seed: int) -> Iterator[Array]:
    """A stage may have any memory and may count time, so it gets the whole recording as one frame."""
    draws = map_tensors(
        stages.draw(FrameRandom(seed, "impair", 0, 1)), lambda t: to_precision(t, torch.complex64, "cpu")
    )

    @torch.no_grad()
    def through(end: str, pieces: Iterator[Array]) -> Array:
        whole = torch.cat([torch.from_numpy(piece).to(torch.complex64) for piece in pieces])
        return stages.apply(end, whole[None], draws)[0].numpy(force=True)

    pieces = onward(InMemory(through("tx", transmitted)).read if stages.tx else None)
    if stages.rx:
        whole = through("rx", pieces)
        pieces = iter(np.array_split(whole, 1 + len(whole) // _BLOCK))
    yield from pieces


@pinned
@protecting_inputs()
def impair(
    recording: Recording,
    output: str | Path,
    frame: FrameFormat,
    channel: ChannelModel,
    scenario: Scenario | int | str,
    esn0_db: float | None = None,
    seed: int = 0,
    stages: Stages | None = None,
    peak: float | None = None,
) -> Level:
    """Pass a recording of any waveform through a scenario's hardware, a channel and further stages.

    Delays, phase noise and the timing offset count in the recording's own samples, or with an analogue scenario in
    the link's symbols. Es/N0 is taken in the band of `frame.sample_rate_hz`, or in the recording's if that is
    narrower. Stages get the whole recording as one frame. `peak` scales the output.

    Returns the level that counts as unit power: that of the bursts, if there are quiet gaps between them.
    """
    note_inputs(*recording.files)
    check_outputs(*files_of(output))
    if (rate := recording.sample_rate_hz) is None:
        raise InputError(f"{recording.path} does not state its sample rate. Give it, as sample_rate_hz=20e6.")
    if channel.profile in TDL_PROFILES:
        raise InputError(
            "The TDL channels are drawn a frame at a time, and cannot run on. Choose another link.profile."
        )
    check_number("esn0_db", 0 if esn0_db is None else esn0_db, *EBN0_RANGE_DB)
    check_number("peak", 1 if peak is None else peak, 1e-4, 1)
    check_number("seed", seed, 0, 2**63, whole=True)
    stages, scenario = Stages.of(stages), scenario_of(scenario)
    most = (
        MAX_STAGED_SAMPLES * RECORDED // scenario.oversampling
        if scenario.analogue and stages.tx
        else MAX_STAGED_SAMPLES
    )
    if stages and len(recording) > most:
        raise InputError(
            f"Stages take a recording whole, and {recording.path} has {len(recording):,} samples, over the limit of "
            f"{most:,}. Cut it into parts."
        )
    noise_variance = 0.0 if esn0_db is None else max(1, rate / frame.sample_rate_hz) * 10 ** (-esn0_db / 10)
    nominal = not scenario.analogue and recording.nominal_rms
    level = Level(nominal, 1.0, 0.0) if nominal else level_of(recording)
    if not (rms := level.rms):
        raise InputError(f"{recording.path} holds only zeros. Check the recording.")

    def read(start: int, count: int) -> Array:
        return recording.read(start, count) / rms

    if scenario.analogue:
        radios = AnalogueRun(read, len(recording), rate, frame, channel, scenario, seed, level.gap_power / rms**2)
        ends: tuple[Iterator[Array], _Onward] = radios.transmitted(), partial(radios.received, noise_variance)
    else:
        link = Link(replace(frame, sample_rate_hz=rate, subcarrier_spacing_hz=None), channel)
        fixed: dict[str, Any] = {
            "length": len(recording),
            "scenario": scenario,
            "noise_variance": noise_variance,
            "seed": seed,
        }
        ends = _on_paper_link(partial(_blockwise, link=link, **fixed), read, link)
    pieces = (rms * piece for piece in _staged(*ends, stages, seed))
    write_recording(
        output, pieces, rate, description=f"Impaired by scenario {scenario.name}", peak=peak, like=recording
    )
    return level
