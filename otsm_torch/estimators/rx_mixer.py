"""The receiver's DC offset and IQ imbalance: blindly at first, and then from the residual."""

from dataclasses import replace

import torch
from torch import Tensor

from otsm_torch._compute import fused, limited, phasor, pinned, power
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit, FrontEnd
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual

# The Fisher information of the blind estimates in a frame of the default size. It damps the steps while the data are
# unsure: less trusts wrong decisions, and more keeps the blind error for longer.
_BLIND_INFORMATION = 2500.0
_MAX_IMAGE = 0.7  # The mixer's inverse has a pole at 1.


@fused(1)
def _mean(samples: Tensor, weights: Tensor) -> Tensor:
    return (samples * weights).sum(-1)


@fused(1)
def _moments(samples: Tensor, mean: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    centred = samples - mean
    size = power(centred)
    return (centred * centred * weights).sum(-1), (size * weights).sum(-1), size.sum(-1)


@fused(2)
def mixer_sums(rotation_rad: Tensor, error: Tensor, predicted: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
    """Over each cell: the score and the information of the DC, and those of the image."""
    back = phasor(rotation_rad)
    weighted, sizes = error * weight * back, power(predicted) * weight
    return weighted.sum(-1), weight.sum(-1), (weighted * predicted * back).sum(-1), sizes.sum(-1)


def blind_front_end(samples: Tensor, is_data: Tensor) -> FrontEnd:
    """The Rx DC from the mean, and the image from the pseudo-variance, over the samples where `is_data` is 1.

    Data are proper and have no mean. The pilots are neither, and would bias both on a static channel.
    """
    weights = (is_data / is_data.sum()).to(samples.real.dtype)
    dc = _mean(samples, weights)
    pseudo_variance, variance, energy = _moments(samples, dc[:, None], weights)
    improper = pseudo_variance / variance.clamp_min(1e-20)  # 2 k/(1 + |k|^2)
    image = improper / (1 + (1 - power(improper)).clamp_min(0.1).sqrt())
    scale = ((energy / samples.shape[1]).clamp_min(1e-20) / (1 + power(image))).sqrt()
    return FrontEnd(scale, dc, image, torch.zeros_like(scale))


def stepped_mixer(
    old: FrontEnd, sums: tuple[Tensor, ...], data_variance: Tensor, on_dc: Tensor, on_image: Tensor
) -> FrontEnd:
    """After the steps that `mixer_sums` ask for, times these factors."""
    dc_score, dc_information, image_score, image_information = (each.sum(1) for each in sums)
    damping = _BLIND_INFORMATION * data_variance.sqrt() + 1
    image_step = image_score / (image_information + 4 * damping)
    dc_step = dc_score / (dc_information + damping) * on_dc
    dc = old.dc + old.scale * (dc_step + old.image * dc_step.conj())
    return replace(old, dc=dc, image=limited(old.image + on_image * image_step, _MAX_IMAGE))


@pinned
class RxMixerEstimator(Estimator):
    """Damped Gauss-Newton steps: sum w e / (sum w + J_0) on the DC, sum w e p / (sum w |p|^2 + 4 J_0) on the image.

    The error e and the prediction p are rotated back to the mixer's own frame of reference, where the DC stands still.
    J_0 is the information of the blind estimates, which fades as the data become known.
    """

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        cells = self.model.cells
        rotation = torch.addcmul(cells.ramp(residual.phase_rad), fit.carrier_rad[:, None, None], cells.time)
        sums = mixer_sums(rotation, residual.error, residual.predicted.detach(), residual.weight)
        steps = controls.rx_dc_step, controls.rx_image_step
        return fit.updated(front_end=stepped_mixer(fit.front_end, sums, residual.data_variance, *steps)), residual
