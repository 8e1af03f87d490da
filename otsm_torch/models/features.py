"""The trunk's input: a frame's statistics as real numbers of order 1, the same count for any frame format."""

import torch
from torch import Tensor, nn

from otsm_torch.estimators import Start
from otsm_torch.estimators.fit import Statistics
from otsm_torch.estimators.pilot_filter import lag_sums
from otsm_torch.estimators.timing import TIMING_GRID

_ROWS_AT_START, _ROWS_AT_END = range(-4, 3), range(-2, 4)  # from the pilot's first echo, and from just past its last
_WINDOW = len(_ROWS_AT_START) + len(_ROWS_AT_END)
_LAGS, _DOPPLER_BINS = 6, 16
FEATURES = 2 * _WINDOW**2 + 2 * TIMING_GRID + 6 * _LAGS + 2 * _DOPPLER_BINS + 18


def _hermitian(matrix: Tensor) -> Tensor:
    return (matrix.real.triu() + matrix.imag.tril(-1)).flatten(1)


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).flatten(1)


@torch.no_grad()
def frame_features(statistics: Statistics, classical: Start, echoes: slice) -> Tensor:
    """[batch, FEATURES]. The factors bring each to about 1. Stored weights depend on them and on their order."""
    rows = [echoes.start + k for k in _ROWS_AT_START] + [echoes.stop + k for k in _ROWS_AT_END]
    pilot, rest = (c[:, rows][:, :, rows] for c in (statistics.pilot_covariance, statistics.rest_covariance))
    level = rest.diagonal(dim1=1, dim2=2).real.clamp_min(1e-6)
    coherence = rest / (level[:, :, None] * level[:, None]).sqrt()
    coherence = coherence - torch.diag_embed(coherence.diagonal(dim1=1, dim2=2))  # Its diagonal holds the levels.
    near = slice(echoes.start - 2, echoes.stop + 3)
    around = statistics.pilot_covariance[:, near, near]
    pilot_lags = lag_sums(around, _LAGS)
    data_lags = statistics.autocorrelation[:, :_LAGS]
    data_lags = nn.functional.pad(data_lags, (0, _LAGS - data_lags.shape[1]))
    spectra = torch.fft.hfft(torch.stack([pilot_lags, data_lags], 1), 2 * _LAGS).flatten(1)
    doppler = nn.functional.adaptive_avg_pool1d(statistics.doppler_spectrum[:, None], _DOPPLER_BINS)[:, 0]
    costs = statistics.timing_costs - statistics.timing_costs.amin(1, keepdim=True)
    scalars = (
        3 * classical.timing,
        classical.timing_variance.log() / 2 + 2,
        classical.noise_variance.log() / 2 + 1,
        statistics.tone[:, 1].abs().clamp_min(1e-4).log() / 2 + 2,
    )
    parts = [
        torch.asinh(30 * _hermitian(pilot)),
        3 * _hermitian(coherence) + (level.log() / 2 + 1).diag_embed().flatten(1),
        torch.asinh(10 * costs) - 1,
        4 * (-30 * costs).softmax(1),
        (spectra.clamp_min(0) + 0.02).log() + 1,
        4 * _parts(pilot_lags),
        (doppler + 1e-5).log() / 2 + 1,
        4 * doppler / doppler.sum(1, keepdim=True).clamp_min(1e-12),
        torch.asinh(20 * _parts(statistics.tone)),
        3 * _parts(classical.pilot_filter - classical.pilot_filter.new_tensor([1, 0, 0])),
        torch.stack(scalars, 1),
    ]
    return torch.cat(parts, 1).nan_to_num(0.0).clamp(-8, 8)
