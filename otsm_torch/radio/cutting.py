"""Cutting frames out of a recording, at one sample a symbol."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.fft
import torch

from otsm_torch._compute import Array, constant, delayed_rows, fused, padded, power, take, use_kernel
from otsm_torch._compute.antennas import by_antenna
from otsm_torch._compute.pairs import as_floats
from otsm_torch.errors import InputError
from otsm_torch.estimators import FrontEnd
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.rx_mixer import blind_front_end
from otsm_torch.formats.views import Signal, read_rows
from otsm_torch.frames import Framer
from otsm_torch.link import SymbolSampler
from otsm_torch.link.front_end import LEAD, SLACK
from otsm_torch.link.pulse import PULSE_REACH, pulse
from otsm_torch.radio.air import PREAMBLE, preamble
from otsm_torch.settings import FrameFormat

_MOST_DIRECT = 4  # samples a symbol. With more, the matched filter is faster by a DFT.
_SINGLE_PRECISION, _SPARSE = (1e-8, 1e8), 37  # the sizes whose powers it holds with room to spare, in every 37th sample
_PREAMBLE_PIECES = 4  # each short enough for a moving channel to stand still
# In cycles a block. Under this the receiver follows the carrier itself, and so can also refine the Rx DC and image.
_TRACKABLE_CARRIER = 0.25


@dataclass(frozen=True)
class Burst:
    start: int  # of the preamble, in the recording's samples
    carrier: float  # in cycles a symbol
    qam: int


@dataclass(frozen=True)
class Cut:
    """A frame with some slack on both sides, and what was taken off it before the receiver sees it.

    With several antennas, the `symbols` have their axis. The `front_end` and the `window` have a row for each.
    """

    symbols: Array
    burst: Burst
    instant: int  # how many samples later than its preamble says the frame was sampled
    front_end: FrontEnd | None  # If there is one, the burst's carrier went too.
    window: torch.Tensor  # the samples that it came from

    def frame(self, shift: int) -> Array:
        return self.symbols[..., SLACK + shift : shift - SLACK]

    def at(self, antenna: int) -> "Cut":
        row = slice(antenna, antenna + 1)
        symbols, front_end = np.atleast_2d(self.symbols)[antenna], self.front_end and take(self.front_end, row)
        return Cut(symbols, self.burst, self.instant, front_end, self.window[row])


def stacked_frames(cuts: Sequence[Cut], shift: int) -> torch.Tensor:
    return torch.from_numpy(np.stack([cut.frame(shift) for cut in cuts]))


@fused(1)
def _convolved(floats: torch.Tensor, taps: torch.Tensor) -> torch.Tensor:
    """With real taps whose middle is at lag 0."""
    return (taps * delayed_rows(floats[:, None], range(1 - taps.shape[1], taps.shape[1], 2))).sum(1)


@constant
def _data_only(frame: FrameFormat) -> torch.Tensor:
    """1 for each sample that data reach, and no echo of an impulse. Any other pilot is about as weak as the data."""
    with suppress(InputError):
        cells = Cells(frame)
        return cells.to_samples(cells.data_only)
    return (Framer(frame).data_power > 0).float()


class Cutter:
    """Of a signal for each antenna. Samples have a row for each frame and antenna."""

    def __init__(self, signals: Sequence[Signal], frame: FrameFormat, oversampling: int) -> None:
        self.signals, self.frame, self.oversampling = signals, frame, oversampling
        self._sampler = SymbolSampler(frame, oversampling)
        self.data_only = _data_only(frame)

    def _read(self, starts: Sequence[int], symbols: int, margin: int) -> torch.Tensor:
        """In single precision unless the samples' size needs more."""
        (low, high), step = _SINGLE_PRECISION, self.oversampling
        firsts, count = [start - margin * step for start in starts], (symbols + 2 * margin) * step
        for kind in (np.complex64, np.complex128):
            each = [read_rows(signal, firsts, count, kind) for signal in self.signals]
            out = each[0] if len(each) == 1 else np.stack(each, 1).reshape(-1, count)
            if low < abs(out[:, ::_SPARSE]).max() < high:
                break
        return torch.from_numpy(out)

    def _matched(self, samples: torch.Tensor) -> torch.Tensor:
        """Of samples with margins, so that it does not matter what lies past their ends."""
        length = samples.shape[1]
        if 1 < self.oversampling <= _MOST_DIRECT and use_kernel(samples):
            taps = torch.from_numpy(pulse(self.oversampling)).float()[None, :, None]
            return torch.view_as_complex(_convolved(as_floats(samples), taps).unflatten(1, (-1, 2)))
        spare = scipy.fft.next_fast_len(length, real=True) - length
        return self._sampler.pulse.matched(padded(samples, 0, spare))[:, :length]

    def symbols(self, starts: Sequence[int], count: int) -> Array:
        """The matched filter's output from each of these samples on, without its mean."""
        filtered = self._matched(self._read(starts, count, PULSE_REACH))
        symbols = filtered[:, :: self.oversampling][:, PULSE_REACH:-PULSE_REACH].numpy().astype(complex)
        return symbols - symbols.mean(1, keepdims=True)

    def windows(self, bursts: Sequence[Burst]) -> torch.Tensor:
        """The frames' samples with the margins that the front end needs."""
        starts = [burst.start + PREAMBLE * self.oversampling for burst in bursts]
        return self._read(starts, self.frame.samples, LEAD)

    def _is_trackable(self, burst: Burst) -> bool:
        return abs(burst.carrier) * self.frame.delay_bins <= _TRACKABLE_CARRIER

    def _without_carrier(self, samples: torch.Tensor, burst: Burst) -> tuple[torch.Tensor, FrontEnd | None]:
        """Without a carrier offset that is too large for the receiver."""
        step = self.oversampling
        if self._is_trackable(burst):
            return samples, None
        # The Rx DC and image stand still while the signal rotates, so they must go before the carrier does.
        is_data = self.data_only.repeat_interleave(step).double()
        front_end = blind_front_end(samples[:, LEAD * step : -LEAD * step].to(torch.complex128), is_data)
        rotation = torch.from_numpy(np.exp(-2j * np.pi * burst.carrier / step * np.arange(samples.shape[1])))
        return (front_end.unmix(samples) * front_end.scale[:, None] * rotation).to(samples.dtype), front_end

    def _all_without_carrier(
        self, windows: torch.Tensor, bursts: Sequence[Burst]
    ) -> tuple[torch.Tensor, Sequence[FrontEnd | None]]:
        if all(map(self._is_trackable, bursts)):
            return windows, [None] * len(bursts)
        samples, front_ends = zip(*map(self._without_carrier, windows.split(len(self.signals)), bursts))
        return torch.cat(samples), front_ends

    def cuts(self, bursts: Sequence[Burst], windows: torch.Tensor) -> list[Cut]:
        """Through the front end that simulated frames pass too."""
        samples, front_ends = self._all_without_carrier(windows, bursts)
        filtered = self._matched(samples)
        instants = self._sampler.instant(filtered) if self.frame.has_pilot else self._preamble_instants(bursts)
        antennas = len(self.signals)
        symbols = by_antenna(self._sampler.symbols(filtered, instants, SLACK), antennas).numpy()
        return list(map(Cut, symbols, bursts, instants[::antennas].tolist(), front_ends, windows.split(antennas)))

    def _preamble_instants(self, bursts: Sequence[Burst]) -> torch.Tensor:
        """For frames without the impulse, the echoes of the preamble show the channel's taps."""
        step, span = self.oversampling, 2 * SLACK + self.frame.max_delay
        samples = self._read([burst.start - SLACK * step for burst in bursts], PREAMBLE + span, PULSE_REACH)
        filtered = self._matched(samples - samples.mean(1, keepdim=True))[:, PULSE_REACH * step :]
        delayed = filtered.unfold(1, span * step + 1, step)[:, :PREAMBLE]
        sent = np.stack([preamble(b.qam) * np.exp(2j * np.pi * b.carrier * np.arange(PREAMBLE)) for b in bursts])
        products = delayed * torch.from_numpy(sent.repeat(len(self.signals), 0)).to(delayed).conj()[..., None]
        return self._sampler.best_instant(power(products.unflatten(1, (_PREAMBLE_PIECES, -1)).sum(2)).sum(1), samples)

    def rotated(self, cut: Cut, late: int, carrier: float, moved: float) -> Array:
        """A frame's samples, their image and a DC of 1, without this carrier, as symbols `[3, frame.samples]`.

        The cut is of one antenna. `moved` is the frequency that has been taken off the whole recording before.
        """
        samples, step = cut.window[0].numpy(), self.oversampling
        symbols = (cut.burst.start + np.arange(len(samples))) / step + PREAMBLE - LEAD
        dc = np.exp(-2j * np.pi * moved * symbols)
        rotated = np.stack([samples, samples.conj() * dc * dc, dc]) * np.exp(-2j * np.pi * carrier * symbols)
        filtered = self._matched(torch.from_numpy(rotated))
        return self._sampler.symbols(filtered, torch.full((3,), cut.instant + late * step)).numpy()

    def sampled(self, windows: torch.Tensor, bursts: list[Burst], instants: torch.Tensor) -> torch.Tensor:
        """The same for a batch, at given instants."""
        return self._sampler.symbols(self._matched(self._all_without_carrier(windows, bursts)[0]), instants)
