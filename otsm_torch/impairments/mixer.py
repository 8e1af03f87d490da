"""The values of one direct-conversion mixer."""

from dataclasses import dataclass

from torch import Tensor

from otsm_torch.impairments.iq_imbalance import iq_coefficients


@dataclass(frozen=True)
class MixerValues:
    """One mixer's parameters, each [batch]."""

    iq_gain_db: Tensor
    iq_phase_deg: Tensor
    dc: Tensor  # complex
    phase_noise_deg2: Tensor

    @property
    def iq(self) -> tuple[Tensor, Tensor]:
        return iq_coefficients(self.iq_gain_db, self.iq_phase_deg)
