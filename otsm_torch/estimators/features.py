"""What a policy sees of the fit. Stored weights depend on each of these numbers and on their order."""

import torch
from torch import Tensor

from otsm_torch._compute import mean_power
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.phase_noise import PhaseNoiseLevel
from otsm_torch.estimators.residual import Misfit, Residual

_RANGE = 6  # The factors below bring each feature to about 1, and none may pass this.


def _log(value: Tensor) -> Tensor:
    return (value.clamp_min(0) + 1e-4).log() / 3 + 1


@torch.no_grad()
def fit_features(fit: Fit, residual: Residual, phase_noise: PhaseNoiseLevel) -> Tensor:
    """[batch, FIT_FEATURES], none of which depends on the scale of the samples."""
    cells, gain, variance = residual.cells, residual.gain, residual.data_variance
    plain = (
        variance,
        torch.full_like(gain, residual.has_data),
        fit.features[:, 1],  # whether the pass before had data too
        fit.front_end.timing.abs() * 3,
        (fit.front_end.timing - fit.start.timing).abs() * 10,
        fit.pilot_filter[:, 0].abs(),
        fit.pilot_filter[:, 1].abs(),
        (fit.pilot_filter - fit.start.pilot_filter).abs().sum(1) * 3,
        fit.cubic.abs() * 10,
        torch.full_like(gain, cells.frame.bits_per_symbol / 4),
    )
    powers = (
        fit.noise_variance,
        gain,
        variance,
        residual.error_power,
        residual.interference,
        mean_power(residual.error[..., cells.pilot : cells.pilot + cells.lags - 1]),
        100 * fit.phase_variance,
        mean_power(fit.tx_dc),
        mean_power(fit.tx_image),
        fit.phase_rad.diff().square().mean(1),
    )
    logs = _log(torch.column_stack([*powers, phase_noise.band_floors[:, 1:], phase_noise.information.reciprocal()]))
    parts = (
        torch.stack(plain, 1),
        logs[:, : len(powers)],
        torch.asinh(phase_noise.band_variances / 3e-4) / 2,
        logs[:, len(powers) :],
    )
    return torch.cat(parts, 1).clamp(-_RANGE, _RANGE)


@torch.no_grad()
def noise_features(fit: Fit, residual: Misfit, noise_variance: Tensor) -> Tensor:
    """[batch, FIT_FEATURES + 4]: those of the latest update, and what it left."""
    excess = (residual.error_power - residual.data_variance * residual.gain) / noise_variance / 3
    powers = _log(torch.stack([noise_variance, residual.error_power, residual.gain], 1))
    return torch.cat([fit.features, powers, excess[:, None]], 1).clamp(-_RANGE, _RANGE)
