"""The classical receiver with its constants trained: the baseline that shows what a network adds to tuning."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import pinned
from otsm_torch.estimators import Controls, Policy, Start
from otsm_torch.estimators.fit import Statistics
from otsm_torch.estimators.policy import CONTROLS
from otsm_torch.estimators.smoothing import FLOOR_SHARE
from otsm_torch.models.unrolled import UnrolledModel


def _log_factors(count: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(count, dtype=torch.float32))


class ConstantPolicy(Policy):
    """One factor on each classical rule, the same for every frame and round. They are stored as logarithms."""

    def __init__(self) -> None:
        super().__init__()
        self.first_guess = _log_factors(3)  # on its variances: of the timing, of the pilot's phase and of the noise
        self.steering = _log_factors(CONTROLS)
        self.doppler = _log_factors(2)  # on a tap's Doppler spectrum, and on the share of the noise floor added to it
        self.noise = _log_factors(1)

    def start(self, statistics: Statistics, classical: Start, rows: slice) -> Start:
        timing, rotation, noise = self.first_guess.exp()
        return replace(
            classical,
            timing_variance=timing * classical.timing_variance,
            rotation_variance=rotation * classical.rotation_variance,
            noise_variance=noise * classical.noise_variance,
        )

    def controls(self, context: Tensor, features: Tensor) -> Controls:
        return Controls(*self.steering.exp()[:, None].expand(-1, len(features)))

    def spectrum(
        self, context: Tensor, features: Tensor, classical: Tensor, periodogram: Tensor, floor: Tensor
    ) -> Tensor:
        paths, noise = self.doppler.exp()
        least = FLOOR_SHARE * floor
        return paths * (classical - least).clamp_min(0) + noise * least

    def noise_variance(self, context: Tensor, features: Tensor, classical: Tensor) -> Tensor:
        return self.noise.exp() * classical


@pinned
class ConstantsModel(UnrolledModel):
    """The 21 constants of `tuned_hwic`. They train on the frames and with the tracker's losses of `MultiTaskModel`.

    Args:
        tracked_frames: The frames of each batch that train the tracker.
        rounds: The rounds that it is unrolled over.
        skipped_rounds: Up to so many rounds run without a gradient before the last.

    Example:
        >>> sum(values.numel() for values in ConstantsModel().parameters())
        21
    """

    combines_antennas = True

    def __init__(self, tracked_frames: int = 16, rounds: int = 2, skipped_rounds: int = 6) -> None:
        super().__init__(tracked_frames, rounds, skipped_rounds)
        self.policy = ConstantPolicy()
