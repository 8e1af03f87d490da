"""The transmitter's equations in the link model, sample by sample. Signals are in cell time."""

import torch
from torch import Tensor, nn

from otsm_torch._compute import blend, constant, delayed_rows, fused, power
from otsm_torch.csi import PILOT_FILTER_TAPS
from otsm_torch.estimators.cells import OUTER_PILOT_LAGS, Cells
from otsm_torch.estimators.fit import AMPLIFIER_LAGS, KNOTS, Fit

_KNOT_WIDTH = 0.2  # in amplitude: a third of the knots' spacing, so that the steps blend


@fused(2)
def mixed(data: Tensor, image: Tensor, *dc: Tensor) -> Tensor:
    """u = s + image conj(s) + dc."""
    return torch.addcmul(data + blend(*dc), image, data.conj())


@fused(1)
def driven_pilots(image: Tensor, dc: Tensor, gain: Tensor, amplitude: float) -> Tensor:
    """The slope of a soft limiter is the fourth power of its gain: a compressed pilot keeps its size."""
    drive, slope = 1 + image + dc / amplitude, power(gain).square().clamp_max(1)
    return amplitude * drive * ((slope - 1) * drive.abs().clamp_min(1e-2).log()).exp()


def amplified(cells: Cells, fit: Fit, drive: Tensor, variance: Tensor, pilots: Tensor) -> Tensor:
    """The mean of u + cubic u (|u|^2 - 2). The answer to each pilot takes the place of that to the DC alone."""
    places = _pilot_places(cells.size, drive.dtype, drive.device)
    taps = torch.cat([fit.pilot_filter, fit.skirt], 1) if fit.skirt.numel() else fit.pilot_filter
    answers = pilots, (taps @ places[: taps.shape[1]])[:, None], fit.tx_dc[..., None], places[0]
    return _amplified(drive, fit.cubic[:, None, None], variance[:, None, None], cells.is_data, cells.sending, *answers)


@constant
def _pilot_places(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A row for each tap of the pilot's filter and then of its outer taps, with a 1 where that lies in a cell."""
    rows = [(size // 2 + lag) % size for lag in (*range(PILOT_FILTER_TAPS), *OUTER_PILOT_LAGS)]
    return torch.eye(size, dtype=dtype, device="cpu")[rows].to(device)


@fused(2)
def _amplified(u: Tensor, cubic: Tensor, variance: Tensor, is_data: Tensor, sending: Tensor, *pilots: Tensor) -> Tensor:
    pilot, answer, dc, place = pilots
    sent = torch.addcmul(u, cubic, u * (power(u).addcmul(variance, is_data, value=2) - 2))
    return sent.addcmul(pilot, answer).addcmul(dc, place, value=-1) * sending


def shapes(cells: Cells, drive: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The distortion's gains b_j(|u|): a cubic's, and a smooth step at each knot.

    Returns:
        Them, `[batch, 7, time]`, and the linear parts that are still to be taken off them, `[batch, 7, 1]`.
    """
    gains, linear, energy = _shapes(drive, variance[:, None, None], cells.is_data, _knots(drive.device))
    linear = linear.sum(2) / energy.sum(1, keepdim=True).clamp_min(1e-9)
    return gains.flatten(2), nn.functional.pad(linear, (1, 0))[..., None]


@constant
def _knots(device: torch.device) -> Tensor:
    return torch.tensor(KNOTS, dtype=torch.float32, device=device)[None, :, None, None]


@fused(2)
def _shapes(drive: Tensor, variance: Tensor, is_data: Tensor, knots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    level = power(drive)
    steps = (((level.addcmul(variance, is_data, value=0.5) + 1e-6).sqrt()[:, None] - knots) / _KNOT_WIDTH).sigmoid()
    cubic, energy = level.addcmul(variance, is_data, value=2) - 2, level * is_data
    return torch.cat([cubic[:, None], steps], 1), (steps * energy[:, None]).sum(-1), energy.sum(-1)


def with_nonlinear_terms(cells: Cells, sent: Tensor, drive: Tensor, variance: Tensor, bends: Tensor) -> Tensor:
    """`sent` + sum_ij c_ij u[q - i] b_j(|u[q - i]|)."""
    each, linear = shapes(cells, drive.detach(), variance)
    weights = torch.view_as_real(bends).mT.flatten(1, 2)
    gains = torch.baddbmm(weights @ linear, weights, each, beta=-1)
    return _with_nonlinear_terms(sent.flatten(1), drive.flatten(1), gains[:, ::2], gains[:, 1::2]).view_as(sent)


@fused(1)
def _with_nonlinear_terms(sent: Tensor, drive: Tensor, real_gain: Tensor, imag_gain: Tensor) -> Tensor:
    return sent + delayed_rows(torch.complex(real_gain, imag_gain) * drive[:, None], range(AMPLIFIER_LAGS)).sum(1)
