"""From a fit to the impairments in physical units, each with its standard error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute import power
from otsm_torch._compute.antennas import by_antenna, of_antenna
from otsm_torch.csi import Estimates
from otsm_torch.estimators import Fit
from otsm_torch.estimators.carrier import mean_shift
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.snr import FITTED_SHARE
from otsm_torch.estimators.standard_errors import antenna_snr_error_db, error_terms, moved, standard_errors
from otsm_torch.impairments.iq_imbalance import iq_from_image
from otsm_torch.receivers.tracker import Tracker

_SNR_SCATTER_DB = 0.7  # of `antenna_snr_db`. Where it is this near the SINR, that is the steadier measure of the noise.


@dataclass(frozen=True)
class Analysis:
    """What a compensating receiver has learned about a batch of frames.

    With several antennas, all but the symbols and the decisions have that axis after the batch.

    Attributes:
        estimates: The impairments, in physical units.
        measured: The same before any learned head. Its CFO is the whole shift, the mean Doppler included.
        compensated: The samples without Rx DC, image, timing offset, carrier and tracked phase, `[batch, time]`.
        phase_rad: The tracked phase, `[batch, time]`. What changes as slowly as the channel stays in the taps.
        symbols: Equalised, `[batch, N, D]`.
        decisions: The symbols that the receiver believes were sent, `[batch, N, D]`.
        others: What further estimators report, by name, each `[batch]`.
        standard_errors: Of the `estimates`. About 95 % of the errors lie within 1.96 of them.
        sinr_db: The data's power over the noise and all that the fit leaves of the hardware's effects, `[batch]`.
    """

    estimates: Estimates
    measured: Estimates
    compensated: Tensor
    phase_rad: Tensor
    symbols: Tensor
    decisions: Tensor
    others: dict[str, Tensor] = field(default_factory=dict)
    standard_errors: Estimates | None = None
    sinr_db: Tensor | None = None

    @staticmethod
    def of_rows(antennas: int, symbols: Tensor, decisions: Tensor, **others: Any) -> "Analysis":
        """From the other fields with a row for each antenna."""
        return Analysis(symbols=symbols, decisions=decisions, **by_antenna(others, antennas))

    def at(self, antenna: int, antennas: int) -> "Analysis":
        """That of one of them."""
        others = {name: value for name, value in vars(self).items() if name not in ("symbols", "decisions")}
        return replace(self, **of_antenna(others, antenna, antennas))


def _gain(cells: Cells, fit: Fit) -> Tensor:
    return power(cells.centres(fit.nodes)).sum(1).mean(1).clamp_min(1e-9)


@torch.no_grad()
def measure(cells: Cells, fit: Fit) -> Estimates:
    """What the fit itself says. The Rx DC is in the units of `fit.samples`, and `snr_db` is the SINR."""
    front_end, pilot = fit.front_end, fit.pilot_filter[:, 0]
    return Estimates(
        *iq_from_image(front_end.image),
        front_end.dc.real,
        front_end.dc.imag,
        front_end.timing,
        -mean_shift(cells, fit)[0] * (cells.frame.sample_rate_hz / (2 * math.pi)),
        fit.phase_variance * math.degrees(1) ** 2,
        power(fit.tx_dc).mean(1).sqrt(),
        power(fit.tx_image).mean(1).sqrt(),
        -20 * pilot.abs().clamp_min(1e-3).log10(),
        torch.rad2deg(pilot.angle()),
        10 * ((1 - FITTED_SHARE) * _gain(cells, fit) / fit.noise_variance).log10(),
    )


def report(tracker: Tracker, fit: Fit) -> tuple[Estimates, Estimates, Estimates]:
    """The estimates, the measurements behind them, and the estimates' standard errors."""
    cells, policy, context = tracker.cells, tracker.policy, fit.start.context
    frame, measured = cells.frame, measure(cells, fit)
    rate_hz, to_hz = frame.sample_rate_hz, frame.sample_rate_hz / (2 * math.pi)
    with torch.no_grad():
        data_variance, doppler_spread_hz = fit.features[:, 0], mean_shift(cells, fit)[1] * to_hz
        noise = fit.noise_variance / _gain(cells, fit) + data_variance
        data_samples = frame.sequency_bins * frame.data_rows
        terms = error_terms(measured, noise, data_samples, fit.front_end.scale, doppler_spread_hz, rate_hz)
    # A head that corrects the carrier offset starts from the middle of the Doppler band.
    classical = replace(measured, cfo_hz=-fit.carrier_rad * to_hz)
    proposed = policy.estimates(context, fit.features, classical, rate_hz)
    estimates = measured if proposed is classical else moved(measured, proposed, terms)
    return estimates, measured, policy.standard_errors(context, fit.features, measured, standard_errors(terms), rate_hz)


def with_antenna_snr(reported: Sequence[Estimates], snr_db: Tensor) -> tuple[Estimates, Estimates, Estimates]:
    """What `report` gave, with this SNR in place of the SINR as far as the two differ."""
    estimates, measured, errors = reported
    snr_db = snr_db.fmax(measured.snr_db)
    gap_db = snr_db - measured.snr_db
    weight = gap_db**2 / (gap_db**2 + _SNR_SCATTER_DB**2)
    return (
        replace(estimates, snr_db=estimates.snr_db.lerp(snr_db, weight)),
        replace(measured, snr_db=measured.snr_db.lerp(snr_db, weight)),
        replace(errors, snr_db=errors.snr_db.lerp(antenna_snr_error_db(gap_db), weight)),
    )
