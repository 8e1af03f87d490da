"""Running a receiver over the frames of a recording, and measuring the hardware on the way."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import groupby, islice

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.batched import mean_power, take
from otsm_torch.errors import InputError, check_number
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.estimates import iq_from_image
from otsm_torch.formats.reading import Recording
from otsm_torch.link.pulse import MAX_OVERSAMPLING
from otsm_torch.radio.air import PREAMBLE
from otsm_torch.radio.packets import Packet, Packets
from otsm_torch.radio.sync import Burst, Cut, Synchroniser
from otsm_torch.receivers import Calibration, HwicReceiver, Receiver, Reception
from otsm_torch.receivers.calibrating import FRAMES, LEAST_FRAMES, Decoded, compensating, fit_calibration
from otsm_torch.settings import FrameFormat

MEASURED_FRAMES = 256  # Fitting on after decoding is slow, so the hardware is measured on the first frames only.
_SAMPLES_AT_ONCE = 2**17
_SHIFTS = (0, -1, 1, -2, 2)  # of the frame's start, tried until the CRC holds
_RATE_TOLERANCE = 1e-3


def oversampling_of(recording: Recording, frame: FrameFormat, stated: int | None = None) -> int:
    if stated is None:
        if recording.sample_rate_hz is None:
            raise InputError(f"{recording.path} does not state its sample rate. Give it, as sample_rate_hz=20e6.")
        ratio = recording.sample_rate_hz / frame.sample_rate_hz
        stated = round(ratio)
        if not 1 <= stated <= MAX_OVERSAMPLING or abs(ratio / stated - 1) > _RATE_TOLERANCE:
            raise InputError(
                f"The recording's sample rate, {recording.sample_rate_hz:g} Hz, is not a whole multiple of the link's, "
                f"{frame.sample_rate_hz:g} Hz. Correct sample_rate_hz or link.sample_rate_hz, or resample."
            )
    check_number("oversampling", stated, 1, MAX_OVERSAMPLING, whole=True)
    return stated


@dataclass(frozen=True)
class Arrival:
    packet: Packet
    payload_bytes: int
    start: int  # in the recording's samples


class Demodulator:
    """`arrivals` gives the packets whose CRC holds. Afterwards it holds counts and measurements.

    The hardware is measured as it is, without any calibration, unless `measure_calibrated` is set.
    """

    def __init__(
        self,
        recording: Recording,
        frame: FrameFormat,
        receiver_for: Callable[[FrameFormat], Receiver],
        oversampling: int,
        calibration: Calibration | None = None,
        *,
        kept: int = FRAMES,
        measure_calibrated: bool = False,
    ) -> None:
        self.recording, self.frame, self.oversampling = recording, frame, oversampling
        self._receiver_for = lru_cache(receiver_for)
        own = getattr(self._receiver_for(frame), "calibration", None)
        self.calibration = calibration or (own if isinstance(own, Calibration) else None)
        if self.calibration is not None:
            self.calibration.check_oversampling(oversampling)
        self._cells = Cells(frame)
        self._sync = Synchroniser(recording, self._cells, oversampling)
        self.period, self.level = self._sync.period, 0.0
        self.found = self.recovered = 0  # The second counts what a calibration of its own has won back.
        self.own_calibration: Calibration | None = None
        self.cut_off = False
        self.example: tuple[Tensor, Tensor] | None = None  # one frame's symbols, before and after
        self._measured: list[dict[str, float]] = []
        self._lost: list[Burst] = []
        self._decoded: list[tuple[Burst, int, Tensor]] = []  # with the instant that decoded, and the data
        self._kept, self._measure_calibrated, self._to_measure = kept, measure_calibrated, MEASURED_FRAMES

    def arrivals(self, *, measure: bool = True, self_calibrate: bool = False) -> Iterator[Arrival]:
        """Lost frames are tried again: uncalibrated, and calibrated on the others."""
        self._to_measure *= measure
        yield from self._pass(self._found(), self.calibration)
        if self.calibration is not None:
            yield from self._again(None)
        receiver, used = self._receiver_for(self.frame), 0
        self_calibrate = self_calibrate and isinstance(receiver, HwicReceiver)
        while (
            self_calibrate
            and any(map(self._is_whole, self._lost))
            and len(self._decoded) >= max(LEAST_FRAMES, 2 * used)
        ):
            used, lost, self.own_calibration = len(self._decoded), len(self._lost), self.calibrated()
            if not self.own_calibration.empty:
                yield from self._again(self.own_calibration)
            self.recovered += lost - len(self._lost)
        if self.found == len(self._lost):
            raise InputError(self._diagnosis())

    def calibrated(self) -> Calibration:
        """From the first frames that have decoded."""
        bursts, instants, data = (list(column) for column in zip(*self._decoded))
        windows = torch.cat([self._sync.window(burst) for burst in bursts]) / self.level
        sample = partial(self._sync.sampled, bursts=bursts, instants=torch.tensor(instants))
        frames = Decoded(windows, self.oversampling, 1.0, sample, torch.stack(data))
        return fit_calibration(compensating(self._receiver_for(self.frame)), frames)

    def _found(self) -> Iterator[Burst]:
        for burst in self._sync.bursts():
            self.found, self.cut_off = self.found + 1, self._runs_past_end(burst)
            yield burst

    def _again(self, calibration: Calibration | None) -> Iterator[Arrival]:
        lost, self._lost = self._lost, []
        yield from self._pass(iter(lost), calibration)

    def _pass(self, found: Iterator[Burst], calibration: Calibration | None) -> Iterator[Arrival]:
        for qam, bursts in groupby(found, lambda burst: burst.qam):
            receiver = self._receiver_for(frame := replace(self.frame, qam=qam))
            if isinstance(receiver, HwicReceiver) and receiver.calibration is not calibration:
                receiver = receiver.with_settings(calibration=calibration)
            while batch := list(islice(bursts, max(1, _SAMPLES_AT_ONCE // frame.samples))):
                yield from self._decode(batch, receiver, calibration)

    def _is_whole(self, burst: Burst) -> bool:
        return burst.start + PREAMBLE * self.oversampling >= 0 and not self._runs_past_end(burst)

    def _runs_past_end(self, burst: Burst) -> bool:
        return burst.start + self.period > len(self.recording) + self.frame.delay_bins

    def _cuts(self, bursts: list[Burst], calibration: Calibration | None) -> list[Cut]:
        windows = torch.cat([self._sync.window(burst) for burst in bursts])
        self.level = self.level or float(windows.var(1).mean().sqrt())
        windows = windows if calibration is None else calibration.front_end(windows, self.level or 1.0)
        return [self._sync.cut(burst, window[None]) for burst, window in zip(bursts, windows)]

    @torch.no_grad()
    def _decode(self, bursts: list[Burst], receiver: Receiver, calibration: Calibration | None) -> Iterator[Arrival]:
        packets, modem, step = Packets(receiver.frame), receiver.modem, self.oversampling
        cuts = self._cuts(bursts, calibration)
        usable = [cut for cut in cuts if all(cut.frame(shift).any() for shift in _SHIFTS)]
        self._lost += [cut.burst for cut in cuts if not any(cut is other for other in usable)]
        for shift in _SHIFTS:
            if not usable:
                break
            if shift == _SHIFTS[1] and isinstance(receiver, HwicReceiver):  # Its wide taps have had their chance.
                receiver = receiver.with_settings(extra_rounds=0)
            reception = receiver(torch.from_numpy(np.stack([cut.frame(shift) for cut in usable])))
            decoded = [packets.unpack(message) for message in reception.bits]
            good = [k for k, packet in enumerate(decoded) if packet]
            for k in good[: self._kept - len(self._decoded)]:
                data = modem.framer.waveform(modem.symbols(modem.encode(reception.bits[k : k + 1])))[0]
                self._decoded.append((usable[k].burst, usable[k].instant + shift * step, data))
            if wanted := good[: self._to_measure - len(self._measured)]:
                chosen = [usable[k] for k in wanted]
                if calibration is not None and not self._measure_calibrated:
                    chosen = self._cuts([cut.burst for cut in chosen], None)
                self._measure(receiver, chosen, shift, take(reception, torch.tensor(wanted)))
            for cut, packet in zip(usable, decoded):
                if packet:
                    yield Arrival(packet, packets.payload_bytes, cut.burst.start + PREAMBLE * step + cut.instant)
            usable = [cut for cut, packet in zip(usable, decoded) if not packet]
        self._lost += [cut.burst for cut in usable]

    def _measure(self, receiver: Receiver, cuts: list[Cut], shift: int, reception: Reception) -> None:
        samples = torch.from_numpy(np.stack([cut.frame(shift) for cut in cuts]))
        analyser = receiver if isinstance(receiver, HwicReceiver) else HwicReceiver(receiver.frame)
        analyser = analyser if analyser.calibration is None else analyser.with_settings(calibration=None)
        analysis = analyser.analyse(samples, reception)
        columns = vars(analysis.estimates) | {
            "evm_percent": 100 * mean_power(analysis.symbols - analysis.decisions).sqrt()
        }
        for k, cut in enumerate(cuts):
            values = {name: float(column[k]) for name, column in columns.items()}
            if cut.front_end is not None:
                values["cfo_hz"] -= cut.burst.carrier * self.frame.sample_rate_hz
                blind = (*iq_from_image(cut.front_end.image), cut.front_end.dc.real, cut.front_end.dc.imag)
                values |= dict(zip(("rx_iq_gain_db", "rx_iq_phase_deg", "rx_dc_real", "rx_dc_imag"), map(float, blind)))
            if all(map(math.isfinite, values.values())):
                self._measured.append(values)
        if self.example is None:
            self.example = receiver.modem.framer.grid(samples[:1])[0, : self.frame.data_rows], analysis.symbols[0]

    def measurements(self) -> dict[str, float]:
        """The median over frames of each of `Estimates`, and of the EVM."""
        return {name: float(np.median([m[name] for m in self._measured])) for name in next(iter(self._measured), {})}

    def _diagnosis(self) -> str:
        path = self.recording.path
        if (self.cut_off and self.found == 1) or len(self.recording) < self.period // self.oversampling:
            return f"{path} is cut off: it does not hold one whole frame. Record for longer."
        for other in (1, 2, 3, 4, 8):
            if (
                other != self.oversampling
                and not self.found
                and next(Synchroniser(self.recording, self._cells, other).bursts(), None)
            ):
                return (
                    f"The sample rate is wrong: {path} holds frames at {other} samples a symbol, "
                    f"not {self.oversampling}. Set sample_rate_hz={other * self.frame.sample_rate_hz:g}."
                )
        if self.found:
            return (
                f"None of the {self.found} frames in {path} could be decoded. The signal is too weak, the sample rate "
                "is wrong, or the link's settings are not the sender's."
            )
        return f"No preamble was found in {path}: it holds only noise, or its sample rate or datatype is wrong."
