"""The smoother that the Tx DC and the Tx image share. Both keep their size, and rotate with the Tx phase noise."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from otsm_torch._compute import phasor
from otsm_torch._compute.walks import smooth_walk
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.fit import Fit

_LEAST_TX_PHASE_VARIANCE = 5e-5  # rad^2 a sample: lets a track follow errors of the taps when the oscillator is clean
_POWER_MARGIN = 0.1  # standard errors added to the measured power. More finds a weak term sooner, and adds noise.
_CONSTANT_VARIANCE = 0.3**2  # A loose prior. It only decides where the channel has been lost.
_DRIFT_RANGE = (1e-3, 2)  # of the power, for each cell: from a constant to values that are all but independent


@dataclass(frozen=True)
class TrackEvidence:
    """What each cell says of a complex track, as a Fisher information J and J times its value, `[..., cells]`."""

    weighted: Tensor
    information: Tensor

    def steady(self, phase_rad: Tensor) -> Tensor:
        """The MAP track c exp(j phase), for a constant c."""
        rotation = phasor(phase_rad)
        return (self._shares * rotation.conj()).sum(-1, keepdim=True) * rotation

    @cached_property
    def _shares(self) -> Tensor:
        return self.weighted / (self.information.sum(-1, keepdim=True) + 1 / _CONSTANT_VARIANCE)

    def less(self, track: Tensor) -> "TrackEvidence":
        return TrackEvidence(self.weighted.addcmul(self.information, track, value=-1), self.information)


def tx_phase_step_variance(fit: Fit, cells: Cells) -> Tensor:
    """The variance of the Tx phase from cell to cell in rad^2, if both oscillators are alike."""
    return cells.size * (fit.phase_variance / 2 + _LEAST_TX_PHASE_VARIANCE)


def smooth_drift(term: TrackEvidence, drift: Tensor, power_factor: Tensor | float = 1.0) -> Tensor:
    """The MAP of a Gauss-Markov track `[..., cells]`: (diag(J + (d/4 + 1/cells) / P) + L / (P d)) x = J x_0 + g.

    d is the `drift` from cell to cell as a share of the power P. P is measured from the correlation between
    neighbouring cells, which their independent errors do not bias, and multiplied by `power_factor`.
    """
    evidence, information = term.weighted, term.information
    pair_information = (information[..., 1:] * information[..., :-1]).sum(-1).clamp_min(1e-12)
    measured_power = (evidence[..., 1:] * evidence[..., :-1].conj()).real.sum(-1) / pair_information
    with_margin = measured_power.clamp_min(0).add(pair_information.rsqrt(), alpha=_POWER_MARGIN)
    prior_power, drift = (with_margin.clamp(1e-6, 1) * power_factor)[..., None], drift.clamp(*_DRIFT_RANGE)[..., None]
    with_prior = information + (drift / 4 + 1 / evidence.shape[-1]) / prior_power
    return smooth_walk(with_prior, evidence, (prior_power * drift).reciprocal())
