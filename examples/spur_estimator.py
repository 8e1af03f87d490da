"""An impairment that the link model lacks, and its estimator, in one file: a spur in the receiver.

python evaluate.py --config-dir examples/conf experiment=spur
"""

import torch
from torch import Tensor

from otsm_torch import FrameFormat
from otsm_torch.estimators import Controls, Estimator, Fit, Residual
from otsm_torch.link import FrameRandom
from otsm_torch.receivers import HwicReceiver

SPUR_CYCLES_A_SAMPLE = 0.21


def tone(like: Tensor) -> Tensor:
    return torch.exp(2j * torch.pi * SPUR_CYCLES_A_SAMPLE * torch.arange(like.shape[-1], device=like.device))


class Spur(torch.nn.Module):
    """A stage: a clock's harmonic, with an amplitude and a phase of its own in each frame."""

    def draw(self, random: FrameRandom) -> dict[str, Tensor]:
        return {"amplitude": 0.5 + random.uniform("amplitude", 1), "cycles": random.uniform("cycles", 1)}

    def forward(self, samples: Tensor, amplitude: Tensor, cycles: Tensor) -> Tensor:
        return samples + amplitude * torch.exp(2j * torch.pi * cycles) * tone(samples)


class SpurEstimator(Estimator):
    """The spur's complex amplitude: by correlation at first, then by Gauss-Newton steps on the residual."""

    def initial(self, samples: Tensor) -> dict[str, Tensor]:
        return {"spur": (samples * tone(samples).conj()).mean(1, keepdim=True)}

    def undo(self, values: dict[str, Tensor], samples: Tensor) -> Tensor:
        return samples - values["spur"] * tone(samples)

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        trial = fit.updated(spur=fit.values["spur"] + 1)
        slope = (self.model.signal(trial) - fit.signal) * residual.derotation
        score = -(residual.weight * residual.error * slope.conj()).sum((1, 2))
        information = (residual.weight * slope.abs().square()).sum((1, 2))
        spur = fit.values["spur"] + (score / information)[:, None]
        return fit.updated(spur=spur), residual

    def report(self, values: dict[str, Tensor], peak: Tensor) -> dict[str, Tensor]:
        return {"rx0_amplitude": values["spur"][:, 0].abs() * peak}


class SpurReceiver(HwicReceiver):
    def __init__(self, frame: FrameFormat) -> None:
        super().__init__(frame, estimators=[SpurEstimator])
