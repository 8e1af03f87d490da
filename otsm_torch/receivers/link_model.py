"""The model of the link that the compensating receivers fit to each frame.

With the front end undone and the carrier taken out,

    y[q] = exp(j phase[q]) sum_l h_l[q] v[q - l] + noise,
    v = u + cubic u (|u|^2 - 2),    u = s + image[q] conj(s) + dc[q].

The Tx phase noise is part of `phase`, so the Tx image and DC, which it does not turn alike, wander slowly. The
pilot drives the amplifier far harder than the data do, and so goes through a short filter of its own instead.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import delayed, phasor, power
from otsm_torch.impairments.timing_offset import TimingOffset
from otsm_torch.link.channel import apply_taps
from otsm_torch.receivers.acquisition import FrontEnd, Start
from otsm_torch.receivers.cells import Cells

_INVERSE_RIDGE = 1e-4


@dataclass(frozen=True)
class Fit:
    """The state of the fit for each frame."""

    samples: Tensor  # as received, [batch, time]
    front_end: FrontEnd
    carrier_rad: Tensor
    signal: Tensor  # y, in cell time
    start: Start
    nodes: Tensor  # the taps, [batch, lags, N + 1, NODES]
    phase_rad: Tensor  # [batch, segments]
    phase_variance: Tensor  # of a step from one sample to the next
    tx_dc: Tensor  # [batch, N + 1]
    tx_image: Tensor  # [batch, N + 1]
    cubic: Tensor
    pilot_filter: Tensor
    noise_variance: Tensor
    clues: Tensor  # from the latest update


class LinkModel(nn.Module):
    def __init__(self, cells: Cells) -> None:
        super().__init__()
        self.cells = cells
        self.timing_offset = TimingOffset()

    def undo_front_end(self, samples: Tensor, front_end: FrontEnd) -> Tensor:
        """Samples without the Rx DC, image and timing offset."""
        return self.timing_offset.undo(front_end.unmix(samples), front_end.timing, _INVERSE_RIDGE)

    def signal(self, samples: Tensor, front_end: FrontEnd, carrier_rad: Tensor) -> Tensor:
        cells = self.cells
        return cells.from_samples(self.undo_front_end(samples, front_end)) * self.carrier(carrier_rad).conj()

    def carrier(self, carrier_rad: Tensor) -> Tensor:
        time, rate = self.cells.time, carrier_rad[:, None, None]
        return phasor(rate * time[:, :1]) * phasor(rate * (time[0] - time[0, 0]))

    def turn(self, phase_rad: Tensor) -> Tensor:
        """What takes the tracked phase off the signal."""
        return phasor(self.cells.ramp(-phase_rad))

    def pilots(self, fit: Fit) -> Tensor:
        """The amplifier's answer to each pilot, less its answer to the DC alone, [batch, N + 1, 3]."""
        amplitude = self.cells.frame.pilot_amplitude
        drive = 1 + fit.tx_image + fit.tx_dc / amplitude
        # The slope of a soft limiter is the fourth power of its gain: a compressed pilot keeps its size.
        slope = power(fit.pilot_filter[:, :1].detach()).square().clamp_max(1)
        answer = (amplitude * drive * power(drive).clamp_min(1e-4) ** ((slope - 1) / 2))[..., None]
        return answer * fit.pilot_filter[:, None] - nn.functional.pad(fit.tx_dc[..., None], (0, 2))

    def transmitted(self, fit: Fit, data: Tensor, variance: Tensor) -> Tensor:
        """The mean of v in cell time, for data samples in cell time that are known up to `variance`, [batch]."""
        cells = self.cells
        mixed = torch.addcmul(data + cells.ramp(fit.tx_dc), fit.tx_image[..., None], data.conj())
        bend = power(mixed) + (2 * variance[:, None, None] * cells.is_data - 2)
        return (mixed + fit.cubic[:, None, None] * (mixed * bend) + cells.at_pilots(self.pilots(fit))) * cells.valid

    def predict(self, taps: Tensor, transmitted: Tensor) -> Tensor:
        """Through taps [batch, lags, N + 1, M]."""
        return apply_taps(taps.flatten(2), transmitted.flatten(1)).view_as(transmitted) * self.cells.valid

    def correlate(self, values: Tensor, reference: Tensor, lags: range) -> Tensor:
        """For each lag and cell, the sum of values[q] conj(reference[q - lag]), [batch, lags, N + 1]."""
        flat = reference.conj().resolve_conj().flatten(1)
        return torch.stack([(values * delayed(flat, lag).view_as(values)).sum(-1) for lag in lags], 1)
