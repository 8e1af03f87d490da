"""The SNR at the antenna. At a high SNR most of a fit's error is the hardware's, and has to be told from the noise."""

import torch
from torch import Tensor

from otsm_torch._compute import delayed_rows, power
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.link_model import LinkModel
from otsm_torch.estimators.residual import Residual
from otsm_torch.estimators.tap_evidence import gather_evidence

FITTED_SHARE = 0.05  # of the noise: what the taps and the phase track take up
_STEPS = 30  # of the variance fit. Fewer leave part of the noise with the hardware.
_FIRST_NOISE_SHARE = 0.7
_OUTER_EVIDENCE = 2.0  # times what noise alone gives


@torch.no_grad()
def has_outer_taps(model: LinkModel, fit: Fit, residual: Residual) -> Tensor:
    """Whether the error holds echoes of the data from beyond the model's taps, `[batch]`."""
    evidence = gather_evidence(model, fit, residual.error, residual.weight, residual.data)
    ratio = power(evidence.outer_score) / evidence.outer_information.clamp_min(1e-9)
    return ratio[..., 1:-1].mean((1, 2)) > _OUTER_EVIDENCE


@torch.no_grad()
def antenna_snr_db(model: LinkModel, fit: Fit, residual: Residual) -> Tensor:
    """The data's power over the part of the error that does not depend on the signal, `[batch]`.

    The phase noise that the track misses moves a sample along a circle, so only the error along the radius is used.
    Its variance at each sample is fitted as the noise, plus unknown multiples of what each of these would cause:

    - distortion of the transmitted samples;
    - a Tx phase that changes between the paths' delays;
    - the Tx DC and image, which the Tx phase does not rotate as it does the data.
    """
    cells = model.cells
    unit = residual.predicted.sgn().conj()  # rotates each predicted sample onto the real axis

    def by_tap(sent: Tensor) -> Tensor:
        return residual.taps * delayed_rows(sent[:, None], range(cells.lags)) * unit[:, None]

    echoes = by_tap(model.transmitted(fit, residual.data, residual.data_variance))
    image = fit.tx_image[..., None] * residual.data.conj()
    unrotated = by_tap(model.drive(fit, residual.data) - residual.data + image).sum(1)
    radial = 2 * (residual.error * unit).real.square()
    causes = torch.ones_like(radial), power(echoes).sum(1), echoes.imag.cumsum(1).square().sum(1), unrotated.imag**2
    rows = cells.data_only[1:-1] > 0
    noise = _variance_components(radial[:, 1:-1][:, rows], torch.stack(causes, 1)[:, :, 1:-1][:, :, rows])[:, 0]
    return 10 * ((1 - FITTED_SHARE) * residual.gain / noise).log10()


def _variance_components(squares: Tensor, causes: Tensor) -> Tensor:
    """The mean variance that each cause adds to Gaussian errors, by multiplicative steps up their likelihood.

    From the errors' squares `[batch, samples]` and the causes `[batch, causes, samples]`, to `[batch, causes]`.
    """
    causes = causes / causes.mean(2, keepdim=True).clamp_min(1e-20)
    total = squares.mean(1, keepdim=True).clamp_min(1e-20)
    squares, others = (squares / total)[:, None], causes.shape[1] - 1
    shares = squares.new_tensor([[[_FIRST_NOISE_SHARE, *[(1 - _FIRST_NOISE_SHARE) / others] * others]]])
    for _ in range(_STEPS):
        precision = 1 / (shares @ causes)
        shares = shares * ((squares * precision**2) @ causes.mT) / (precision @ causes.mT).clamp_min(1e-20)
    return shares[:, 0] * total
