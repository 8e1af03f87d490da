"""Fitting on after a frame has decoded, to measure the hardware."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from otsm_torch._compute import delayed, phasor, take
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.estimators import Fit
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
    return Analysis(
        estimates,
        measured,
        compensated=unmixed * torch.polar(scale, -rotation_rad),
        phase_rad=phase_rad,
        symbols=receiver.turbo.round(model, belief).symbols,
        decisions=receiver.modem.qam.decide(belief.mean),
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
    if wider := _wide_fit(receiver, fit, belief):
        frames, wide, fit = wider
        taps[frames] = _whole_taps(wide.cells, fit)
    return taps * peak[:, None, None], -spare - REACH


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


def _wide_fit(receiver: "HwicReceiver", fit: Fit, belief: Belief) -> tuple[Tensor, Tracker, Fit] | None:
    """The frames whose channel reaches past the taps, if there are any, and their fit with the wide ones."""
    narrow, wide = receiver.classical_tracker, receiver.wide_tracker
    residual = narrow.model.residual(fit, *narrow.in_time(belief))
    if wide is None or not len(frames := has_outer_taps(narrow.model, fit, residual).nonzero()[:, 0]):
        return None
    samples, known = fit.samples[frames], wide.in_time(take(belief, frames))
    return frames, wide, wide.settle(wide.begin(samples, *wide.guess(samples), smooth=True), _WIDE_ROUNDS, *known)[0]


def _snr_db(receiver: "HwicReceiver", fit: Fit, belief: Belief) -> Tensor:
    """At the antenna."""

    def by(tracker: Tracker, fit: Fit, belief: Belief) -> Tensor:
        return antenna_snr_db(tracker.model, fit, tracker.model.residual(fit, *tracker.in_time(belief)))

    snr_db = by(receiver.classical_tracker, fit, belief)
    if wider := _wide_fit(receiver, fit, belief):
        frames, wide, fit = wider
        snr_db[frames] = snr_db[frames].fmax(by(wide, fit, take(belief, frames)))
    return snr_db
