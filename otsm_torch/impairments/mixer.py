"""The values of one direct-conversion mixer."""

from dataclasses import dataclass

from torch import Tensor

from otsm_torch._compute import power
from otsm_torch.impairments.iq_imbalance import iq_coefficients


@dataclass(frozen=True)
class MixerValues:
    """One mixer's values, each `[batch]`.

    Attributes:
        iq_gain_db: The gain of the Q branch over the I branch.
        iq_phase_deg: The paper's phi, which is twice the quadrature error.
        dc: The offset, complex, in the units of the samples.
        phase_noise_deg2: The variance of the phase's step, for each sample.
    """

    iq_gain_db: Tensor
    iq_phase_deg: Tensor
    dc: Tensor
    phase_noise_deg2: Tensor

    @property
    def iq(self) -> tuple[Tensor, Tensor]:
        """alpha and beta."""
        return iq_coefficients(self.iq_gain_db, self.iq_phase_deg)

    def undo(self, samples: Tensor) -> Tensor:
        """Samples `[batch, time]` without the DC offset and the imbalance."""
        alpha, beta = (part[:, None] for part in self.iq)
        mixed = samples - self.dc[:, None]
        return (alpha.conj() * mixed - beta * mixed.conj()) / (power(alpha) - power(beta))
