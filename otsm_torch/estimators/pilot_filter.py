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
_CEPSTRUM_ERROR, _CEPSTRUM_NOISE_ERROR = (
    0.05,
    0.15,
)  # standard errors: without noise, and for noise as strong as the data
_PRIOR_VARIANCE = 0.15**2  # of each tap of a correction. Larger converges sooner, and follows wrong data.
_MAX_CORRECTION, _MAX_TAP = 0.4, 1.5  # keep the division of the filters stable


def blind_pilot_filter(cells: Cells, statistics: Statistics, echoes: slice, timing: Tensor, noise: Tensor) -> Tensor:
    """The pilot's spectrum over the data's is |P(f)|^2. Its cepstrum gives the minimum-phase P, [batch, 3]."""
    bins, rows = 4 * (cells.lags + 2), slice(echoes.start - 2, echoes.stop + 2)
    window = statistics.pilot_covariance[:, rows, rows]
    pilot = torch.fft.hfft(torch.stack([window.diagonal(-k, 1, 2).sum(1) for k in range(cells.lags + 2)], 1), bins)
    colour = power(lagrange_response(timing, bins))
    total = torch.fft.hfft(statistics.autocorrelation, bins)
    data = torch.maximum(total - _NOISE_SHARE * noise[:, None] * colour, _LEAST_DATA_SHARE * total)
    data = data.clamp_min(1e-4) / cells.data_fill
    level = (pilot.mean(1, keepdim=True) / data.mean(1, keepdim=True)).clamp(0.02, 2)
    fill = _NULL_FILL * data.mean(1, keepdim=True)
    cepstrum = torch.fft.ifft(((pilot.clamp_min(0) + level * fill) / (data + fill)).log())
    error_variance = (_CEPSTRUM_ERROR**2 + (_CEPSTRUM_NOISE_ERROR * noise / data.mean(1)) ** 2)[:, None]
    first = torch.stack([cepstrum[:, 0].real.clamp_max(0).to(cepstrum) / 2, cepstrum[:, 1], cepstrum[:, 2]], 1)
    gain, one, two = (first * power(first) / (power(first) + error_variance)).unbind(1)
    return gain.exp()[:, None] * torch.stack([torch.ones_like(one), one, two + one**2 / 2], 1)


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

        data = regress(copies * evidence.data_information[:, None], evidence.data_score)
        weighted = (evidence.pilot_information @ copies.detach().permute(0, 3, 2, 1)).permute(0, 3, 2, 1)
        pilot = regress(weighted, evidence.pilot_score)
        # Beliefs that are too sure look like a weak channel, so the gain only moves as far as the data are known.
        known = (1 - data_variance).square()
        lead = torch.complex(data[:, 0].real * known * controls.gain_step, data[:, 0].imag * controls.rotation_step)
        taken = torch.cat([lead[:, None], data[:, 1:] * controls.filter_step[:, None]], 1)
        taken, pilot = limited(taken, _MAX_CORRECTION), limited(pilot * known[:, None], _MAX_CORRECTION)
        unit = nn.functional.pad(torch.ones_like(lead[:, None]), (0, PILOT_FILTER_TAPS - 1))
        pilot_filter = divide_filters(((unit + pilot)[:, None] @ _shifted(fit.pilot_filter))[:, 0], unit + taken)
        return limited(pilot_filter, _MAX_TAP), taps + through(taken), evidence.after(through(pilot), through(data))
