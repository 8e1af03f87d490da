"""A frame's known signal as a regression: y[cell, row] = sum_l regressors[cell, row, l] h[l, cell] + error.

A cell is a stretch of time in which the taps hardly change. The rows are samples, subcarriers or chirps: whichever
keeps the pilots furthest from the data.
"""

import math

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed, padded, phasor, power
from otsm_torch.errors import InputError
from otsm_torch.estimators.carrier import MAX_DOPPLER_CYCLES
from otsm_torch.frames import Framer
from otsm_torch.frames.afdm import ChirpPilot, tap_spacing
from otsm_torch.frames.dmrs import Dmrs
from otsm_torch.settings import FrameFormat

TAIL_TAPS = 2  # before 0 and after l_max, for the sinc's tails and a timing offset
_SIGNIFICANT = 3.0  # standard errors by which a measured carrier offset must differ from 0


class Sounding(nn.Module):
    """In time. Where the data reach a row, they count as noise.

    Attributes:
        regressors: `[cells, rows, lags]`.
        exposure: The power of the data that a tap of unit power brings to each row, in the same shape.
        valid: Whether each row holds a sample, `[cells, rows]`.
        spacing: The samples from one cell to the next.
        first_times: For each tap, the sample at which the first cell measures it, `[lags]`.
        doppler_cycles: The largest Doppler shift that the pilots tell from its aliases, in cycles a cell.
    """

    regressors: Tensor
    exposure: Tensor
    valid: Tensor
    first_times: Tensor
    _pilot: Tensor

    def __init__(self, framer: Framer) -> None:
        super().__init__()
        self.frame = frame = framer.frame
        self.lags = range(-TAIL_TAPS, frame.max_delay + TAIL_TAPS + 1)
        self.register_buffer("_pilot", framer.pilot.to(torch.complex64), persistent=False)
        self.spacing, self._start = self._geometry()
        regressors = self.observe(self._echoes(self._pilot)).movedim(0, -1)
        tables = {"regressors": regressors, "exposure": self._exposure(framer), "first_times": self._first_times()}
        for name, table in (tables | {"valid": self._valid(regressors)}).items():
            self.register_buffer(name, table.contiguous(), persistent=False)
        energy = power(regressors).sum((1, 2))
        self.doppler_cycles = self._doppler_cycles(float((energy > energy.max() / 3).float().mean()))

    def _echoes(self, signal: Tensor) -> Tensor:
        return torch.stack([delayed(signal, lag) for lag in self.lags])

    def _geometry(self) -> tuple[float, int]:
        """The spacing and the start of the cells. A pilot that lies in a few rows gets their middle."""
        frame, size = self.frame, self.frame.delay_bins
        rows = power(self._pilot[frame.prefix_samples :]).view(-1, size).sum(0)
        centre = (rows * phasor(2 * math.pi / size * torch.arange(size).to(rows))).sum() / rows.sum()
        shift = round(float(centre.angle()) * size / (2 * math.pi) + (frame.max_delay + size) / 2)
        return size, frame.prefix_samples + (shift % size - size if centre.abs() > 0.5 else 0)

    def observe(self, samples: Tensor) -> Tensor:
        """`[batch, time]` to `[batch, cells, rows]`."""
        size, before = self.frame.delay_bins, -self._start
        return padded(samples, before, -(before + samples.shape[1]) % size).unflatten(1, (-1, size))

    def _valid(self, regressors: Tensor) -> Tensor:
        return self.observe(torch.ones(1, self.frame.samples, dtype=torch.float32))[0]

    def _exposure(self, framer: Framer) -> Tensor:
        return self.observe(self._echoes(framer.data_power)).movedim(0, -1)

    def _first_times(self) -> Tensor:
        energy = self.observe(self._echoes(power(self._pilot))).sum(1)
        return self._start + energy @ torch.arange(energy.shape[1]).to(energy) / energy.sum(1).clamp_min(1e-20)

    def _doppler_cycles(self, share_of_cells: float) -> float:
        return min(MAX_DOPPLER_CYCLES, share_of_cells / 2)

    def is_clear_of_data(self) -> bool:
        """Whether a cell has as many rows of pilots alone as the channel has taps. If not, the error has a floor."""
        exposed, heard = (
            each[..., TAIL_TAPS:-TAIL_TAPS].abs().sum(2) > 1e-4 for each in (self.exposure, self.regressors)
        )
        return bool((heard & ~exposed).sum(1).max() > self.frame.max_delay)

    def carrier_rad(self, samples: Tensor) -> Tensor:
        """The carrier offset plus the mean Doppler shift, in radians a sample, `[batch]`.

        It is the rotation from each cyclic prefix to the samples that it repeats, or else from cell to cell.
        """
        frame = self.frame
        if frame.cyclic and frame.zero_rows:
            blocks = samples[:, frame.prefix_samples :].unflatten(1, (frame.sequency_bins, -1))
            products, distance = blocks[..., frame.data_rows :] * blocks[..., : frame.zero_rows].conj(), frame.data_rows
        else:
            taps = (self.observe(samples)[..., None] * self.regressors.conj()).sum(2)
            products, distance = taps[:, 1:] * taps[:, :-1].conj(), frame.delay_bins
        total = products.sum((1, 2))
        across = (products * total.sgn().conj()[:, None, None]).imag
        standard_error = across.square().sum((1, 2)).sqrt() / total.abs().clamp_min(1e-20)
        return torch.where(total.angle().abs() > _SIGNIFICANT * standard_error, total.angle() / distance, 0)


class SubcarrierSounding(Sounding):
    """On the subcarriers of each block, after its cyclic prefix."""

    def _geometry(self) -> tuple[float, int]:
        frame = self.frame
        early = min(TAIL_TAPS, max(0, frame.zero_rows - frame.max_delay) // 2)
        return frame.delay_bins, frame.first_data_sample - early

    def observe(self, samples: Tensor) -> Tensor:
        blocks = samples[:, self._start :].unfold(1, self.frame.data_rows, self.frame.delay_bins)
        return torch.fft.fft(blocks, norm="ortho")

    def _valid(self, regressors: Tensor) -> Tensor:
        return torch.ones_like(regressors[..., 0].real)

    def _exposure(self, framer: Framer) -> Tensor:
        shape = 1, self.frame.sequency_bins, self.frame.data_rows
        has_data = framer.symbol_map.masked(torch.ones(shape, dtype=torch.float32))[0]
        return self.frame.symbol_energy * has_data[..., None].expand(-1, -1, len(self.lags))

    def _first_times(self) -> Tensor:
        return torch.full((len(self.lags),), self._start + (self.frame.data_rows - 1) / 2, dtype=torch.float32)


class ChirpSounding(SubcarrierSounding):
    """Of AFDM's pilot. Without its chirp, each tap is a band of Doppler bins of its own, and so a row."""

    def _geometry(self) -> tuple[float, int]:
        frame = self.frame
        return frame.delay_bins * frame.sequency_bins / tap_spacing(frame.doppler_bins), frame.prefix_samples

    def observe(self, samples: Tensor) -> Tensor:
        cells = tap_spacing(self.frame.doppler_bins)
        spectrum = torch.fft.fft(samples[:, self._start :] * self._pilot[self._start :].sgn().conj(), norm="ortho")
        dopplers = torch.arange(cells, device=samples.device).sub(cells // 2).roll(-(cells // 2))[:, None]
        bins = dopplers - cells * torch.arange(self.lags.start, self.lags.stop, device=samples.device)
        half_a_cell = phasor(dopplers.to(samples.real) * (math.pi / cells))
        return torch.fft.ifft(spectrum[:, bins % spectrum.shape[1]] * half_a_cell, dim=1, norm="ortho")

    def _exposure(self, framer: Framer) -> Tensor:
        """The guard keeps the data off a tap's band, unless they come by a tap that is over l_max away."""
        lags = torch.tensor(self.lags)
        reached = (lags[:, None] - lags).abs() > self.frame.max_delay
        return (self.frame.symbol_energy * reached.float()).expand(tap_spacing(self.frame.doppler_bins), -1, -1)

    def _first_times(self) -> Tensor:
        return torch.full((len(self.lags),), self._start + self.spacing / 2, dtype=torch.float32)

    def _doppler_cycles(self, share_of_cells: float) -> float:
        return 0.5

    def carrier_rad(self, samples: Tensor) -> Tensor:
        """The Doppler bins hold any offset that the frame is made for."""
        return torch.zeros_like(samples[:, 0].real)


def check_has_pilots(frame: FrameFormat) -> None:
    if not frame.sizes.pilot_share:
        fix = (
            "Set link.pilot=true"
            if not frame.pilot
            else "Choose a link.layout with pilots, such as dmrs or superimposed"
        )
        raise InputError(f"A practical receiver needs a pilot, and this frame has none. {fix}, or use lmmse.")


def sounding_of(frame: FrameFormat) -> Sounding:
    check_has_pilots(frame)
    framer = Framer(frame)
    if isinstance(framer.layout, ChirpPilot):
        return ChirpSounding(framer)
    if not (frame.cyclic and framer.waveform.on_subcarriers):
        return Sounding(framer)
    if isinstance(framer.layout, Dmrs) and (missing := 2 * (frame.max_delay + 1) - frame.data_rows) > 0:
        raise InputError(
            f"A pilot on every second of {frame.data_rows} subcarriers tells apart {frame.data_rows // 2} taps, and "
            f"the channel has {frame.max_delay + 1}. Set link.delay_bins={frame.delay_bins + missing} or more."
        )
    return SubcarrierSounding(framer)
