"""What can be measured before any data are known."""

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import phasor
from otsm_torch._compute.pinning import pinned
from otsm_torch.estimators.carrier import estimate_carrier, quiet_bins
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.fit import Start, Statistics
from otsm_torch.estimators.noise import pilot_row_noise
from otsm_torch.estimators.pilot_filter import blind_pilot_filter
from otsm_torch.estimators.rx_mixer import blind_front_end
from otsm_torch.estimators.smoothing import taper
from otsm_torch.estimators.timing import ROWS_AFTER, ROWS_BEFORE, TimingSearch
from otsm_torch.impairments.timing_offset import lagrange_taps

# The prior variance of the pilot's phase, in rad^2: a floor, and a share of its squared compression in nepers. An
# amplifier that hardly compresses the pilot will hardly turn it.
_LEAST_ROTATION_VARIANCE, _ROTATION_PER_COMPRESSION = 0.03**2, 0.5


@pinned
class Acquisition(nn.Module):
    """Blind and pilot-based statistics of a frame, and the classical first guess that follows from them.

    Example:
        >>> from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
        >>> from otsm_torch.coding import FrameSource
        >>> samples = FrameSource(FrameFormat(), ChannelModel(), SCENARIOS[3]).draw(16, ebn0_db=25).received
        >>> from otsm_torch.estimators import LinkModel
        >>> acquisition = Acquisition(LinkModel(FrameFormat()).cells)
        >>> round(acquisition.start(acquisition(samples)).timing.median().item(), 1)
        0.3
    """

    def __init__(self, cells: Cells) -> None:
        super().__init__()
        self.cells = cells
        self.echoes = slice(ROWS_BEFORE, ROWS_BEFORE + cells.frame.max_delay + 1)
        self.timing = TimingSearch(cells)

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Statistics:
        """From samples `[batch, time]`."""
        cells = self.cells
        front_end = blind_front_end(samples, cells.to_samples(cells.data_only))
        signal = cells.from_samples(front_end.unmix(samples))
        carrier, spectrum = estimate_carrier(cells, signal)
        signal = signal * phasor(-carrier[:, None, None] * cells.time)
        tone = cells.data_mean(signal)
        signal = (signal - tone[..., None]) * cells.valid
        window = cells.pilot_window(signal, ROWS_BEFORE, ROWS_AFTER)[:, 1:]
        bins = window.shape[1]
        by_doppler = torch.fft.fft(window * taper(bins, window)[:, None], dim=1)
        quiet = by_doppler[:, quiet_bins(bins, window)]
        whole, rest = window.mT @ window.conj() / bins, quiet.mT @ quiet.conj() / quiet.shape[1]
        data = (signal * cells.data_only).flatten(1)
        mask, length = cells.data_only.flatten(), data.shape[1]
        lagged = [
            torch.linalg.vecdot(data[:, : length - k], data[:, k:]) / (mask[: length - k] @ mask[k:]).clamp_min(1)
            for k in range(cells.lags + 2)
        ]
        tones = [torch.linalg.vecdot(tone[:, : cells.count - k], tone[:, k:]) / cells.count for k in range(4)]
        return Statistics(
            front_end,
            carrier,
            (whole - rest) / cells.frame.pilot_amplitude**2,
            rest,
            torch.stack(lagged, 1),
            torch.fft.fftshift(spectrum, 1),
            torch.stack(tones, 1),
            self.timing(whole),
        )

    def start(self, statistics: Statistics) -> Start:
        """The classical first guess."""
        timing, timing_variance = self.timing.posterior(statistics.timing_costs)
        noise = pilot_row_noise(statistics, self.echoes) / lagrange_taps(timing).square().sum(1)
        pilot_filter = blind_pilot_filter(self.cells, statistics, self.echoes, timing, noise)
        compression = pilot_filter[:, 0].real.log().clamp_max(0)
        rotation_variance = _LEAST_ROTATION_VARIANCE + _ROTATION_PER_COMPRESSION * compression**2
        cubic, context = torch.zeros_like(pilot_filter[:, 0]), statistics.timing_costs[:, :0]
        return Start(timing, timing_variance, pilot_filter, rotation_variance, cubic, noise, context)
