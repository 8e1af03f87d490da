"""What leaves the transmitter: its EVM, ACLR, PAPR and spectrum, for each waveform and against back-off."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom, delayed_band, from_band, phasor, pinned, power, to_band
from otsm_torch.errors import InputError, check_number, check_numbers, plain
from otsm_torch.evaluation.plan import MAX_FRAMES
from otsm_torch.evaluation.tables import Row, check_unused
from otsm_torch.evaluation.transmitter_results import TransmitterResults
from otsm_torch.impairments import Stages
from otsm_torch.link import FrameSource, Impairments
from otsm_torch.link.pulse import CHANNEL_WIDTH
from otsm_torch.link.state import amplifier_values
from otsm_torch.metrics import aclr_db, decibels, evm_percent, peak_to_mean
from otsm_torch.settings import WAVEFORMS, ChannelModel, FrameFormat, Scenario, scenario_of, short_name
from otsm_torch.settings.scenario import LIMITS

MAX_BACKOFFS = 100
FRAMES = 256
BACKOFFS_DB = (0, 3, 6, 9, 12, 15, 18)
_SPECTRUM_STEP = 1 / 64  # in symbol rates
_PAPR_STEP_DB, _PAPR_STEPS = 0.1, 400
_PAPR_SHARE = 1e-2  # of the blocks, which the table's PAPR is exceeded in
_SAMPLES_AT_ONCE = 2**20


def _decibels(ratio: Tensor) -> Tensor:
    return 10 * ratio.clamp_min(1e-30).log10()


def _peak_counts(source: FrameSource, samples: Tensor) -> Tensor:
    """How many blocks of the ideal signal have their peak in each step over its mean power."""
    link, frame, step = source.link.analogue, source.frame, source.scenario.oversampling
    shaped = link.shape(samples)
    analogue = link.in_frame(from_band(to_band(shaped), shaped.shape[1] * step // 2))
    ratio = _decibels(peak_to_mean(analogue[:, frame.prefix_samples * step :].unflatten(1, (frame.sequency_bins, -1))))
    return torch.bincount((ratio / _PAPR_STEP_DB).long().clamp(0, _PAPR_STEPS - 1).flatten(), minlength=_PAPR_STEPS)


def _error_vector(source: FrameSource, samples: Tensor, sent: Tensor) -> Tensor:
    """The energy of the error and of the data, once each frame's delay, gain and carrier leak are taken off."""
    link, frame = source.link.analogue, source.frame
    ideal = to_band(link.shape(samples))
    band, length = to_band(sent, ideal.shape[1] // 2), link.recorded_samples
    cross, bins = band * ideal.conj(), torch.arange(ideal.shape[1]).to(ideal.real) - length // 2
    cross = cross * (bins != 0)
    cross = cross * phasor(-cross.sum(1, keepdim=True).angle())
    periods = (cross.imag * bins).sum(1) / (2 * math.pi * (cross.abs() * bins.square()).sum(1).clamp_min(1e-30))
    retimed = link.on_time(from_band(delayed_band(band, periods), length))
    received, data = (source.modem.framer.blocks(each)[..., : frame.data_rows] for each in (retimed, samples))
    # The waveform's transform is unitary, so the error of the samples is that of the symbols.
    received, data = (part.flatten(1) - part.mean((1, 2))[:, None] for part in (received, data))
    gain = (data.conj() * received).sum(1, keepdim=True) / power(data).sum(1, keepdim=True).clamp_min(1e-30)
    return torch.stack([power(received - gain * data).sum(), power(gain * data).sum()])


def _measure(source: FrameSource, backoffs: list[float], frames: int, names: Row, results: TransmitterResults) -> None:
    frame, scenario, link, framer = source.frame, source.scenario, source.link, source.modem.framer
    length = link.analogue.recorded_samples * scenario.oversampling // 2
    peaks, errors = torch.zeros(2, _PAPR_STEPS, dtype=torch.long), torch.zeros(len(backoffs), 2, dtype=torch.float64)
    spectra, at_once = errors.new_zeros(len(backoffs), length), max(1, _SAMPLES_AT_ONCE // length)
    levels = errors.new_zeros(len(backoffs))
    for start in range(0, frames, at_once):
        random = FrameRandom(source.seed, source.stream, start, min(at_once, frames - start))
        samples, values = source.modem(source.modem.draw_message(random)), Impairments.of(scenario, random.count)
        peaks += torch.stack([_peak_counts(source, each) for each in (samples, samples - framer.pilot.to(samples))])
        state = link.draw(random, values, torch.zeros(random.count, dtype=torch.float32))
        for k, backoff_db in enumerate(backoffs):
            amplifier = amplifier_values(scenario, torch.full_like(values.cfo_hz, backoff_db))
            driven = replace(state, impairments=replace(state.impairments, amplifier=amplifier))
            sent, gain = link.analogue.transmit(samples, driven)
            levels[k] += gain.pow(-2).sum() / frames * 10 ** (-backoff_db / 10)
            errors[k] += _error_vector(source, samples, sent)
            spectra[k] += power(torch.fft.fft(sent)).sum(0)
    above = peaks.flip(1).cumsum(1).flip(1).double() / peaks.sum(1, keepdim=True)
    papr_db, data_papr_db = (round(_PAPR_STEP_DB * int((share > _PAPR_SHARE).sum()), 1) for share in above)
    results.ccdf += [
        names | {"papr_db": round(k * _PAPR_STEP_DB, 1), "share": whole, "data_share": alone}
        for k, (whole, alone) in enumerate(above.T.tolist())
        if whole or alone
    ]
    offsets = torch.fft.fftfreq(length, 1 / scenario.oversampling, dtype=torch.float64)
    steps, places, counts = (offsets / _SPECTRUM_STEP).round().unique(return_inverse=True, return_counts=True)
    for backoff_db, (error, signal), spectrum, output in zip(backoffs, errors, spectra, levels):
        own = spectrum[offsets.abs() <= CHANNEL_WIDTH / 2]
        lower_db, upper_db = aclr_db(offsets, spectrum, CHANNEL_WIDTH, CHANNEL_WIDTH)
        point = names | {"backoff_db": backoff_db}
        results.rows.append(
            point
            | {"own_backoff": backoff_db == scenario.pa_backoff_db, "frames": frames}
            | {"evm_percent": float(evm_percent(error, signal)), "evm_db": decibels(error / signal)}
            | {"aclr_lower_db": lower_db, "aclr_upper_db": upper_db}
            | {"papr_db": papr_db, "data_papr_db": data_papr_db, "output_power_db": decibels(output)}
        )
        density = _decibels(torch.bincount(places, spectrum) / counts / own.mean())
        results.spectra += [
            point | {"frequency_hz": step * _SPECTRUM_STEP * frame.sample_rate_hz, "density_db": round(level, 2)}
            for step, level in zip(steps[1:-1].tolist(), density[1:-1].tolist())  # The ends are half steps.
        ]


@torch.no_grad()
def measure_transmitters(
    links: Sequence[tuple[str, FrameFormat, ChannelModel, Scenario, Stages]],
    backoff_db: Any,
    frames: int,
    seed: int,
    progress: Callable[[float, str], None] = lambda done, text: None,
) -> TransmitterResults:
    """For links that each start with their label. A scenario of the paper's link lends its hardware to the analogue."""
    backoffs = () if backoff_db is None else plain(backoff_db)
    if (backoffs := backoffs if isinstance(backoffs, tuple) else (backoffs,)) != ():
        check_numbers("backoff_db", backoffs, *LIMITS["pa_backoff_db"], MAX_BACKOFFS)
    check_number("frames", frames, 1, MAX_FRAMES, whole=True)
    check_number("seed", seed, 0, 2**63, whole=True)
    sources = [
        (
            label,
            FrameSource(frame.with_one_antenna(), channel, replace(scenario, analogue=True), seed=seed, stages=stages),
        )
        for label, frame, channel, scenario, stages in links
    ]
    results = TransmitterResults()
    for done, (label, source) in enumerate(sources):
        scenario, waveform = source.scenario, short_name(source.frame.waveform)
        progress(done / len(sources), f"{label} {waveform}".strip())
        points = sorted(
            {float(value) for value in (scenario.pa_backoff_db, *backoffs * (scenario.amplifier != "linear"))}
        )
        _measure(source, points, frames, {"case": label, "waveform": waveform}, results)
    return results


def frames_of(frame: FrameFormat, waveforms: Any) -> list[FrameFormat]:
    """With each of these waveforms. None means all that fit the frame."""
    if waveforms is None:
        fitting = []
        for waveform in dict.fromkeys((*WAVEFORMS, frame.waveform)):
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                fitting.append(replace(frame, waveform=waveform))
        return fitting
    names = waveforms if isinstance(waveforms := plain(waveforms), tuple) and waveforms else (waveforms,)
    return [replace(frame, waveform=name) for name in dict.fromkeys(names)]


@pinned
def evaluate_transmitter(
    scenario: Scenario | int | str = "cheap",
    *,
    waveforms: Any = None,
    backoff_db: Any = BACKOFFS_DB,
    frame: FrameFormat | None = None,
    channel: ChannelModel | None = None,
    stages: Stages | Mapping[str, Any] | None = None,
    frames: int = FRAMES,
    seed: int = 0,
    output_dir: str | Path | None = None,
) -> TransmitterResults:
    """Measure a transmitter on the analogue link, as `task=transmitter` does.

    Args:
        scenario: The hardware, or its number or name.
        waveforms: One or a list. By default, all that fit the frame.
        backoff_db: The amplifier's input back-offs. The scenario's own is always among them.
        frame: The frame format.
        channel: Gives the carrier, for a phase-noise model.
        stages: Further impairments. Those after the amplifier are measured too.
        frames: For each point.
        seed: Of the frames.
        output_dir: A folder for the tables and the plots.

    Example:
        >>> rows = evaluate_transmitter("cheap", waveforms="otsm", backoff_db=12, frames=2).rows
        >>> [(row["backoff_db"], round(row["evm_db"])) for row in rows]
        [(6.0, -18), (12.0, -20)]
    """
    check_unused(output_dir)
    link = channel or ChannelModel(), scenario_of(scenario), Stages.of(stages)
    links = [("", each, *link) for each in frames_of(frame or FrameFormat(), waveforms)]
    results = measure_transmitters(links, backoff_db, plain(frames), plain(seed))
    if output_dir is not None:
        results.save(output_dir)
    return results
