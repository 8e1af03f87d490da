"""Passing a recording of any waveform through a scenario's hardware and a channel."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from otsm_torch._compute import Array, FrameRandom, map_tensors, pinned, to_precision
from otsm_torch._inputs import check_outputs, note_inputs, protecting_inputs
from otsm_torch.errors import InputError, check_number
from otsm_torch.formats import Recording, Stream, write_recording
from otsm_torch.formats.backlog import Awaited
from otsm_torch.formats.views import InMemory
from otsm_torch.formats.writing import files_of
from otsm_torch.impairments import StageDraws, Stages
from otsm_torch.link import Link
from otsm_torch.link.analogue import RECORDED
from otsm_torch.link.antennas import stage_draws_at
from otsm_torch.radio.long_link import Extent, LongAnalogueLink, LongLink, LongSymbolRateLink
from otsm_torch.radio.survey import Level, level_of
from otsm_torch.settings import EBN0_RANGE_DB, ChannelModel, FrameFormat, Scenario, scenario_of
from otsm_torch.settings.channel import SIONNA_PROFILES

MAX_STAGED_SAMPLES = 2**26
_PIECE = 2**15
_MEASURED_SAMPLES = 2**22  # of a stream


def _received(link: LongLink, noise_variance: float, stages: Stages, draws: StageDraws) -> Iterator[Array]:
    """A stage may have any memory and may count time, so it gets the whole recording as one frame."""
    draws = map_tensors(draws, lambda t: to_precision(t, torch.complex64, "cpu"))

    @torch.no_grad()
    def through(end: str, pieces: Iterator[Array]) -> Array:
        whole = torch.cat([torch.from_numpy(piece).to(torch.complex64) for piece in pieces])
        return stages.apply(end, whole[None], draws)[0].numpy(force=True)

    pieces = link.received(noise_variance, InMemory(through("tx", link.transmitted())).read if stages.tx else None)
    if stages.rx:
        whole = through("rx", pieces)
        pieces = iter(np.array_split(whole, 1 + len(whole) // _PIECE))
    yield from pieces


@pinned
@protecting_inputs()
def impair(
    recording: Recording | Stream,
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
    narrower. Stages get the whole recording as one frame. `peak` scales the output. The output has a
    channel for each of `frame.rx_antennas`.

    Returns the level that counts as unit power: that of the bursts, if there are gaps between them. Of a stream,
    only the first 4,194,304 samples count for it.
    """
    note_inputs(*recording.files)
    check_outputs(*(files := files_of(output)))
    if peak is not None and isinstance(recording, Stream) and not files:
        raise InputError("peak needs the last sample before the first is written. Between two pipes, leave it out.")
    if channel.profile in SIONNA_PROFILES:
        raise InputError(
            "The TDL and CDL channels are drawn a frame at a time, and cannot run on. Choose another link.profile."
        )
    check_number("esn0_db", 0 if esn0_db is None else esn0_db, *EBN0_RANGE_DB)
    check_number("peak", 1 if peak is None else peak, 1e-4, 1)
    check_number("seed", seed, 0, 2**63, whole=True)
    stages, scenario = Stages.of(stages), scenario_of(scenario)
    faster = scenario.analogue and stages.tx  # Tx stages get the analogue rate.
    most = MAX_STAGED_SAMPLES * RECORDED // scenario.oversampling if faster else MAX_STAGED_SAMPLES
    most //= frame.rx_antennas
    look_back = MAX_STAGED_SAMPLES if stages else 2 * _MEASURED_SAMPLES  # Each antenna begins anew.
    source: Recording | Awaited = Awaited(recording, look_back) if isinstance(recording, Stream) else recording
    extent: Extent = source.extent if isinstance(source, Awaited) else partial(min, len(source))
    recording = source.head(_MEASURED_SAMPLES) if isinstance(source, Awaited) else source
    if (rate := recording.sample_rate_hz) is None:
        raise InputError(f"{recording.path} does not state its sample rate. Give it, as sample_rate_hz=20e6.")
    if stages and extent(most + 1) > most:
        raise InputError(
            f"Stages take a recording whole, and {recording.path} is over the limit of {most:,} samples. "
            "Cut it into parts."
        )
    noise_variance = 0.0 if esn0_db is None else max(1, rate / frame.sample_rate_hz) * 10 ** (-esn0_db / 10)
    nominal = not scenario.analogue and recording.nominal_rms
    level = Level(nominal, 1.0, 0.0) if nominal else level_of(recording)
    if not (rms := level.rms):
        held = f"only zeros in its first {len(recording):,} samples" if len(recording) else "no samples"
        raise InputError(f"{recording.path} holds {held}. Check the recording.")

    def read(start: int, count: int) -> Array:
        return source.read(start, count) / rms

    # On the analogue link a symbol lasts as long as the frame's, or two samples if the recording is too slow for that.
    symbol_rate_hz = min(frame.sample_rate_hz, rate / RECORDED) if scenario.analogue else rate
    frame = replace(frame, sample_rate_hz=symbol_rate_hz, subcarrier_spacing_hz=None)
    whole, random = Link(frame, channel, checks_power=not scenario.analogue), FrameRandom(seed, "impair", 0, 1)
    gap_power, channels = level.gap_power / rms**2, []
    for antenna in range(frame.rx_antennas):
        parts = read, extent, whole, scenario, random, antenna
        analogue = rate, gap_power, len(recording)
        link = LongAnalogueLink(*parts, *analogue) if scenario.analogue else LongSymbolRateLink(*parts)
        channels.append(_received(link, noise_variance, stages, stage_draws_at(antenna, random, stages)))
    pieces, description = (rms * np.stack(each, 1) for each in zip(*channels)), f"Impaired by scenario {scenario.name}"
    write_recording(output, pieces, rate, description=description, peak=peak, like=recording, channels=len(channels))
    return level
