"""What the residual says about the taps in each cell, and about the fixed filters that all cells share."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import delayed, limited, power
from otsm_torch.impairments.timing_offset import lagrange_response
from otsm_torch.receivers.acquisition import MAX_TIMING
from otsm_torch.receivers.cells import PILOT_FILTER_TAPS
from otsm_torch.receivers.estimates import divide_filters
from otsm_torch.receivers.link_model import Fit, LinkModel
from otsm_torch.receivers.policy import Controls

_OUTER = 2  # lags on either side of the channel, where only a timing error puts energy
_FILTER_VARIANCE = 0.15**2  # of each tap of a correction to the pilot filter
_MAX_TIMING_STEP = 0.08


@dataclass(frozen=True)
class TapEvidence:
    """Normal equations for a change of the taps in each cell, from the pilot and from the data apart."""

    pilot_pull: Tensor  # [batch, lags, N + 1]
    pilot_gram: Tensor  # [batch, N + 1, lags, lags]
    data_pull: Tensor  # [batch, lags, N + 1]
    data_weight: Tensor  # [batch, 1, N + 1]: the data's delayed copies are close to orthogonal
    outer_pull: Tensor  # [batch, 2 _OUTER, N + 1]: as `data_pull`, for the lags around the channel

    def observe(self, taps: Tensor, trust: Tensor | None = None, step: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The least-squares taps of each cell, [batch, lags, N + 1], and their error variances."""
        trust, step = (torch.ones_like(taps.real[:, :1, :1]) if f is None else f[:, None, None] for f in (trust, step))
        with torch.no_grad():
            gram = self.pilot_gram.clone()
            diagonal = gram.diagonal(dim1=-2, dim2=-1)
            diagonal += (trust * self.data_weight).mT + 1e-3 * diagonal.real.mean(-1, keepdim=True) + 1e-6
            inverse = torch.linalg.inv_ex(gram).inverse
        change = (inverse * (self.pilot_pull + trust * self.data_pull).mT[..., None, :]).sum(-1).mT
        variance = inverse.diagonal(dim1=-2, dim2=-1).real.mT.clamp_min(1e-9)
        if trust.requires_grad:  # the first-order effect of `trust` on the inverse, for its gradient
            shrink = 1 - (trust - trust.detach()) * self.data_weight * variance
            change, variance = change * shrink, variance * shrink
        return taps + step * change, variance

    def after(self, pilot_change: Tensor, data_change: Tensor) -> "TapEvidence":
        """What is left once the taps that the pilots and the data see have changed by this much."""
        explained = (self.pilot_gram * pilot_change.mT[..., None, :]).sum(-1).mT
        data_pull = self.data_pull - self.data_weight * data_change
        return replace(self, pilot_pull=self.pilot_pull - explained, data_pull=data_pull)


def gather_evidence(model: LinkModel, fit: Fit, error: Tensor, weight: Tensor, data: Tensor | None) -> TapEvidence:
    """Correlate the weighted error with the pilots, and with the data samples in cell time if there are any."""
    cells = model.cells
    weighted = error * weight
    pilots = nn.functional.pad(model.pilots(fit), (cells.lags - 1, cells.lags - 1))
    if data is not None or fit.nodes.any():
        pilots = pilots + fit.tx_dc[..., None]
    copies = pilots.unfold(-1, cells.lags, 1).flip(-1)  # [batch, N + 1, rows, lags]
    pilot_pull = (copies.conj() * weighted[..., cells.pilot_rows, None]).sum(-2).mT
    with torch.no_grad():
        gram = (copies * weight[..., cells.pilot_rows, None]).mH @ copies
    if data is None:
        zeros = torch.zeros_like(pilot_pull)
        return TapEvidence(pilot_pull, gram, zeros, zeros.real[:, :1], zeros[:, :0])
    pulls = model.correlate(weighted, data, range(-_OUTER, cells.lags + _OUTER))
    data_weight = (delayed(power(data).flatten(1), cells.lags // 2).view_as(weight) * weight).sum(-1)[:, None]
    outer = torch.cat([pulls[:, :_OUTER], pulls[:, -_OUTER:]], 1)
    return TapEvidence(pilot_pull, gram, pulls[:, _OUTER:-_OUTER], data_weight, outer)


def _shifted(values: Tensor) -> Tensor:
    """[batch, lags, ...] to its delayed copies [batch, 3, lags, ...]."""
    return torch.stack([delayed(values.movedim(1, -1), k).movedim(-1, 1) for k in range(PILOT_FILTER_TAPS)], 1)


def refit_filters(
    fit: Fit, taps: Tensor, evidence: TapEvidence, variance: Tensor, controls: Controls
) -> tuple[Fit, Tensor, TapEvidence]:
    """Find the short filters by which the data's taps and the pilots' taps differ from the model's.

    The taps follow the data, and the pilot filter takes up the difference.
    """
    copies = _shifted(taps)
    flat = copies.flatten(2)
    ridge = torch.eye(PILOT_FILTER_TAPS, device=taps.device) / _FILTER_VARIANCE

    def regress(weighted_copies: Tensor, pull: Tensor) -> Tensor:
        gram = (flat.conj() @ weighted_copies.flatten(2).mT).detach() + ridge
        return torch.linalg.solve_ex(gram, flat.conj() @ pull.flatten(1)[..., None]).result[..., 0]

    def through(filter_taps: Tensor) -> Tensor:
        return (filter_taps[:, None] @ flat).view_as(taps)

    data = regress(copies * evidence.data_weight[:, None], evidence.data_pull)
    pilot = regress(
        (evidence.pilot_gram @ copies.detach().permute(0, 3, 2, 1)).permute(0, 3, 2, 1), evidence.pilot_pull
    )
    # Beliefs that are too sure look like a weak channel, so the gain is only trusted as far as the data are known.
    sure = (1 - variance).square()
    lead = torch.complex(data[:, 0].real * sure * controls.gain_step, data[:, 0].imag * controls.rotation_step)
    taken = torch.cat([lead[:, None], data[:, 1:] * controls.filter_step[:, None]], 1)
    taken, pilot = limited(taken, 0.4), limited(pilot * sure[:, None], 0.4)
    unit = nn.functional.pad(torch.ones_like(lead[:, None]), (0, PILOT_FILTER_TAPS - 1))
    pilot_filter = divide_filters(((unit + pilot)[:, None] @ _shifted(fit.pilot_filter))[:, 0], unit + taken)
    return (
        replace(fit, pilot_filter=limited(pilot_filter, 1.5)),
        taps + through(taken),
        evidence.after(through(pilot), through(data)),
    )


def refit_timing(
    fit: Fit, taps: Tensor, observed: Tensor, evidence: TapEvidence, controls: Controls
) -> tuple[Tensor, Tensor]:
    """A timing error spreads the taps past the channel's ends. Returns the new offset and the taps that go with it."""
    timing, lags = fit.front_end.timing, taps.shape[1]
    with torch.no_grad():
        bins, nudge = 8 * lags, 0.01
        later, earlier = lagrange_response(timing + nudge, bins), lagrange_response(timing - nudge, bins)
        slope = torch.fft.ifft((later - earlier) / (nudge * (later + earlier)))
        places = torch.arange(-_OUTER, lags + _OUTER, device=taps.device)[:, None] - torch.arange(
            lags, device=taps.device
        )
        spread = slope[:, places] @ taps
        outer = torch.cat([spread[:, :_OUTER], spread[:, -_OUTER:]], 1)
    prior = 1 / fit.start.timing_variance.detach()
    pull = 2 * (outer.conj() * evidence.outer_pull).real.sum((1, 2)) - prior * (timing - fit.start.timing)
    step = controls.timing_step * pull / (2 * (power(outer) * evidence.data_weight).sum((1, 2)) + prior)
    updated = (timing + step.clamp(-_MAX_TIMING_STEP, _MAX_TIMING_STEP)).clamp(-MAX_TIMING, MAX_TIMING)
    return updated, observed - (updated - timing)[:, None, None] * spread[:, _OUTER:-_OUTER]
