"""The short filter by which the amplifier treats the pilot differently from the data."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed_rows, limited, pinned, power
from otsm_torch.csi import PILOT_FILTER_TAPS, divide_filters
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.fit import Fit, Statistics
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.tap_evidence import TapEvidence
from otsm_torch.impairments.timing_offset import lagrange_response

# The floor that was measured beside the pilots overstates the noise, so only this share of it is taken off the data's
# spectrum, and at least the next share of that spectrum stays.
_NOISE_SHARE, _LEAST_DATA_SHARE = 0.8, 0.2
_NULL_FILL = 0.03  # of the mean level, added to both spectra. More steadies the ratio in a fade, and biases it to flat.
# The cepstrum's standard errors: without noise, and for noise as strong as the data.
_CEPSTRUM_ERROR, _CEPSTRUM_NOISE_ERROR = 0.05, 0.15
_PRIOR_VARIANCE = 0.15**2  # of each tap of a correction. Larger converges sooner, and follows wrong data.
_MAX_CORRECTION, _MAX_TAP = 0.4, 1.5  # keep the division of the filters stable


def lag_sums(covariance: Tensor, lags: int) -> Tensor:
    """The sums of a covariance matrix's first diagonals: an autocorrelation, `[..., lags]`."""
    return torch.stack([covariance.diagonal(-lag, -2, -1).sum(-1) for lag in range(lags)], -1)


def blind_pilot_filter(cells: Cells, statistics: Statistics, echoes: slice, timing: Tensor, noise: Tensor) -> Tensor:
    """The pilot's spectrum over the data's is |P(f)|^2. Its cepstrum gives the minimum-phase P, [batch, 3]."""
    lags, rows = cells.lags + 2, slice(echoes.start - 2, echoes.stop + 2)
    bins, window = 4 * lags, statistics.pilot_covariance[:, rows, rows]
    pilot_spectrum = torch.fft.hfft(lag_sums(window, lags), bins)
    noise_spectrum = _NOISE_SHARE * noise[:, None] * power(lagrange_response(timing, bins))
    with_noise = torch.fft.hfft(statistics.autocorrelation, bins)
    data_spectrum = torch.maximum(with_noise - noise_spectrum, _LEAST_DATA_SHARE * with_noise)
    data_spectrum = data_spectrum.clamp_min(1e-4) / cells.data_fill
    data_power = data_spectrum.mean(1, keepdim=True)

    mean_ratio, fill = (pilot_spectrum.mean(1, keepdim=True) / data_power).clamp(0.02, 2), _NULL_FILL * data_power
    ratio = (pilot_spectrum.clamp_min(0) + mean_ratio * fill) / (data_spectrum + fill)
    cepstrum = torch.fft.ifft(ratio.log())
    causal = torch.stack([cepstrum[:, 0].real.clamp_max(0).to(cepstrum) / 2, cepstrum[:, 1], cepstrum[:, 2]], 1)
    # Each term is shrunk by how far it stands out of its error. The filter is the series of their exponential.
    error_variance = _CEPSTRUM_ERROR**2 + (_CEPSTRUM_NOISE_ERROR * noise[:, None] / data_power) ** 2
    log_gain, first, second = (causal * power(causal) / (power(causal) + error_variance)).unbind(1)
    return log_gain.exp()[:, None] * torch.stack([torch.ones_like(first), first, second + first**2 / 2], 1)


def _shifted(values: Tensor) -> Tensor:
    """[batch, lags, ...] to its delayed copies [batch, 3, lags, ...]."""
    step = values[0, 0].numel()
    copies = delayed_rows(values.reshape(len(values), 1, -1), range(0, PILOT_FILTER_TAPS * step, step))
    return copies.unflatten(2, values.shape[1:])


@pinned
class PilotFilterEstimator(nn.Module):
    """Finds the three-tap filters a and b by which the data's and the pilots' taps differ from the model's.

    Each is (C^H J C + I / P)^-1 C^H g, for the delayed copies C of the taps and a prior variance P. The taps follow
    the data, h (1 + a), and the pilot filter takes up the difference, (1 + b) / (1 + a).
    """

    def forward(
        self, fit: Fit, taps: Tensor, evidence: TapEvidence, data_variance: Tensor, controls: Controls
    ) -> tuple[Tensor, Tensor, TapEvidence]:
        """For taps `[batch, lags, N + 1]`: the new pilot filter, the new taps, and the evidence that is left."""
        copies = _shifted(taps)
        flat = copies.flatten(2)
        prior_precision = torch.eye(PILOT_FILTER_TAPS, device=taps.device, dtype=torch.float32) / _PRIOR_VARIANCE

        def regress(weighted_copies: Tensor, score: Tensor) -> Tensor:
            information = (flat.conj() @ weighted_copies.flatten(2).mT).detach() + prior_precision
            return torch.linalg.solve_ex(information, flat.conj() @ score.flatten(1)[..., None]).result[..., 0]

        def through(filter_taps: Tensor) -> Tensor:
            return (filter_taps[:, None] @ flat).view_as(taps)

        of_data = regress(copies * evidence.data_information[:, None], evidence.data_score)
        by_cell = copies.detach().permute(0, 3, 2, 1)
        of_pilot = regress((evidence.pilot_information @ by_cell).permute(0, 3, 2, 1), evidence.pilot_score)
        # Beliefs that are too sure look like a weak channel, so the gain only moves as far as the data are known.
        known = (1 - data_variance).square()
        gain, rotation = of_data[:, 0].real * known * controls.gain_step, of_data[:, 0].imag * controls.rotation_step
        data_step = torch.cat(
            [torch.complex(gain, rotation)[:, None], of_data[:, 1:] * controls.filter_step[:, None]], 1
        )
        data_step, pilot_step = limited(data_step, _MAX_CORRECTION), limited(of_pilot * known[:, None], _MAX_CORRECTION)
        impulse = nn.functional.pad(torch.ones_like(data_step[:, :1]), (0, PILOT_FILTER_TAPS - 1))
        convolved = ((impulse + pilot_step)[:, None] @ _shifted(fit.pilot_filter))[:, 0]
        pilot_filter = limited(divide_filters(convolved, impulse + data_step), _MAX_TAP)
        return pilot_filter, taps + through(data_step), evidence.after(through(pilot_step), through(of_data))
