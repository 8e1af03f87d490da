"""What can be measured before any data are known."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import mean_power, phasor, power
from otsm_torch.impairments.timing_offset import lagrange_response, lagrange_taps
from otsm_torch.receivers.cells import Cells
from otsm_torch.receivers.smoothing import taper

MAX_TIMING = 0.48  # At half a sample the interpolator has a null, and cannot be undone.
TIMING_GRID = 17
_BEFORE, _AFTER = 8, 14  # rows of context around the pilot's echoes, for the tails of the inverse interpolator
_QUIET_SHARE = 0.4  # of the Doppler bins, taken to hold no path


@dataclass(frozen=True)
class FrontEnd:
    """The receiver's own hardware: samples = interpolate(scale (y + image conj(y)) + dc). Each is [batch]."""

    scale: Tensor
    dc: Tensor
    image: Tensor
    timing: Tensor

    def unmix(self, samples: Tensor) -> Tensor:
        centred = samples - self.dc[:, None]
        gain = 1 / (self.scale * (1 - power(self.image)))
        return (centred - self.image[:, None] * centred.conj()) * gain[:, None].to(samples.dtype)


@dataclass(frozen=True)
class Statistics:
    """Of a frame without its Rx DC and image, at unit power. Windows are rows around the pilot."""

    front_end: FrontEnd
    carrier_rad: Tensor  # the middle of the Doppler band, per sample
    pilot_covariance: Tensor  # [batch, window, window], of what changes slowly, for a pilot of unit energy
    rest_covariance: Tensor  # the same of data and noise
    autocorrelation: Tensor  # [batch, lags], of the data rows
    doppler_spectrum: Tensor  # [batch, N], of the pilots, with the band in the middle
    tone: Tensor  # [batch, 4]: the power and first correlations of each cell's mean, which is the Tx DC
    timing_costs: Tensor  # [batch, TIMING_GRID]


@dataclass(frozen=True)
class Start:
    """The first guess that tracking starts from. Each is [batch] unless stated."""

    timing: Tensor
    timing_variance: Tensor
    pilot_filter: Tensor  # [batch, 3]: what the amplifier does to the pilot, over what it does to the data
    rotation_variance: Tensor  # of the first tap's phase
    cubic: Tensor  # the amplifier's third-order term at unit power
    noise_variance: Tensor
    context: Tensor  # [batch, any]: whatever else the policy wants to keep


def blind_front_end(samples: Tensor, is_data: Tensor) -> FrontEnd:
    """The Rx DC from the mean, and the image from the pseudo-variance, over the samples where `is_data` is 1.

    Data are proper and have no mean. The pilots are neither, and would bias both on a static channel.
    """
    weights = (is_data / is_data.sum()).to(samples.dtype)
    dc = samples @ weights
    centred = samples - dc[:, None]
    improper = (centred * centred) @ weights / (power(centred) @ weights.real).clamp_min(1e-20)  # 2 k/(1 + |k|^2)
    image = improper / (1 + (1 - power(improper)).clamp_min(0.1).sqrt())
    scale = (mean_power(centred).clamp_min(1e-20) / (1 + power(image))).sqrt()
    return FrontEnd(scale, dc, image, torch.zeros_like(scale))


def timing_grid() -> Tensor:
    return torch.linspace(-MAX_TIMING, MAX_TIMING, TIMING_GRID)


def pilot_window(cells: Cells, signal: Tensor, before: int, after: int) -> Tensor:
    """[batch, N + 1, rows]: from `before` rows before each pilot to `after` rows past its last echo."""
    rows = before + cells.frame.max_delay + 1 + after
    flat = nn.functional.pad(signal.flatten(1), (before, rows))
    return flat[:, cells.pilot :].unfold(1, rows, cells.size)[:, : cells.count]


def find_band(echoes: Tensor) -> tuple[Tensor, Tensor]:
    """From pilot echoes [batch, N, rows]: the Doppler spectrum, and the bin opposite its quietest stretch."""
    bins = echoes.shape[1]
    spectrum = power(torch.fft.fft(echoes * taper(bins, echoes)[:, None], dim=1)).mean(2)
    distance = torch.fft.fftfreq(bins, device=echoes.device).abs()
    far = (distance - (0.5 - _QUIET_SHARE / 2)).clamp_min(0) + 0.02 * distance**2
    leak = torch.fft.irfft(torch.fft.rfft(spectrum) * torch.fft.rfft(far), bins)
    return spectrum, leak.argmin(1)


def quiet_bins(bins: int, like: Tensor) -> Tensor:
    """Which Doppler bins lie furthest from the band, once its middle is at bin 0."""
    return torch.fft.fftfreq(bins, device=like.device).abs() > 0.5 - _QUIET_SHARE / 2


class Acquisition(nn.Module):
    """Blind and pilot-based statistics, and the classical estimates that follow from them."""

    grid: Tensor
    inverses: Tensor

    def __init__(self, cells: Cells) -> None:
        super().__init__()
        self.cells = cells
        self.echoes = slice(_BEFORE, _BEFORE + cells.frame.max_delay + 1)
        grid = timing_grid()
        impulse = torch.fft.ifft(1 / lagrange_response(grid, 512)).real
        # The amplifier's memory reaches two rows past the last echo, so the rows after those are the first free ones.
        start, stop = self.echoes.start, self.echoes.stop
        rows = torch.tensor([*range(start, stop), start - 2, start - 1, stop + 2, stop + 3])
        inverses = impulse[:, rows[:, None] - torch.arange(stop + _AFTER)]
        self.register_buffer("grid", grid, persistent=False)
        self.register_buffer("inverses", inverses, persistent=False)

    def centre(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        """The Doppler band's middle in radians a sample, and the pilots' spectrum with that middle at bin 0."""
        cells, bins = self.cells, self.cells.count - 1
        spectrum, middle = find_band(pilot_window(cells, signal, 0, 0)[:, 1:])
        centred = spectrum.gather(1, (torch.arange(bins, device=signal.device) + middle[:, None]) % bins)
        return torch.fft.fftfreq(bins, device=signal.device)[middle] * (2 * torch.pi / cells.size), centred

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Statistics:
        cells = self.cells
        front_end = blind_front_end(samples, cells.to_samples(cells.data_only))
        signal = cells.from_samples(front_end.unmix(samples))
        carrier, spectrum = self.centre(signal)
        signal = signal * phasor(-carrier[:, None, None] * cells.time)
        tone = cells.data_mean(signal)
        signal = (signal - tone[..., None]) * cells.valid
        window = pilot_window(cells, signal, _BEFORE, _AFTER)[:, 1:]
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
            self._timing_costs(whole),
        )

    def _timing_costs(self, covariance: Tensor) -> Tensor:
        """With the right offset undone, the rows beside the pilot's echoes say nothing about them. The cost is
        their mutual information."""
        half = torch.einsum("gia,nabp->gnipb", self.inverses, torch.view_as_real(covariance))
        mixed = (half.flatten(1, 3) @ self.inverses.mT).unflatten(1, half.shape[1:4]).transpose(0, 1)
        mixed = torch.view_as_complex(mixed.mT.contiguous())
        mixed = mixed + 1e-4 * torch.eye(mixed.shape[-1], device=mixed.device)
        alone, given_echoes = (
            torch.linalg.cholesky_ex(part).L.diagonal(dim1=-2, dim2=-1)[..., -4:].real.clamp_min(1e-6)
            for part in (mixed[..., -4:, -4:], mixed)
        )
        return 2 * (alone / given_echoes).log().sum(-1)

    def noise_variance(self, statistics: Statistics) -> Tensor:
        """What the pilot's rows hold outside the Doppler band. It includes the skirts of the phase noise."""
        rows = statistics.rest_covariance.diagonal(dim1=1, dim2=2).real[:, self.echoes]
        return rows[:, : max(1, rows.shape[1] - 1)].mean(1).clamp_min(1e-6)

    def start(self, statistics: Statistics) -> Start:
        """The classical first guess."""
        costs = statistics.timing_costs
        likelihood = (-0.5 * (self.cells.count - 1) * costs).softmax(1)
        timing = likelihood @ self.grid
        spread = (likelihood * (self.grid - timing[:, None]) ** 2).sum(1) + 0.03**2
        noise = self.noise_variance(statistics) / lagrange_taps(timing).square().sum(1)
        pilot_filter = self._pilot_filter(statistics, timing, noise)
        # An amplifier that hardly compresses the pilot will hardly turn it.
        rotation = 0.03**2 + 0.5 * pilot_filter[:, 0].real.log().clamp_max(0) ** 2
        return Start(timing, spread, pilot_filter, rotation, torch.zeros_like(pilot_filter[:, 0]), noise, costs[:, :0])

    def _pilot_filter(self, statistics: Statistics, timing: Tensor, noise: Tensor) -> Tensor:
        """The pilot's spectrum over the data's is |P(f)|^2. Its cepstrum gives the minimum-phase P."""
        cells, bins = self.cells, 4 * (self.cells.lags + 2)
        rows = slice(self.echoes.start - 2, self.echoes.stop + 2)
        window = statistics.pilot_covariance[:, rows, rows]
        pilot = torch.stack([window.diagonal(-k, 1, 2).sum(1) for k in range(cells.lags + 2)], 1)
        pilot = torch.fft.hfft(pilot, bins)
        colour = power(lagrange_response(timing, bins))
        # The floor that was measured beside the pilots overstates the noise, so it cannot all be taken off.
        total = torch.fft.hfft(statistics.autocorrelation, bins)
        data = torch.maximum(total - 0.8 * noise[:, None] * colour, 0.2 * total).clamp_min(1e-4) / cells.data_fill
        level = (pilot.mean(1, keepdim=True) / data.mean(1, keepdim=True)).clamp(0.02, 2)
        cushion = 0.03 * data.mean(1, keepdim=True)
        ratio = (pilot.clamp_min(0) + level * cushion) / (data + cushion)
        cepstrum = torch.fft.ifft(ratio.log())
        doubt = (0.05**2 + (0.15 * noise / data.mean(1)) ** 2)[:, None]
        first = torch.stack([cepstrum[:, 0].real.clamp_max(0).to(cepstrum) / 2, cepstrum[:, 1], cepstrum[:, 2]], 1)
        gain, one, two = (first * power(first) / (power(first) + doubt)).unbind(1)
        return gain.exp()[:, None] * torch.stack([torch.ones_like(one), one, two + one**2 / 2], 1)
