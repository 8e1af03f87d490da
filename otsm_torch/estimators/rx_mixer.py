"""The receiver's DC offset and IQ imbalance: blindly at first, and then from the residual."""

from dataclasses import replace

import torch
from torch import Tensor

from otsm_torch._compute.batched import limited, mean_power, power
from otsm_torch._compute.pinning import pinned
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit, FrontEnd
from otsm_torch.estimators.policy import Controls
from otsm_torch.estimators.residual import Residual

# The Fisher information of the blind estimates in a frame of the default size. It damps the steps while the data are
# unsure: less trusts wrong decisions, and more keeps the blind error for longer.
_BLIND_INFORMATION = 2500.0
_MAX_IMAGE = 0.7  # The mixer's inverse has a pole at 1.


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


@pinned
class RxMixerEstimator(Estimator):
    """Damped Gauss-Newton steps: sum w e / (sum w + J_0) on the DC, sum w e p / (sum w |p|^2 + 4 J_0) on the image.

    The error e and the prediction p are turned back to the mixer's own frame of reference, where the DC stands still.
    J_0 is the information of the blind estimates, which fades as the data become known.
    """

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        back = self.model.carrier(fit.carrier_rad) * residual.derotation.conj()
        error, predicted = residual.error * residual.weight * back, residual.predicted.detach() * back
        damping = _BLIND_INFORMATION * residual.data_variance.sqrt() + 1
        image_step = (error * predicted).sum((1, 2)) / ((power(predicted) * residual.weight).sum((1, 2)) + 4 * damping)
        dc_step = error.sum((1, 2)) / (residual.weight.sum((1, 2)) + damping) * controls.rx_dc_step
        old = fit.front_end
        dc = old.dc + old.scale * (dc_step + old.image * dc_step.conj())
        image = limited(old.image + controls.rx_image_step * image_step, _MAX_IMAGE)
        return replace(fit, front_end=replace(old, dc=dc, image=image)), residual
