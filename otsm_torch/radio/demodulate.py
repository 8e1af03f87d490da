"""Running a receiver over the frames of a recording."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, islice

import torch
from torch import Tensor

from otsm_torch._compute.cores import spare_threads
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.estimators.lasting import LastingImpairments
from otsm_torch.formats.views import Signal
from otsm_torch.radio.air import PREAMBLE
from otsm_torch.radio.cutting import Burst, Cut, Cutter, stacked_frames
from otsm_torch.radio.meter import Decoding, Meter
from otsm_torch.radio.packets import Packet, Packets
from otsm_torch.radio.sync import MAX_GAP, Synchroniser, bursts_at_any
from otsm_torch.radio.tuning import Tuning
from otsm_torch.receivers import KnownFrames, Receiver, Reception
from otsm_torch.receivers.calibrating import FRAMES, LEAST_FRAMES
from otsm_torch.settings import FrameFormat

_BATCH_SAMPLES = 2**22 + 2**13  # 512 frames of the default size
_GROWTH = 4  # of the batches, from a first one of `_PATIENT_FRAMES`. Some callers want only a few frames.
_SPANS = 16
# Once so many frames have failed and none has decoded, the others get one quick attempt, and then fewer and fewer do.
_PATIENT_FRAMES, _UNTHINNED_FRAMES = 8, 256
_KEPT_LOST = 32  # frames that a growing recording keeps for a later attempt
_AFTER_FRAME = 8  # symbols that a frame waits for


@dataclass(frozen=True)
class _Attempt:
    shift: int  # of the frame's start, in symbols
    budget: float  # the most iterations. A shifted frame needs no retries, as wide taps have had their chance.


_QUICK = _Attempt(0, 0)
_ATTEMPTS = (_Attempt(0, math.inf), _Attempt(-1, 0), _Attempt(1, 0), _Attempt(-2, 0), _Attempt(2, 0))


@dataclass(frozen=True)
class Arrival:
    packet: Packet
    payload_bytes: int
    place: float  # of its start, in frames with their preambles

    @property
    def file(self) -> tuple[int, int, int]:
        """What all packets of one transfer share."""
        return self.packet.file_crc, self.packet.file_bytes, self.payload_bytes


@dataclass(frozen=True)
class _DecodedBurst:
    burst: Burst
    instant: int  # that decoded
    data: Tensor


class Demodulator:
    """`arrivals` gives the packets whose CRC holds. Afterwards it holds counts, and a `meter`.

    A frame gets the `_ATTEMPTS` with each calibration in turn, until its CRC holds or it has used up the receiver's
    `iteration_budget`. `spent` counts the iterations of frames that have failed, and all tunings of a recording share
    it. The hardware is measured as it is, without any calibration, unless `measure_calibrated` is set.

    There are a signal and a tuning for each antenna. While the signals are `growing`, each call of
    `arrivals` gives the frames that have become whole. While it is `hurried`, it puts off all retries.
    """

    def __init__(
        self,
        signals: Sequence[Signal],
        tunings: Sequence[Tuning],
        frame: FrameFormat,
        receiver_for: Callable[[FrameFormat], Receiver],
        calibration: LastingImpairments | None = None,
        spent: Counter[int] | None = None,
        *,
        kept: int = FRAMES,
        measure_calibrated: bool = False,
        growing: bool = False,
        hurried: bool = False,
        since: int = 0,
    ) -> None:
        tuned = [tuning.of(signal) for tuning, signal in zip(tunings, signals)]
        self._signal, self.tunings, self.tuning, self.frame = tuned[0], tunings, tunings[0], frame
        self.oversampling, self._receiver_for = self.tuning.oversampling, receiver_for
        self.calibration = calibration and calibration.for_rate(self.oversampling)
        self._syncs = [Synchroniser(signal, frame, self.oversampling) for signal in tuned]
        self.cutter, self.period, self.level = Cutter(tuned, frame, self.oversampling), self._syncs[0].period, 0.0
        self.meter = Meter(self.cutter, tunings)
        self.found = self.decoded = self.recovered = 0  # The last counts what a calibration of its own has won back.
        self.spans: list[tuple[int, int]] = []  # the start and the length of the first bursts, in the untuned samples
        self.own_calibration: Calibration | None = None
        self.cut_off, self.growing, self.hurried = False, growing, hurried
        self.due = 0  # the length of the untuned signals at which there will be something new to do
        self.dropped = self._given_up = 0  # frames
        self._scale = self.tuning.samples_per_symbol / self.oversampling  # from tuned samples to untuned ones
        self._last: Burst | None = None
        self._searched, self._calibrated_on = round(since / self._scale), 0
        self._put_off: list[Burst] = []
        self._spent = Counter[int]() if spent is None else spent
        self._lost: list[Burst] = []
        self._decoded: list[_DecodedBurst] = []  # the first `kept`, to calibrate on
        self._kept, self._measure_calibrated, self._measure = kept, measure_calibrated, True

    @property
    def frames_long(self) -> float:
        """The signals' length, in frames with their preambles."""
        return len(self._signal) / self.period

    @property
    def not_retried(self) -> int:
        """The frames that have failed their one quick attempt, and have had no other."""
        return self._given_up + len(self._put_off)

    def arrivals(self, *, measure: bool = True, self_calibrate: bool = False) -> Iterator[Arrival]:
        """Lost frames are tried again: without the given calibration, and with one made from the other frames."""
        self._measure &= measure
        old = len(self._lost)
        yield from self._pass(filter(self._has_turn, self._found()), self.calibration)
        if self.hurried:
            return
        yield from self._without_calibration(old)
        if self.decoded:
            put_off, self._put_off, tried = self._put_off, [], len(self._lost)
            yield from self._pass(iter(put_off), self.calibration)
            yield from self._without_calibration(tried)
        yield from self._with_own_calibration(old)
        while self_calibrate and self._can_calibrate() and self._worth_calibrating():
            self._calibrated_on, self.own_calibration = len(self._decoded), self.calibrated()
            yield from self._with_own_calibration(0)

    def skip(self) -> None:
        """Go on from the signals' present end, as the samples before it were dropped."""
        if self._last and self._searched < self._last.start + 2 * self.period:  # Frames were coming.
            self.dropped += max(0, (len(self._signal) - self._last.start) // self.period)
        self._last, self._searched = None, len(self._signal)

    def still_wanted(self) -> tuple[list[tuple[int, int]], int]:
        """The untuned samples that it may yet read: some spans, and all from one sample on. It forgets old losses."""
        if self.decoded:
            self._given_up += len(self._put_off[:-_KEPT_LOST])
            self._lost, self._put_off = self._lost[-_KEPT_LOST:], self._put_off[-_KEPT_LOST:]
        bursts = [*self._lost, *self._put_off, *(each.burst for each in self._decoded)]
        self._spent = Counter({place: self._spent[place] for place in map(self._place, bursts)})
        margin = self.period + self.tuning.notch_symbols * self.oversampling * bool(self.tuning.tones)
        spans = [self._untuned(burst.start - margin, self.period + 2 * margin) for burst in bursts]
        return [*self.spans, *spans], self._untuned(self._searched - MAX_GAP * self.period - margin, 0)[0]

    def _untuned(self, start: int, count: int) -> tuple[int, int]:
        return round(start * self._scale), round(count * self._scale)

    def _has_turn(self, burst: Burst) -> bool:
        if self.decoded or not self.found % (1 + self.found // _UNTHINNED_FRAMES):
            return True
        self._put_off.append(burst)
        return False

    def _without_calibration(self, old: int) -> Iterator[Arrival]:
        return iter(()) if self.calibration is None else self._again(None, old)

    def _with_own_calibration(self, old: int) -> Iterator[Arrival]:
        if self.own_calibration is not None and not self.own_calibration.empty:
            for arrival in self._again(self.own_calibration, old):
                self.recovered += 1
                yield arrival

    def _can_calibrate(self) -> bool:
        return self.frame.rx_antennas == 1 and self._receiver_for(self.frame).can_calibrate

    def _worth_calibrating(self) -> bool:
        """If there is a frame to win back, and twice as many frames to learn from as last time."""
        can_win = any(self._is_whole(burst) and self._budget_left(burst) > 0 for burst in self._lost)
        return can_win and len(self._decoded) >= max(LEAST_FRAMES, 2 * self._calibrated_on)

    def calibrated(self) -> Calibration:
        """From the first frames that have decoded."""
        cutter, bursts = self.cutter, [each.burst for each in self._decoded]
        sample = partial(cutter.sampled, bursts=bursts, instants=torch.tensor([each.instant for each in self._decoded]))
        data = torch.stack([each.data for each in self._decoded])
        frames = KnownFrames(cutter.windows(bursts) / self.level, self.oversampling, 1.0, sample, data)
        return self._receiver_for(self.frame).fit_calibration(frames)

    def first_bursts(self, count: int) -> list[Burst]:
        """The whole ones of the commonest QAM order among so many. They need not decode."""
        bursts = list(islice(filter(self._is_whole, self._found()), count))
        orders = Counter(burst.qam for burst in bursts).most_common(1)
        return [burst for burst in bursts if burst.qam == orders[0][0]]

    def _place(self, burst: Burst) -> int:
        """The burst's start in frames, which is the same in any tuning."""
        return round(burst.start / self.period)

    def _budget_left(self, burst: Burst) -> float:
        return self._receiver_for(self.frame).iteration_budget - self._spent[self._place(burst)]

    def _found(self) -> Iterator[Burst]:
        length, step = len(self._signal), self.oversampling
        # A preamble that is not there yet will be found before its frame is whole.
        searched, due = length - 2 * PREAMBLE * step, length + self.frame.samples * step * 7 // 8
        for burst in bursts_at_any(self._syncs, self._last, self._searched):
            if self.growing and (whole := burst.start + self.period + _AFTER_FRAME * step) > length:
                searched, due = burst.start - PREAMBLE * step, min(due, whole)
                break
            self._last, self.found, self.cut_off = burst, self.found + 1, self._runs_past_end(burst)
            if len(self.spans) < _SPANS:
                self.spans.append(self._untuned(burst.start, self.period))
            yield burst
        self._searched, self.due = max(self._searched, searched), math.ceil(due * self._scale)

    def _again(self, calibration: LastingImpairments | None, old: int) -> Iterator[Arrival]:
        """The lost frames, but for so many old ones."""
        wanted = [burst for burst in self._lost[old:] if self._budget_left(burst) > 0]
        self._lost[old:] = [burst for burst in self._lost[old:] if self._budget_left(burst) <= 0]
        yield from self._pass(iter(wanted), calibration)

    def _pass(self, found: Iterator[Burst], calibration: LastingImpairments | None) -> Iterator[Arrival]:
        for qam, bursts in groupby(found, lambda burst: burst.qam):
            receiver = self._receiver_for(replace(self.frame, qam=qam))
            if receiver.can_calibrate and receiver.given_calibration() is not calibration:
                receiver = receiver.with_settings(calibration=calibration)
            while batch := list(islice(bursts, self._batch_size())):
                with spare_threads(len(batch) * self.frame.samples):
                    arrivals = list(self._decode(self._cuts(batch, calibration), receiver, calibration))
                yield from arrivals

    def _batch_size(self) -> int:
        most = _BATCH_SAMPLES // (max(2, self.oversampling) * self.frame.samples * self.frame.rx_antennas)
        return max(1, min(most, max(_PATIENT_FRAMES, _GROWTH * self.found)))

    def _is_whole(self, burst: Burst) -> bool:
        return burst.start + PREAMBLE * self.oversampling >= 0 and not self._runs_past_end(burst)

    def _runs_past_end(self, burst: Burst) -> bool:
        return burst.start + self.period > len(self._signal) + self.frame.delay_bins

    @torch.no_grad()
    def _cuts(self, bursts: list[Burst], calibration: LastingImpairments | None) -> list[Cut]:
        windows = self.cutter.windows(bursts)
        self.level = self.level or float(windows.var(1).mean().sqrt())
        windows = windows if calibration is None else calibration.front_end(windows, self.level or 1.0)
        return self.cutter.cuts(bursts, windows)

    @torch.no_grad()
    def _decode(self, cuts: list[Cut], receiver: Receiver, calibration: LastingImpairments | None) -> Iterator[Arrival]:
        packets = Packets(receiver.frame)
        self._lost += [cut.burst for cut in cuts if is_silent(cut)]
        cuts = [cut for cut in cuts if not is_silent(cut)]
        quick = self.hurried or (not self.decoded and len(self._lost) + len(self._put_off) >= _PATIENT_FRAMES)
        for attempt in (_QUICK,) if quick else _ATTEMPTS:
            if not cuts:
                break
            budget = min(attempt.budget, max(self._budget_left(cut.burst) for cut in cuts))
            reception = receiver.with_budget(budget)(stacked_frames(cuts, attempt.shift))
            unpacked = packets.unpack(reception.bits)
            good = [k for k, packet in enumerate(unpacked) if packet]
            self.decoded += len(good)
            self._keep(receiver, cuts, good, attempt.shift, reception)
            if good and self._measure:
                self._hold(receiver, cuts, good, attempt.shift, reception, calibration)
            iterations = [0] * len(cuts) if reception.iterations is None else reception.iterations.tolist()
            failed = []
            for cut, packet, count in zip(cuts, unpacked, iterations):
                if packet:
                    start = cut.burst.start + PREAMBLE * self.oversampling + cut.instant
                    yield Arrival(packet, packets.payload_bytes, start / self.period)
                else:
                    self._spent[self._place(cut.burst)] += count
                    failed.append(cut)
            self._lost += [cut.burst for cut in failed if self._budget_left(cut.burst) <= 0]
            cuts = [cut for cut in failed if self._budget_left(cut.burst) > 0]
        (self._put_off if quick else self._lost).extend(cut.burst for cut in cuts)

    def _keep(self, receiver: Receiver, cuts: list[Cut], good: list[int], shift: int, reception: Reception) -> None:
        if kept := good[: self._kept - len(self._decoded)]:
            for k, data in zip(kept, receiver.modem.data_samples(reception.bits[kept])):
                self._decoded.append(_DecodedBurst(cuts[k].burst, cuts[k].instant + shift * self.oversampling, data))

    def _hold(
        self,
        receiver: Receiver,
        cuts: list[Cut],
        good: list[int],
        shift: int,
        reception: Reception,
        calibration: LastingImpairments | None,
    ) -> None:
        self.meter.newest = Decoding.of(receiver, cuts[good[-1]], shift, reception, good[-1])
        chosen = [cuts[k] for k in good[: self.meter.room]]
        if chosen and calibration is not None and not self._measure_calibrated:
            chosen = self._cuts([cut.burst for cut in chosen], None)
        self.meter.hold([Decoding.of(receiver, cut, shift, reception, k) for cut, k in zip(chosen, good)])


def is_silent(cut: Cut) -> bool:
    """Whether any attempt would see only zeros. One sample that all of them share usually settles that."""
    return not (cut.frame(0)[..., len(_ATTEMPTS)].any() or all(cut.frame(attempt.shift).any() for attempt in _ATTEMPTS))
