"""A frame cut into N + 1 cells of M samples, each with a pilot in its middle."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from otsm_torch._compute import blend, constant, fused, padded, phasor, power
from otsm_torch.csi import PILOT_FILTER_TAPS
from otsm_torch.errors import InputError
from otsm_torch.settings import FrameFormat, short_name

OUTER_PILOT_LAGS = (-2, -1, 3, 4)  # where the amplifier leaves a little of the pilot, outside its filter
NODES = 4  # Within a cell a tap is a cubic through this many Chebyshev nodes.
NODE_TIMES = tuple(-math.cos(math.pi * (k + 0.5) / NODES) / 2 for k in range(NODES))  # in cells from the pilot


Curve = tuple[Tensor, Tensor]  # a signal in cell time, as the two arguments of `blend`
sampled = fused(2)(blend)


@constant
def _tents(points: int, size: int, device: torch.device) -> Tensor:
    """The weight in each sample of a cell's own points, and of the one before and the one after them."""
    place = (torch.arange(size, device=device, dtype=torch.float32) + 0.5) * (points / size) + 0.5
    return (1 - (place - torch.arange(points + 2, device=device)[:, None]).abs()).clamp_min(0)[None, :, None]


@fused(2)
def _rotated(signal: Tensor, rate: Tensor, time: Tensor) -> Tensor:
    return signal * phasor(rate * time)


@fused(2)
def _centred(signal: Tensor, offset: Tensor, valid: Tensor) -> Tensor:
    return (signal - offset) * valid


@fused(2)
def _mean(values: Tensor, share: Tensor) -> Tensor:
    return (values * share).sum(-1)


@fused(2)
def _mean_power(values: Tensor, share: Tensor) -> Tensor:
    return (power(values) * share).sum(-1)


@fused(1)
def _weighed(nodes: Tensor, weights: Tensor) -> Tensor:
    return (nodes * weights).sum(2)


def check_pilots(frame: FrameFormat) -> None:
    """Refuse a frame whose pilots cannot measure the channel, and name the setting."""
    reach, instead = frame.max_delay, "or use unfolded, pilot or a receiver that is told the CSI"
    if frame.layout != FrameFormat.layout:
        raise InputError(
            f"This receiver needs the embedded impulse, which the layout {short_name(frame.layout)} lacks. "
            f"Set link.layout=embedded, {instead}."
        )
    if not frame.pilot:
        raise InputError("A practical receiver needs the pilot. Set link.pilot=true, or use one that is told the CSI.")
    if not frame.has_pilot:
        instead = instead if frame.sizes.pilot_share else "or use a receiver that is told the CSI"
        raise InputError(
            f"This receiver needs the embedded impulse, which {short_name(frame.waveform)} lacks. "
            f"Set waveform=ofdm or otsm, {instead}."
        )
    least = {
        "guard_rows": (frame.zero_rows, 2 * reach + 1, "to keep the data and the pilot's echoes apart"),
        "prefix": (frame.prefix_samples, reach + 1, "to have a pilot before the first block"),
        "delay_bins": (frame.delay_bins, 2 * reach + 8, "to have data between the pilots"),
        "sequency_bins": (frame.sequency_bins, 8, "to measure the Doppler spectrum"),
    }
    for key, (value, needed, reason) in least.items():
        if value < needed:
            raise InputError(
                f"This receiver needs {key} of at least {needed} here, {reason}, and the frame has {value}. "
                f"Set link.{key}={needed}, {instead}."
            )
    if frame.prefix_samples > frame.zero_rows:
        raise InputError(
            f"This receiver needs a prefix with no data in it, so of at most the {frame.zero_rows} guard rows. "
            f"Set link.prefix={reach + 1}, {instead}."
        )


class Cells(nn.Module):
    """The geometry that the practical receivers share. Signals in cell time are [batch, N + 1, M].

    A cell is M samples with a pilot in the middle, so a frame has N + 1. `spill` adds that many taps on either side
    of the channel's, for the tails of its sinc. Received signals then lie that much later.
    """

    valid: Tensor  # [N + 1, M]: inside the frame
    sending: Tensor  # [N + 1, M]: the same for the transmitter
    is_data: Tensor  # [N + 1, M]: a data sample is sent here
    data_only: Tensor  # [N + 1, M]: data arrive here, and no echo of the pilot
    data_share: Tensor  # [N + 1, M]: the same, over its sum in each cell
    reach: Tensor  # [lags, M]: where each tap brings data to
    time: Tensor  # [N + 1, M]: samples from the middle of the frame
    node_weights: Tensor  # [NODES, M]

    def __init__(self, frame: FrameFormat, spill: int = 0) -> None:
        super().__init__()
        check_pilots(frame)
        reach = frame.max_delay
        self.frame, self.spill = frame, spill
        self.count, self.size, self.pilot = frame.sequency_bins + 1, frame.delay_bins, frame.delay_bins // 2
        self.lags = reach + max(2, 1 + 2 * spill)  # At least one is for the amplifier's linear memory.
        self.origin = self.pilot + reach + 1  # the index of q = 0
        self.pilot_rows = slice(self.pilot, self.pilot + self.lags + PILOT_FILTER_TAPS - 1)
        self.segment = math.gcd(self.size, 8)  # samples that share one value of the phase track
        rows = (np.arange(self.size) - self.pilot) / self.size
        is_data = self.place(torch.ones(1, frame.sequency_bins, frame.data_rows, dtype=torch.float32))[0]
        flat = is_data.flatten()
        # Rows that every tap brings data to. If they are too few to show the data's correlation over the channel's
        # length, then all rows that the data reach, each filled in part.
        data_only, self.data_fill = flat * flat.roll(self.lags - 1), 1.0
        if frame.data_rows <= 2 * self.lags:
            data_only = torch.stack([flat.roll(lag) for lag in range(reach + 1)]).amax(0)
            self.data_fill = frame.data_rows / (frame.data_rows + reach)
        buffers = {
            "valid": self.from_samples(torch.ones(1, frame.samples))[0],
            "sending": self._pad(torch.ones(frame.samples), self.origin - frame.prefix_samples),
            "is_data": is_data,
            "data_only": data_only.view_as(is_data),
            "data_share": data_only.view_as(is_data) / data_only.view_as(is_data).sum(1, keepdim=True).clamp_min(1),
            "reach": torch.stack([is_data[1].roll(lag) for lag in range(self.lags)]),
            "time": (torch.arange(len(flat), dtype=torch.float32) - len(flat) / 2).view_as(is_data),
            "node_weights": torch.tensor((np.vander(rows, NODES) @ np.linalg.inv(np.vander(NODE_TIMES))).T),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.float().contiguous(), persistent=False)

    @staticmethod
    def holds(frame: FrameFormat, spill: int) -> bool:
        """Whether a cell has room for the pilot's echoes with this many taps on either side."""
        return frame.delay_bins >= 2 * (frame.max_delay + 2 * spill + PILOT_FILTER_TAPS)

    def _pad(self, flat: Tensor, before: int) -> Tensor:
        after = self.count * self.size - before - flat.shape[-1]
        return padded(flat, before, after).unflatten(-1, (self.count, self.size))

    def from_samples(self, samples: Tensor) -> Tensor:
        return self._pad(samples, self.origin - self.frame.prefix_samples + self.spill)

    def to_samples(self, cells: Tensor) -> Tensor:
        start = self.origin - self.frame.prefix_samples + self.spill
        return cells.flatten(-2)[..., start : start + self.frame.samples]

    def place(self, data: Tensor) -> Tensor:
        """Data samples [batch, N, D] in cell time, with zeros in the guard rows."""
        return self._pad(nn.functional.pad(data, (0, self.frame.zero_rows)).flatten(1), self.origin)

    def at_pilots(self, values: Tensor) -> Tensor:
        """Put [batch, N + 1, rows] on the rows that start at each pilot."""
        return nn.functional.pad(values, (self.pilot, self.size - self.pilot - values.shape[-1]))

    def data_mean(self, values: Tensor) -> Tensor:
        """The mean of each cell over the rows that hold only data, [batch, N + 1]."""
        return _mean(values, self.data_share)

    def centred(self, signal: Tensor, offset: Tensor) -> Tensor:
        """Less an offset in each cell, [batch, N + 1]."""
        return _centred(signal, offset[..., None], self.valid)

    def data_power(self, values: Tensor) -> Tensor:
        """The mean power over those rows, without the two cells at the frame's ends, [batch]."""
        return _mean_power(values, self.data_share)[:, 1:-1].mean(1)

    def pilot_window(self, signal: Tensor, before: int = 0, after: int = 0) -> Tensor:
        """[batch, N + 1, rows]: from `before` rows before each pilot to `after` rows past its last echo."""
        rows = before + self.frame.max_delay + 1 + after
        if before <= self.pilot <= self.size + before - rows:
            return signal[..., self.pilot - before :][..., :rows]
        flat = nn.functional.pad(signal.flatten(1), (before, rows))
        return flat[:, self.pilot :].unfold(1, rows, self.size)[:, : self.count]

    def rotated(self, signal: Tensor, rate_rad: Tensor) -> Tensor:
        """Times a carrier of so many radians a sample, [batch]."""
        return _rotated(signal, rate_rad[:, None, None], self.time)

    def cubics(self, nodes: Tensor) -> Curve:
        """Through [batch, ..., N + 1, NODES]."""
        return nodes.mT[..., None], self.node_weights[None, :, None]

    def lines(self, track: Tensor) -> Curve:
        """Through a track [batch, points] that is evenly spread over the cells."""
        points = track.shape[1] // self.count
        longer = torch.cat([track[:, :1], track, track[:, -1:]], 1)
        return longer.unfold(1, points + 2, points).mT[..., None], _tents(points, self.size, track.device)

    def from_nodes(self, nodes: Tensor) -> Tensor:
        """[batch, ..., N + 1, NODES] to every sample."""
        return sampled(*self.cubics(nodes))

    def centres(self, nodes: Tensor) -> Tensor:
        """[batch, lags, N + 1, NODES] to the value at each pilot."""
        return _weighed(nodes.mT, self.node_weights[None, None, :, self.pilot, None])

    def ramp(self, track: Tensor) -> Tensor:
        """Linear interpolation, to every sample, of a track [batch, points] that is evenly spread over the frame."""
        return sampled(*self.lines(track))
