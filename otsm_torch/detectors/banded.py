"""Each block of a frame as a banded linear system, and the normal equations of all blocks at once."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from otsm_torch._compute import map_tensors, mean_power, pieces, pinned, power, real_inner, use_kernel
from otsm_torch._compute.antennas import antenna_sum
from otsm_torch._compute.kernels import torch_only
from otsm_torch._compute.lanes import LANES
from otsm_torch._compute.pairs import as_floats
from otsm_torch.detectors import banded_kernels
from otsm_torch.errors import InputError
from otsm_torch.settings import FrameFormat

_FEW_BLOCKS = 16
_DENSE_ENTRIES = 2**24  # at once: 128 MiB in single precision, which holds 86 frames of the default size


@pinned
@dataclass(frozen=True)
class BandedChannel:
    """`taps[b, l, n, d]` carries data sample d of block n to that block's observed row d + l.

    Attributes:
        taps: Complex, `[batch, lags, N, D]`. Calling the channel on data samples gives G s, `[batch, N, D + lags - 1]`.
        antennas: Several make one tall system. Each one's taps follow those of the one before, `[batch, antennas x
            lags, N, D]`, and so do its samples, `[batch, antennas x N, D + lags - 1]`.

    Example:
        >>> channel = BandedChannel(torch.ones(1, 2, 1, 3, dtype=torch.complex64))
        >>> channel(torch.tensor([[[1, 2, 3]]]) + 0j).real
        tensor([[[1., 3., 5., 3.]]])
    """

    taps: Tensor
    antennas: int = field(default=1, kw_only=True)

    @property
    def lags(self) -> int:
        """Of each antenna."""
        return self.taps.shape[1] // self.antennas

    def in_rows(self) -> Self:
        """With each antenna as a frame of its own."""
        if self.antennas == 1:
            return self
        return replace(map_tensors(self, lambda t: t.unflatten(1, (self.antennas, -1)).flatten(0, 1)), antennas=1)

    def over_antennas(self, values: Tensor) -> Tensor:
        """The sum of values `[batch, antennas x N, ...]`."""
        return values if self.antennas == 1 else values.unflatten(1, (self.antennas, -1)).sum(1)

    @staticmethod
    def from_time(taps: Tensor, frame: FrameFormat, start: int) -> "BandedChannel":
        """From taps [batch, lags, time], where the first data sample arrives by the first tap at index `start`."""
        taps, start = _cover(taps, frame, start, taps.shape[1])
        taps = taps[..., start:]
        if torch.compiler.is_exporting():  # A graph has no strides.
            rows = [tap[:, k:].unfold(1, frame.data_rows, frame.delay_bins) for k, tap in enumerate(taps.unbind(1))]
            return BandedChannel(torch.stack([row[:, : frame.sequency_bins] for row in rows], 1))
        batch, lag, step = taps.stride()
        shape = (*taps.shape[:2], frame.sequency_bins, frame.data_rows)
        return BandedChannel(taps.as_strided(shape, (batch, lag + step, frame.delay_bins * step, step)))

    def observed(self, samples: Tensor, frame: FrameFormat, start: int) -> Tensor:
        """The rows of samples [batch, time] that the data reach, [batch, N, D + lags - 1]."""
        samples, start = _cover(samples, frame, start, self.taps.shape[1])
        rows = frame.data_rows + self.taps.shape[1] - 1
        return samples[:, start:].unfold(1, rows, frame.delay_bins)[:, : frame.sequency_bins]

    def __call__(self, data: Tensor) -> Tensor:
        """G s, for data samples [batch, ..., N, D]."""
        lags, taps = self.lags, self._by_antenna(self.taps).movedim(2, 0)
        taps, data = taps.unflatten(1, (self.taps.shape[0], *[1] * (data.ndim - 3))), data[..., None, :, :]
        echoes = (nn.functional.pad(tap * data, (k, lags - 1 - k)) for k, tap in enumerate(taps))
        return sum(echoes, data.new_zeros(())).flatten(-3, -2)

    def _by_antenna(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (self.antennas, -1))

    def adjoint(self, samples: Tensor) -> Tensor:
        """G^H r, [batch, N, D]."""
        shifted = self._by_antenna(samples).unfold(-1, self.taps.shape[-1], 1).movedim(3, 2)
        return (self._by_antenna(self.taps).conj() * shifted).flatten(1, 2).sum(1)

    def response(self, bins: int) -> Tensor:
        """The frequency response in the middle of each block, [batch, antennas x N, bins]."""
        middle = self._by_antenna(self.taps[..., self.taps.shape[-1] // 2]).mT.flatten(1, 2)
        return torch.fft.fft(wrap(middle, bins))

    def strength(self) -> Tensor:
        """The power that each of OFDM's D subcarriers gets, [batch, N, D]."""
        return with_leakage(self.over_antennas(power(self.response(self.taps.shape[-1]))), self.lags)

    def rough_gain(self) -> Tensor:
        """The taps' summed power in the middle of a few blocks, [batch]."""
        _, _, blocks, rows = self.taps.shape
        few = self.taps[:, :, :: -(-blocks // _FEW_BLOCKS), rows // 2]
        return (mean_power(few) * few.shape[1]).clamp_min(1e-30)

    @property
    def observations(self) -> int:
        """How many of a frame's observed rows hold a received sample."""
        _, _, blocks, rows = self.taps.shape
        return self.antennas * blocks * (rows + self.lags - 1)

    def to_data(self, values: Tensor) -> Tensor:
        """From a value for each column of the systems to one for each data sample. For blocks, they are the same."""
        return values

    def from_data(self, data: Tensor) -> Tensor:
        """The way back."""
        return data


def with_leakage(strength: Tensor, lags: int) -> Tensor:
    """Without a cyclic prefix, a null gets some of its neighbours' power. A triangular lag window stands for that."""
    rows = strength.shape[-1]
    window = 1 - 2 * torch.fft.rfftfreq(rows, device=strength.device, dtype=torch.float32) * (rows > 2 * lags)
    return torch.fft.irfft(torch.fft.rfft(strength) * window, rows).clamp_min(1e-20)


def wrap(values: Tensor, size: int) -> Tensor:
    """Overlap and add the last axis onto a circle of `size` entries."""
    return nn.functional.pad(values, (0, -values.shape[-1] % size)).unflatten(-1, (-1, size)).sum(-2)


def _cover(values: Tensor, frame: FrameFormat, start: int, lags: int) -> tuple[Tensor, int]:
    """Pad the time axis with zeros where blocks reach outside it."""
    stop = start + (frame.sequency_bins - 1) * frame.delay_bins + frame.data_rows + lags - 1
    before, after = max(0, -start), max(0, stop - values.shape[-1])
    return nn.functional.pad(values, (before, after)) if before or after else values, start + before


def check_shapes(channel: BandedChannel, samples: Tensor, noise_variance: Tensor) -> None:
    batch, _, blocks, rows = shape = channel.taps.shape
    wanted = batch, channel.antennas * blocks, rows + channel.lags - 1
    if samples.shape != wanted or noise_variance.shape != (batch,):
        raise InputError(
            f"Taps of shape {list(shape)} need samples of shape {list(wanted)} and a "
            f"noise variance of shape [{batch}], not {list(samples.shape)} and {list(noise_variance.shape)}."
        )


def solve_once(channel: BandedChannel, samples: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What `NormalEquations.solve` gives for z, and z^H times that solution, [batch]. It keeps nothing."""
    taps = channel.taps
    if not use_kernel(taps, samples, ridge):
        equations = NormalEquations(channel, samples, ridge)
        solution, diagonal = equations.solve(equations.matched, ridge)
        return solution, diagonal, real_inner(solution, equations.matched)
    solution, diagonal = (torch.empty(taps[:, 0].shape, dtype=kind) for kind in (taps.dtype, ridge.dtype))
    rows = channel.in_rows().taps, samples.reshape(-1, taps.shape[2], samples.shape[2])
    given = banded_kernels.width(channel.lags), *map(as_floats, rows), ridge.contiguous()
    explained = torch.zeros(len(taps), dtype=ridge.dtype)
    banded_kernels.solve_once(len(taps), *given, as_floats(solution), diagonal, explained)
    return solution, diagonal, explained


class NormalEquations:
    """A = G^H G and z = G^H r, built once. `energy` is the diagonal of A, [batch, N, D], and `gain` its mean.

    Both are sums over the antennas.
    """

    def __init__(self, channel: BandedChannel, samples: Tensor, noise_variance: Tensor) -> None:
        """`noise_variance` only helps to choose the path: the kernels cannot pass a gradient to it."""
        self.channel, self._given = channel, (channel, samples, noise_variance)
        check_shapes(channel, samples, noise_variance)
        taps = channel.in_rows().taps
        batch, lags, blocks, rows = taps.shape
        self._compiled = use_kernel(taps, samples, noise_variance)
        if self._compiled:
            gram = torch.empty(batch, -(-blocks // LANES), rows, lags, 2, LANES, dtype=torch.float32)
            matched, energy = (torch.empty(batch, blocks, rows, dtype=kind) for kind in (taps.dtype, torch.float32))
            given = map(as_floats, (taps, samples.reshape(batch, blocks, -1)))
            banded_kernels.build(batch, *given, gram, as_floats(matched), energy)
            self._gram, self.matched, self.energy = (antenna_sum(t, channel.antennas) for t in (gram, matched, energy))
        else:
            # Band k is the sum over l of conj(taps[l, d + k]) taps[l + k, d].
            later = nn.functional.pad(taps.conj(), (0, lags - 1)).unfold(3, rows, 1).movedim(3, 1)
            deeper = nn.functional.pad(taps, (0, 0, 0, 0, 0, lags - 1)).unfold(1, lags, 1).movedim(4, 2)
            self._gram = antenna_sum((later * deeper).sum(2), channel.antennas)
            self.energy = self._gram[:, 0].real
            self.matched = channel.adjoint(samples)
        self.gain = self.energy.mean((1, 2)).clamp_min(1e-30)

    @cached_property
    def _in_torch(self) -> "NormalEquations":
        """For a gradient that enters only later, as that of a detector's own parameter does."""
        with torch_only():
            return NormalEquations(*self._given)

    def _dense(self, frames: Tensor | slice) -> Iterator[tuple[slice, Tensor]]:
        """A few of the frames at a time, and their A as [frames, N, D, D]. An accelerator prefers that to a loop."""
        _, lags, blocks, size = self._gram.shape
        rows = torch.arange(size, device=self._gram.device)
        below = rows[:, None] - rows
        lag, column = below.abs().clamp_max(lags), torch.minimum(rows[:, None], rows)
        bands = nn.functional.pad(self._gram[frames].movedim(1, 2), (0, 0, 0, 1))
        for own in pieces(bands.shape[0], _DENSE_ENTRIES // (blocks * size**2)):
            entries = bands[own][..., lag, column]
            yield own, torch.where(below < 0, entries.conj(), entries)

    def solve(self, right: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """(A + ridge I)^-1 `right`, and the diagonal of that inverse, both [batch, N, D]."""
        if self._compiled and not use_kernel(right, ridge):
            return self._in_torch.solve(right, ridge)
        if self._compiled:
            solution, diagonal, right = torch.empty_like(self.matched), torch.empty_like(self.energy), as_floats(right)
            given = self._gram, ridge.contiguous(), right.contiguous()
            banded_kernels.solve(len(right), *given, as_floats(solution), diagonal)
            return solution, diagonal
        unit, solved = torch.eye(right.shape[-1], dtype=right.dtype, device=right.device), []
        for own, matrix in self._dense(slice(None)):
            # LU, as rounding can leave a nearly singular A without a Cholesky factor.
            sides = torch.cat([right[own, ..., None], unit.expand_as(matrix)], -1)
            both = torch.linalg.solve_ex(matrix + ridge[own, None, None, None] * unit, sides).result
            solved.append(torch.stack([both[..., 0], both[..., 1:].diagonal(0, -2, -1)]))
        solution, diagonal = torch.cat(solved, 1)
        return solution, diagonal.real

    def sweep(self, frames: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        """One Gauss-Seidel sweep for the listed frames, and |r - G start|^2 - |r|^2 for each."""
        if self._compiled and not use_kernel(start):
            return self._in_torch.sweep(frames, start)
        if self._compiled:
            out, cost = torch.empty(start.shape, dtype=start.dtype), torch.empty(len(start), dtype=torch.float32)
            matched, start = as_floats(self.matched), as_floats(start).contiguous()
            banded_kernels.sweep(len(frames), self._gram, matched, frames, start, as_floats(out), cost)
            return out, cost
        swept, costs = [], []
        for own, matrix in self._dense(frames):
            x, z = start[own, ..., None], self.matched[frames[own], ..., None]
            costs.append(real_inner(x, matrix @ x - 2 * z))
            lower = matrix.tril(-1) + matrix.diagonal(0, -2, -1).real.clamp_min(1e-20).diag_embed()
            swept.append(torch.linalg.solve_triangular(lower, z - matrix.triu(1) @ x, upper=False)[..., 0])
        return torch.cat(swept), torch.cat(costs)
