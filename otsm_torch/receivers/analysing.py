"""Fitting on after a frame has decoded, to measure the hardware."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from otsm_torch._compute import take
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.estimators import Fit
from otsm_torch.estimators.snr import antenna_snr_db, has_outer_taps
from otsm_torch.receivers.receiver import Reception
from otsm_torch.receivers.reporting import Analysis, report, with_antenna_snr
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
    phase_rad = cells.to_samples(cells.ramp(fit.phase_rad))
    rotation_rad = phase_rad + fit.carrier_rad[:, None] * cells.to_samples(cells.time)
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


def _snr_db(receiver: "HwicReceiver", fit: Fit, belief: Belief) -> Tensor:
    """At the antenna. A frame whose channel reaches past the taps is also fitted with the wide ones."""
    narrow, wide = receiver.classical_tracker, receiver.wide_tracker
    residual = narrow.model.residual(fit, *narrow.in_time(belief))
    snr_db = antenna_snr_db(narrow.model, fit, residual)
    if wide is not None and len(frames := has_outer_taps(narrow.model, fit, residual).nonzero()[:, 0]):
        samples, known = fit.samples[frames], wide.in_time(take(belief, frames))
        fit = wide.settle(wide.begin(samples, *wide.guess(samples), smooth=True), _WIDE_ROUNDS, *known)[0]
        snr_db[frames] = snr_db[frames].fmax(antenna_snr_db(wide.model, fit, wide.model.residual(fit, *known)))
    return snr_db
