"""What the residual says about the taps in each cell."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed_rows, fused, power
from otsm_torch._compute.filtering import windows
from otsm_torch._compute.hermitian import solve_loaded, toeplitz_gram
from otsm_torch.csi import PILOT_FILTER_TAPS
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.link_model import LinkModel

OUTER_LAGS = 2  # on either side of the channel, where only a timing error puts energy


@dataclass(frozen=True)
class TapEvidence:
    """Normal equations for a change of the taps in each cell, from the pilot and from the data apart."""

    pilot_score: Tensor  # [batch, lags, N + 1]
    pilot_information: Tensor  # [batch, N + 1, lags, lags]
    data_score: Tensor  # [batch, lags, N + 1]
    data_information: Tensor  # [batch, lags, N + 1]: the data's delayed copies are close to orthogonal
    outer_score: Tensor  # [batch, 2 OUTER_LAGS, N + 1]: as `data_score`, for the lags around the channel
    outer_information: Tensor

    def observe(
        self, taps: Tensor, data_factor: Tensor | None = None, step: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The least-squares taps of each cell, [batch, lags, N + 1], and their error variances.

        `data_factor` scales the data's share of the evidence, and `step` the change. Each is [batch].
        """
        one = torch.ones_like(taps.real[:, :1, :1])
        data_factor = one if data_factor is None else data_factor[:, None, None]
        step = one if step is None else step[:, None, None]
        with torch.no_grad():
            ridge = 1e-3 * self.pilot_information.diagonal(dim1=-2, dim2=-1).real.mean(-1)[:, None] + 1e-6
            loading = torch.addcmul(ridge, data_factor, self.data_information)
        score = torch.addcmul(self.pilot_score, data_factor, self.data_score)
        change, variance = (each.mT for each in solve_loaded(self.pilot_information, loading.mT, score.mT))
        variance = variance.clamp_min(1e-9)
        if data_factor.requires_grad:  # the first-order effect of `data_factor` on the inverse, for its gradient
            shrink = 1 - (data_factor - data_factor.detach()) * self.data_information * variance
            change, variance = change * shrink, variance * shrink
        return taps + step * change, variance

    def after(self, pilot_change: Tensor, data_change: Tensor) -> "TapEvidence":
        """What is left once the taps that the pilots and the data see have changed by this much."""
        explained = (self.pilot_information * pilot_change.mT[..., None, :]).sum(-1).mT
        data_score = self.data_score.addcmul(self.data_information, data_change, value=-1)
        return replace(self, pilot_score=self.pilot_score - explained, data_score=data_score)


@fused(1)
def _pilot_score(sent: Tensor, error: Tensor, weight: Tensor) -> Tensor:
    """For `[batch, rows, N + 1]`. The pilot and the DC around it, `sent`, start lags - 1 rows earlier."""
    return (windows(sent, error.shape[1]).conj() * (error * weight)[:, None]).sum(2)


@fused(2)
def _data_sums(error: Tensor, weight: Tensor, data: Tensor, lags: range) -> tuple[Tensor, Tensor]:
    """Each lag has an information of its own: the outer ones carry data into the guard rows, where w is high."""
    score = (error * weight)[:, None] * delayed_rows(data.conj()[:, None], lags)
    return score.sum(-1), (weight[:, None] * delayed_rows(power(data)[:, None], lags)).sum(-1)


def gather_evidence(model: LinkModel, fit: Fit, error: Tensor, weight: Tensor, data: Tensor | None) -> TapEvidence:
    """Correlate the weighted error with the pilots, and with the data samples in cell time if there are any."""
    cells, dc = model.cells, fit.tx_dc[:, None]
    pilots = model.driven_pilots(fit).mT * fit.pilot_filter[..., None]
    over_dc = pilots - nn.functional.pad(dc, (0, 0, 0, PILOT_FILTER_TAPS - 1))  # The first tap already holds the DC.
    sent = nn.functional.pad(over_dc, (0, 0, cells.lags - 1, cells.lags - 1)) + dc
    pilot_error, pilot_weight = (each[..., cells.pilot_rows].mT.contiguous() for each in (error, weight))
    pilot_score, gram = _pilot_score(sent, pilot_error, pilot_weight), toeplitz_gram(sent.mT, pilot_weight.mT)
    if data is None:
        zeros = torch.zeros_like(pilot_score)
        return TapEvidence(pilot_score, gram, zeros, zeros.real, zeros[:, :0], zeros.real[:, :0])
    sums = _data_sums(error, weight, data, range(-OUTER_LAGS, cells.lags + OUTER_LAGS))
    score, information = (each[:, OUTER_LAGS:-OUTER_LAGS] for each in sums)
    outer_score, outer_information = (torch.cat([each[:, :OUTER_LAGS], each[:, -OUTER_LAGS:]], 1) for each in sums)
    return TapEvidence(pilot_score, gram, score, information, outer_score, outer_information)
