"""Running a receiver over the frames of a recording, and measuring the hardware on the way."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby, islice

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.batched import mean_power
from otsm_torch.errors import InputError, check_number
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.estimates import iq_from_image
from otsm_torch.formats.reading import Recording
from otsm_torch.link.pulse import MAX_OVERSAMPLING
from otsm_torch.radio.packets import Packet, Packets
from otsm_torch.radio.sync import Burst, Cut, Synchroniser
from otsm_torch.receivers import HwicReceiver, Receiver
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
    """Iterate over it for the packets whose CRC holds. Afterwards it holds counts and measurements."""

    def __init__(
        self,
        recording: Recording,
        frame: FrameFormat,
        receiver_for: Callable[[FrameFormat], Receiver],
        oversampling: int,
    ) -> None:
        self.recording, self.frame, self.oversampling = recording, frame, oversampling
        self._receiver_for = lru_cache(receiver_for)
        self._receiver_for(frame)
        self._cells = Cells(frame)
        self._sync = Synchroniser(recording, self._cells, oversampling)
        self.period = self._sync.period
        self.found = self.failed = 0
        self.cut_off = False
        self.example: tuple[Tensor, Tensor] | None = None  # one frame's symbols, before and after
        self._measured: list[dict[str, float]] = []

    def __iter__(self) -> Iterator[Arrival]:
        sync = self._sync
        for qam, bursts in groupby(sync.bursts(), lambda burst: burst.qam):
            frame = replace(self.frame, qam=qam)
            while batch := list(islice(bursts, max(1, _SAMPLES_AT_ONCE // frame.samples))):
                self.found += len(batch)
                self.cut_off = self._runs_past_end(batch[-1])
                yield from self._decode([sync.cut(burst) for burst in batch], frame)
        if self.found == self.failed:
            raise InputError(self._diagnosis())

    def _runs_past_end(self, burst: Burst) -> bool:
        return burst.start + self.period > len(self.recording) + self.frame.delay_bins

    @torch.no_grad()
    def _decode(self, cuts: list[Cut], frame: FrameFormat) -> Iterator[Arrival]:
        receiver, packets = self._receiver_for(frame), Packets(frame)
        usable = [cut for cut in cuts if all(cut.frame(shift).any() for shift in _SHIFTS)]
        self.failed += len(cuts) - len(usable)
        for shift in _SHIFTS:
            if not usable:
                break
            samples = torch.from_numpy(np.stack([cut.frame(shift) for cut in usable]))
            decoded = [packets.unpack(message) for message in receiver(samples.clone()).bits]
            good = [k for k, packet in enumerate(decoded) if packet]
            if wanted := good[: MEASURED_FRAMES - len(self._measured)]:
                self._measure(receiver, samples[wanted], [usable[k] for k in wanted])
            for cut, packet in zip(usable, decoded):
                if packet:
                    yield Arrival(packet, packets.payload_bytes, cut.start)
            usable = [cut for cut, packet in zip(usable, decoded) if not packet]
        self.failed += len(usable)

    def _measure(self, receiver: Receiver, samples: Tensor, cuts: list[Cut]) -> None:
        analyser = receiver if isinstance(receiver, HwicReceiver) else HwicReceiver(receiver.frame)
        analysis = analyser.analyse(samples)
        columns = vars(analysis.estimates) | {
            "evm_percent": 100 * mean_power(analysis.symbols - analysis.decisions).sqrt()
        }
        for k, cut in enumerate(cuts):
            values = {name: float(column[k]) for name, column in columns.items()}
            # The heads for these two lean on the training channel, which a real one need not resemble.
            values["cfo_hz"] = float(analysis.measured.cfo_hz[k]) - cut.carrier * self.frame.sample_rate_hz
            values["snr_db"] = float(analysis.measured.snr_db[k])
            if cut.front_end is not None:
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
