"""Trying the ways in which a recording may hold the frames, and saying why none did."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from otsm_torch.errors import InputError, check_number
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.estimators.sounding import check_has_pilots
from otsm_torch.formats import Recording
from otsm_torch.formats.guessing import datatype_costs
from otsm_torch.formats.recording import SampleType
from otsm_torch.formats.views import InMemory, Signal
from otsm_torch.link.pulse import MAX_OVERSAMPLING
from otsm_torch.radio.air import PREAMBLE
from otsm_torch.radio.demodulate import Demodulator
from otsm_torch.radio.search import Sighting, announced_hz, sightings
from otsm_torch.radio.stated_link import as_overrides, other_settings
from otsm_torch.radio.survey import CLIPPED, clipped_share, level_of, strongest
from otsm_torch.radio.tuning import NOTCH_SYMBOLS, Tuning, shifted_to, tones_in
from otsm_torch.receivers import Receiver
from otsm_torch.receivers.calibrating import check_calibrates
from otsm_torch.settings import FrameFormat

MAX_SAMPLES_PER_SYMBOL = 512
_EXACT, _NEAR = 2e-5, 1e-3  # how far a stated rate may be from a whole multiple to count as one, and to be tried as one
_FOLLOWED = 0.02  # of the sample rate: a carrier offset that is taken off frame by frame
_SAME_CARRIER = 0.02  # symbol rates
_ANNOUNCED_REACH = 0.15  # symbol rates by which a signal may miss its annotation
_MOST_SIGHTINGS = 6
_OTHER_RATES = (2, 1, 4, 3, 5, 6, 8, 10, 16)
_BETTER_TYPE_BITS = 0.25  # a byte


def _samples_per_symbol(recording: Recording, frame: FrameFormat, stated: int | None) -> float:
    if stated is not None:
        check_number("oversampling", stated, 1, MAX_OVERSAMPLING, whole=True)
        return stated
    if recording.sample_rate_hz is None:
        raise InputError(f"{recording.path} does not state its sample rate. Give it, as sample_rate_hz=20e6.")
    ratio = recording.sample_rate_hz / frame.sample_rate_hz
    if not 1 - _NEAR <= ratio <= MAX_SAMPLES_PER_SYMBOL:
        raise InputError(
            f"The recording has {recording.sample_rate_hz:g} samples a second, and the link {frame.sample_rate_hz:g} "
            f"symbols. It needs 1 to {MAX_SAMPLES_PER_SYMBOL} samples a symbol. If it was recorded at the rate that "
            f"it was played at, set link.sample_rate_hz={recording.sample_rate_hz / 2:.10g}."
        )
    return round(ratio) if abs(ratio / round(ratio) - 1) < _EXACT else ratio


def given_calibration(calibration: Calibration | str | Path | None, frame: FrameFormat) -> Calibration | None:
    if calibration is None:
        return None
    check_calibrates(frame)
    return Calibration.load(calibration)


class Listener:
    """`attempts` gives a `Demodulator` for each tuning, the likeliest first. Stop taking them when you have enough."""

    def __init__(
        self,
        recording: Recording,
        frame: FrameFormat,
        receiver_for: Callable[[FrameFormat], Receiver],
        oversampling: int | None = None,
        calibration: Calibration | None = None,
        **settings: Any,
    ) -> None:
        check_has_pilots(frame)
        self.recording, self.frame, self._receiver_for = recording, frame, lru_cache(receiver_for)
        self._antennas = recording.antennas(frame.rx_antennas)
        self.rate, self._stated = _samples_per_symbol(recording, frame, oversampling), oversampling is not None
        self._calibration = calibration or self._receiver_for(frame).given_calibration()
        self._settings = settings
        self._best: Demodulator | None = None

    @property
    def best(self) -> Demodulator:
        """The attempt that decoded most. If none decoded anything, this raises the diagnosis."""
        if self._best is None or not self._best.decoded:
            raise InputError(self.diagnosis())
        return self._best

    @property
    def has_decoded(self) -> bool:
        return self._best is not None and self._best.decoded > 0

    @property
    def found(self) -> int:
        """The preambles of the best attempt."""
        return self._best.found if self._best else 0

    def follow(self, other: "Listener", since: int) -> Demodulator:
        """From this sample on, in the tuning that did best on another's excerpt."""
        link = self.frame, self._receiver_for, self._calibration
        self._best = Demodulator(self._antennas, other.best.tunings, *link, growing=True, since=since)
        return self._best

    def attempts(self) -> Generator[Demodulator, None, None]:
        spent = Counter[int]()
        for tunings in self._tunings():
            frames = Demodulator(
                self._antennas, tunings, self.frame, self._receiver_for, self._calibration, spent, **self._settings
            )
            try:
                yield frames
            finally:
                self._best = max(self._best or frames, frames, key=lambda each: (each.decoded, each.found))

    def first_frames(self, count: int, *, measure: bool = True) -> Demodulator:
        """The first attempt that decodes anything, run for so many frames."""
        with closing(self.attempts()) as attempts:
            for frames in attempts:
                if list(islice(frames.arrivals(measure=measure), count)):
                    break
        return self.best

    def _plain(self, rate: float) -> Tuning:
        wanted = 2 if self._calibration is None else self._calibration.oversampling
        return Tuning(rate, int(rate) if rate == int(rate) <= MAX_OVERSAMPLING else wanted)

    def _tuned(self, signals: Sequence[Signal], rate: float, sighting: Sighting) -> Iterator[tuple[Tuning, ...]]:
        """Each antenna has its own mixer and its own tones. One with fewer tunings to try keeps its last."""
        choices = [list(self._tuned_alone(signal, rate, sighting)) for signal in signals]
        for index in range(max(map(len, choices))):
            yield tuple(own[min(index, len(own) - 1)] for own in choices)

    def _tuned_alone(self, signal: Signal, rate: float, sighting: Sighting) -> Iterator[Tuning]:
        tuning = replace(self._plain(rate), mirrored=sighting.mirrored)
        if abs(sighting.carrier) > _FOLLOWED * min(tuning.oversampling, 4):
            tuning = shifted_to(tuning, signal, sighting.start, sighting.carrier)
        start, carrier = round(sighting.start * tuning.oversampling / rate), sighting.carrier - tuning.shift
        if tones := tones_in(tuning.of(signal), tuning.oversampling, start, carrier, self.frame.delay_bins):
            yield from (replace(tuning, tones=tones, notch_symbols=symbols) for symbols in NOTCH_SYMBOLS)
        yield tuning

    def _tunings(self) -> Iterator[tuple[Tuning, ...]]:
        """Once frames have decoded, the search goes on only if the radio was retuned while it recorded."""
        recording, seen, tried = self.recording, list[Sighting](), set[tuple[Tuning, ...]]()
        announced = [hz / self.frame.sample_rate_hz for hz in announced_hz(recording)]
        hurried = self._settings.get("hurried", False)
        retuned = len({str(capture.get("core:frequency")) for capture in recording.metadata.get("captures", [])}) > 1
        for sighting in sightings(self._antennas, self.rate, self.frame, announced, hurried=hurried):
            carriers = (other.carrier for other in seen if other.mirrored == sighting.mirrored)
            if any(abs(carrier - sighting.carrier) < _SAME_CARRIER for carrier in carriers):
                continue
            seen.append(sighting)
            for tunings in self._tuned(self._antennas, self.rate, sighting):
                if tunings not in tried:
                    tried.add(tunings)
                    yield tunings
            if (self.has_decoded and not retuned) or len(seen) == _MOST_SIGHTINGS:
                break
        nearly_whole = abs(self.rate / round(self.rate) - 1) < _NEAR
        for tuning in dict.fromkeys(map(self._plain, (self.rate, round(self.rate) if nearly_whole else self.rate))):
            if (tunings := (tuning,) * len(self._antennas)) not in tried and not self.has_decoded:
                yield tunings

    def measured(self) -> tuple[dict[str, Any], float]:
        """What the best attempt shows of the radios, and the share of clipped samples. Warns if that spoils it.

        A signal that an annotation places far off the centre has its carrier offset counted from there. With
        several antennas, each value is a list.
        """
        each: list[dict[str, Any]] = [measurements.values() for measurements in self.best.meter.measured()]
        shift_hz, reach_hz = (rates * self.frame.sample_rate_hz for rates in (self.best.tuning.shift, _ANNOUNCED_REACH))
        near = [hz for hz in announced_hz(self.recording) if abs(hz - shift_hz) < reach_hz < abs(hz)]
        for values in filter(None, each) if near else ():
            values["cfo_hz"] += near[0]
        share, finding = self._findings()
        if finding:  # The pilot is what shows the transmitter's amplifier, and it is the first to clip.
            warnings.warn(finding, stacklevel=1)
            each = [values | dict.fromkeys(("pa_compression_db", "pa_rotation_deg")) for values in each]
        by_name = {name: [values.get(name) for values in each] for name in max(each, key=len)}
        return each[0] if len(each) == 1 else by_name, share

    def _findings(self) -> tuple[float, str | None]:
        """The share of the bursts' samples that clip, and a sentence on that or on a datatype that looks wrong."""
        recording, frames = self.recording, self._best
        spans = [(start, min(count, 2**16)) for start, count in (frames.spans if frames else ())]
        spans = spans or [strongest(recording, 2**17)]
        heard = (np.concatenate([antenna.read(*span) for span in spans]) for antenna in self._antennas)
        share = 0.0 if recording.nominal_rms else max(map(clipped_share, heard))
        if share >= CLIPPED:
            return (
                share,
                f"{share:.1%} of the samples are clipped at the converter's full scale. Lower the radio's gain.",
            )
        for settings, other in self._other_types():
            if not self.has_decoded or self._decodes(other, self.rate):  # With frames decoded, it takes a CRC.
                return share, f"The values look like another datatype than the one that was used. Set {settings}"
        return share, None

    def _other_types(self) -> Iterator[tuple[str, Recording]]:
        """Those that the values fit better, each with the settings that choose it. Only a raw file can be told."""
        if (stored := (recording := self.recording).raw_bytes()) is None:
            return
        costs, offset = datatype_costs(stored), recording.spans[0][0]
        own = [cost for name, cost in costs.items() if SampleType.named(name) == recording.sample_type]
        for name in sorted(costs, key=costs.__getitem__)[:2]:
            if own and costs[name] < own[0] - _BETTER_TYPE_BITS:
                kind, rate = SampleType.named(name), recording.sample_rate_hz
                settings = f"datatype={name}"
                if recording.metadata:
                    settings = f"input={recording.path} {settings}" + f" sample_rate_hz={rate or 0:.10g}" * bool(rate)
                yield settings, replace(recording, sample_type=kind, spans=((offset, len(stored) // kind.size),))

    def _decodes(self, recording: Recording, rate: float) -> bool:
        """Whether a CRC holds in the strongest few frames."""
        period = self.frame.samples + PREAMBLE
        span = strongest(recording, math.ceil(6 * period * rate))
        excerpt = [InMemory(antenna.read(*span)) for antenna in recording.antennas(self.frame.rx_antennas)]
        for sighting in islice(sightings(excerpt, rate, self.frame), 2):
            frames = Demodulator(excerpt, next(self._tuned(excerpt, rate, sighting)), self.frame, self._receiver_for)
            with warnings.catch_warnings(action="ignore"):
                if next(frames.arrivals(measure=False), None):
                    return True
        return False

    def diagnosis(self) -> str:
        """A datatype or a rate is named as the cause only once a CRC has held with it."""
        recording, path, symbol_rate = self.recording, self.recording.path, self.frame.sample_rate_hz
        found, period = self.found, self.frame.samples + PREAMBLE
        if settings := as_overrides(other_settings(recording, self.frame)):
            return f"No frame in {path} could be decoded. Its metadata say that it was sent with {settings}. Set that."
        for settings, other in self._other_types():
            if self._decodes(other, self.rate):
                return f"The datatype is wrong: {path} holds frames as another. Set {settings}"
        if (self._best and self._best.cut_off and found == 1) or len(recording) < period:
            return f"{path} is cut off: it does not hold one whole frame. Record for longer."
        for rate in _OTHER_RATES if found < 2 else ():
            if rate != self.rate and self._decodes(recording, rate):
                text = f"The sample rate is wrong: {path} holds frames at {rate} samples a symbol, not {self.rate:g}."
                if self._stated or recording.sample_rate_hz is None:
                    return f"{text} Set oversampling={rate}."
                return (
                    f"{text} Set sample_rate_hz={rate * symbol_rate:g}. Or, if the recording's rate is right, set "
                    f"link.sample_rate_hz={recording.sample_rate_hz / rate:.10g}."
                )
        if finding := self._findings()[1]:
            return f"No frame in {path} could be decoded. {finding}"
        if not (level := max(map(level_of, self._antennas), key=lambda level: level.rms)).rms:
            return f"{path} holds only zeros. Check the recording."
        if not found and not level.gap_power and all(map(is_noise, self._antennas)):
            return f"No preamble was found in {path}, which looks like only noise. Check the frequency and the gain."
        seen = "something that resembles this link's preamble" if found else "a signal without this link's preambles"
        return (
            f"{path} holds {seen}, and no frame could be decoded. It may be another station's. If it is yours, it is "
            "too weak or too distorted, or the sample rates or the link's settings are not the transmitter's. A DAC "
            "of 12 bits wraps the 16 of ci16_le, unless transmit is given peak=0.06."
        )


def is_noise(recording: Recording) -> bool:
    """Gaussian, and about level over the middle half of the band."""
    samples = recording.read(*strongest(recording, 2**16))
    samples = (samples - samples.mean())[: len(samples) // 16 * 16]
    powers, spectrum = abs(samples) ** 2, np.mean(abs(np.fft.fft(samples.reshape(-1, 16))) ** 2, 0)
    is_gaussian = abs(np.mean(powers**2) - 2 * np.mean(powers) ** 2) < 0.2 * np.mean(powers) ** 2
    middle, lowest = np.median(spectrum[np.arange(-4, 5)]), spectrum[np.arange(-6, 7)].min()
    return bool(is_gaussian and spectrum.max() < 3 * middle and middle < 3 * lowest)
