"""What can be measured before any data are known."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import constant, delayed, delayed_rows, fused, pinned
from otsm_torch._compute.antennas import antenna_mean, for_each_antenna
from otsm_torch.estimators.carrier import estimate_carrier, noise_bins
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.fit import Start, Statistics
from otsm_torch.estimators.noise import pilot_row_noise
from otsm_torch.estimators.pilot_filter import blind_pilot_filter
from otsm_torch.estimators.rx_mixer import blind_front_end
from otsm_torch.estimators.smoothing import taper
from otsm_torch.estimators.timing import ROWS_AFTER, ROWS_BEFORE, TimingSearch
from otsm_torch.impairments.timing_offset import lagrange_taps

# The prior variance of the pilot's phase, in rad^2: a floor, and a share of its squared compression in nepers. An
# amplifier that hardly compresses the pilot will hardly rotate it.
_LEAST_ROTATION_VARIANCE, _ROTATION_PER_COMPRESSION = 0.03**2, 0.5


@fused(1)
def _autocorrelation(samples: Tensor, mask: Tensor, lags: int) -> Tensor:
    kept = (samples * mask)[:, None]
    return (kept * delayed_rows(kept.conj(), range(lags))).sum(-1)


@constant
def _noise_bin_rows(bins: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Of the tapered DFT's matrix."""
    return torch.fft.fft(taper(bins, device).diag(), dim=0)[noise_bins(bins, device)].to(dtype)


def _covariance(rows: Tensor) -> Tensor:
    """Of `[batch, observations, n]`. Real products of this size are several times faster than complex ones."""
    planes = torch.view_as_real(rows).flatten(2)
    products = torch.view_as_complex((planes.mT @ planes).unflatten(2, (-1, 2)))
    return torch.add(products[:, ::2], products[:, 1::2], alpha=-1j).conj() * (1 / rows.shape[1])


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

    _pairs: Tensor  # of data samples at each lag

    def __init__(self, cells: Cells) -> None:
        super().__init__()
        self.cells = cells
        self.echoes = slice(ROWS_BEFORE, ROWS_BEFORE + cells.frame.max_delay + 1)
        self.timing, mask = TimingSearch(cells), cells.data_only.flatten()
        pairs = torch.stack([mask @ delayed(mask, lag) for lag in range(cells.lags + 2)])
        self.register_buffer("_pairs", pairs.clamp_min(1), persistent=False)

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Statistics:
        """From samples `[batch, time]`."""
        cells = self.cells
        front_end = blind_front_end(samples, cells.to_samples(cells.data_only))
        signal = cells.from_samples(front_end.unmix(samples))
        carrier, spectrum = estimate_carrier(cells, signal)
        signal = cells.rotated(signal, -carrier)
        tone = cells.data_mean(signal)  # the Tx DC through the channel
        signal = cells.centred(signal, tone)
        window = cells.pilot_window(signal, ROWS_BEFORE, ROWS_AFTER)[:, 1:].contiguous()
        covariance = _covariance(window)
        # Data and noise fill all Doppler bins alike, and the pilots only those of the band.
        rest_covariance = _covariance(_noise_bin_rows(window.shape[1], window.dtype, window.device) @ window)
        return Statistics(
            front_end=front_end,
            carrier_rad=carrier,
            pilot_covariance=(covariance - rest_covariance) / cells.frame.pilot_amplitude**2,
            rest_covariance=rest_covariance,
            autocorrelation=_autocorrelation(signal.flatten(1), cells.data_only.flatten(), cells.lags + 2)
            / self._pairs,
            doppler_spectrum=torch.fft.fftshift(spectrum, 1),
            tone=_autocorrelation(tone, torch.ones_like(tone.real[0]), 4) / cells.count,
            timing_costs=self.timing(covariance),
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

    def shared(self, statistics: Statistics, start: Start) -> Start:
        """With one guess of the amplifier for all of a frame's antennas, from those that hear the pilots best.

        Alone, an antenna with little signal takes the pilot to be compressed, and so its noise for a strong channel.
        """
        if (antennas := self.cells.frame.rx_antennas) == 1:
            return start
        heard = statistics.pilot_covariance.diagonal(dim1=1, dim2=2).real[:, self.echoes].sum(1)
        weights = heard.clamp_min(1e-6).square()
        names = "pilot_filter", "rotation_variance", "cubic"
        means = {name: antenna_mean(getattr(start, name), weights, antennas) for name in names}
        return replace(start, **for_each_antenna(means, antennas))
