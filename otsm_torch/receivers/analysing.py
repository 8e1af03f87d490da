"""Fitting on after a frame has decoded, to measure the hardware."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed, phasor, take
from otsm_torch._compute.antennas import antenna_sum, by_antenna, rows_of
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.estimators import Fit, Residual
from otsm_torch.estimators.cells import Cells
from otsm_torch.estimators.snr import antenna_snr_db, has_outer_taps
from otsm_torch.impairments.timing_offset import REACH, lagrange_taps
from otsm_torch.receivers.receiver import Reception
from otsm_torch.receivers.reporting import Analysis, report, with_antenna_snr
from otsm_torch.receivers.tracker import Tracker
from otsm_torch.receivers.turbo import known_where

if TYPE_CHECKING:
    from otsm_torch.receivers.hwic import HwicReceiver

_POLICY_ROUNDS = 4  # before the classical rules take over
_WIDE_ROUNDS = 8


def analyse(receiver: "HwicReceiver", samples: Tensor, reception: Reception | None) -> Analysis:
    scaled, peak = receiver.prepare(samples)
    fit, belief = _converged(receiver, scaled, reception)
    fit, model = receiver.settle(fit, belief)
    tracker, cells = receiver.tracker, receiver.tracker.cells
    reported = [
        replace(each, rx_dc_real=each.rx_dc_real * peak, rx_dc_imag=each.rx_dc_imag * peak)
        for each in report(tracker, fit)
    ]
    estimates, measured, errors = with_antenna_snr(reported, _snr_db(receiver, fit, belief))
    phase_rad, rotation_rad = _phases_rad(cells, fit)
    unmixed = tracker.model.undo_front_end(tracker.model.undo_terms(fit.values, fit.samples), fit.front_end)
    scale = (peak * fit.front_end.scale)[:, None].expand_as(rotation_rad)
    return Analysis.of_rows(
        tracker.antennas,
        receiver.turbo.round(model, belief).symbols,
        receiver.modem.qam.decide(belief.mean),
        estimates=estimates,
        measured=measured,
        compensated=unmixed * torch.polar(scale, -rotation_rad),
        phase_rad=phase_rad,
        others={name: value for each in tracker.estimators for name, value in each.report(fit.values, peak).items()},
        standard_errors=errors,
        sinr_db=reported[0].snr_db,
    )


def _phases_rad(cells: Cells, fit: Fit) -> tuple[Tensor, Tensor]:
    """At each sample: the tracked phase, and that with the carrier."""
    phase_rad = cells.to_samples(cells.ramp(fit.phase_rad))
    return phase_rad, phase_rad + fit.carrier_rad[:, None] * cells.to_samples(cells.time)


def fitted_channel(receiver: "HwicReceiver", samples: Tensor, reception: Reception | None) -> tuple[Tensor, int]:
    """The taps of the same fit, with its phases, its scale and its timing offset, and their first lag."""
    scaled, peak = receiver.prepare(samples)
    fit, belief = _converged(receiver, scaled, reception)
    fit, spare = receiver.settle(fit, belief)[0], receiver.wide_tracker.cells.spill if receiver.wide_tracker else 0
    taps = nn.functional.pad(_whole_taps(receiver.tracker.cells, fit), (0, 0, spare, max(0, spare - 1)))
    if wider := _wide_fit(receiver, fit, _residual(receiver.classical_tracker, fit, belief), belief):
        rows, wide, fit, _ = wider
        taps[rows] = _whole_taps(wide.cells, fit)
    return by_antenna(taps * peak[:, None, None], receiver.frame.rx_antennas), -spare - REACH


def _whole_taps(cells: Cells, fit: Fit) -> Tensor:
    rotation = fit.front_end.scale[:, None] * phasor(_phases_rad(cells, fit)[1])
    taps = cells.to_samples(cells.from_nodes(fit.nodes)) * rotation[:, None]
    weights = lagrange_taps(fit.front_end.timing).T[..., None, None]
    copies = (nn.functional.pad(delayed(taps, k - REACH), (0, 0, k, 2 * REACH - k)) for k in range(len(weights)))
    return sum((weight * copy for weight, copy in zip(weights, copies)), taps.new_zeros(()))


def _converged(receiver: "HwicReceiver", scaled: Tensor, reception: Reception | None) -> tuple[Fit, Belief]:
    """A few iterations by the policy. A frame that has decoded starts from its data, however long decoding took."""
    tracker, turbo = receiver.tracker, receiver.turbo
    fit, belief = tracker.begin(scaled, *tracker.guess(scaled), smooth=True), turbo.blank(scaled)
    decoded = reception and (reception.passed.all(1), receiver.modem.message_symbols(reception.bits))
    all_decoded = decoded and decoded[0].all()
    for index in range(_POLICY_ROUNDS):
        fit, model = receiver.linearise(fit, belief, index)
        belief = belief if all_decoded else turbo.belief(turbo.round(model, belief))
        belief = known_where(*decoded, belief) if decoded else belief
    return fit, belief


def _residual(tracker: Tracker, fit: Fit, belief: Belief) -> Residual:
    return tracker.model.residual(fit, *tracker.in_time(belief))


def _wide_fit(
    receiver: "HwicReceiver", fit: Fit, residual: Residual, belief: Belief
) -> tuple[Tensor, Tracker, Fit, Belief] | None:
    """If the channel of any frames reaches past the taps: their rows, their fit with wide taps, and their belief."""
    narrow, wide = receiver.classical_tracker, receiver.wide_tracker
    frames = antenna_sum(has_outer_taps(narrow.model, fit, residual), narrow.antennas).nonzero()[:, 0]
    if wide is None or not len(frames):
        return None
    samples, belief = fit.samples[rows := rows_of(frames, narrow.antennas)], take(belief, frames)
    first = wide.begin(samples, *wide.guess(samples), smooth=True)
    return rows, wide, wide.settle(first, _WIDE_ROUNDS, *wide.in_time(belief))[0], belief


def _snr_db(receiver: "HwicReceiver", fit: Fit, belief: Belief) -> Tensor:
    """At the antenna."""
    residual = _residual(receiver.classical_tracker, fit, belief)
    snr_db = antenna_snr_db(receiver.classical_tracker.model, fit, residual)
    if wider := _wide_fit(receiver, fit, residual, belief):
        rows, wide, fit, belief = wider
        snr_db[rows] = snr_db[rows].fmax(antenna_snr_db(wide.model, fit, _residual(wide, fit, belief)))
    return snr_db
