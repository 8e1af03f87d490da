"""The receiver that estimates the hardware's impairments and compensates them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute.batched import power
from otsm_torch._compute.pinning import pinned
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_number
from otsm_torch.estimators.estimates import Estimates, iq_from_image
from otsm_torch.estimators.fit import Fit
from otsm_torch.estimators.policy import Policy
from otsm_torch.receivers.receiver import Receiver, Reception
from otsm_torch.receivers.tracker import EstimatorKind, Tracker
from otsm_torch.receivers.turbo import Turbo
from otsm_torch.settings import FrameFormat

_ANALYSIS_ROUNDS = 5


@dataclass(frozen=True)
class Analysis:
    """What a compensating receiver has learned about a batch of frames.

    Attributes:
        estimates: The impairments, in physical units.
        measured: The same before any learned head. Its CFO is the whole shift, the mean Doppler included.
        compensated: The samples without Rx DC, image, timing offset, that shift and the tracked phase, `[batch, time]`.
        phase_rad: The tracked phase, `[batch, time]`. What changes as slowly as the channel stays in the taps.
        symbols: Equalised, `[batch, N, D]`.
        decisions: The symbols that the receiver believes were sent, `[batch, N, D]`.
        others: What further estimators report, by name, each `[batch]`.
    """

    estimates: Estimates
    measured: Estimates
    compensated: Tensor
    phase_rad: Tensor
    symbols: Tensor
    decisions: Tensor
    others: dict[str, Tensor] = field(default_factory=dict)


@pinned
class HwicReceiver(Receiver):
    """Hardware impairment compensation: fits a model of the whole link, with the decoder in the loop.

    Args:
        frame: The frame format.
        policy: Supplies priors and step sizes. Without one this is `classical_hwic`.
        rounds: The most rounds of detection and decoding.
        estimators: Subclasses of `Estimator`, for impairments that the link model lacks.

    Example:
        >>> from otsm_torch import SCENARIOS, ChannelModel
        >>> from otsm_torch.coding import FrameSource
        >>> frames = FrameSource(FrameFormat(), ChannelModel(), SCENARIOS[4]).draw(2, ebn0_db=20)
        >>> receiver = HwicReceiver(FrameFormat())
        >>> torch.equal(receiver(frames.received).bits, frames.message)
        True
        >>> round(receiver.analyse(frames.received).estimates.rx_iq_gain_db.mean().item())
        2
    """

    def __init__(
        self,
        frame: FrameFormat,
        policy: Policy | None = None,
        rounds: int = 8,
        estimators: Sequence[EstimatorKind] = (),
    ) -> None:
        super().__init__(frame)
        check_number("rounds", rounds, 1, 100, whole=True)
        self.tracker = Tracker(frame, Policy() if policy is None else policy, estimators)
        self.turbo: Turbo[Fit] = Turbo(self.modem, rounds)
        self._settings: dict[str, Any] = {"rounds": rounds, "estimators": tuple(estimators)}

    def with_settings(self, **settings: Any) -> "HwicReceiver":
        """A receiver with the same policy, and other `rounds` or `estimators`."""
        return HwicReceiver(self.frame, self.tracker.policy, **self._settings | settings)

    def _begin(self, samples: Tensor) -> tuple[Fit, Tensor]:
        scaled, peak = self.normalise(samples)
        scaled = scaled.to(torch.complex64)
        return self.tracker.begin(scaled, *self.tracker.guess(scaled)), peak.float()

    def linearise(self, fit: Fit, belief: Belief, index: int) -> tuple[Fit, Linearisation]:
        """Update the fit from the belief, unless it is the blank one of round 0."""
        if index == 0:
            return self.tracker.linearise(fit, None, belief.variance)
        data = self.modem.framer.waveform(belief.mean)
        return self.tracker.linearise(self.tracker.update(fit, data, belief.variance), data, belief.variance)

    @torch.no_grad()
    def forward(self, samples: Tensor) -> Reception:
        fit, _ = self._begin(samples)
        return self.turbo.run(fit, self.turbo.blank(fit.samples), self.linearise)

    @torch.no_grad()
    def analyse(self, samples: Tensor) -> Analysis:
        """Go on fitting after the frame is decoded, and report the estimates and the compensated samples."""
        fit, peak = self._begin(samples)
        belief = self.turbo.blank(fit.samples)
        for index in range(_ANALYSIS_ROUNDS):
            fit, model = self.linearise(fit, belief, index)
            step = self.turbo.round(model, belief)
            belief = self.turbo.belief(step)
        tracker, cells = self.tracker, self.tracker.cells
        estimates, measured = (
            replace(found, rx_dc_real=found.rx_dc_real * peak, rx_dc_imag=found.rx_dc_imag * peak)
            for found in (self.estimates(fit), self.measure(fit))
        )
        phase = cells.to_samples(cells.ramp(fit.phase_rad))
        turn = phase + fit.carrier_rad[:, None] * cells.to_samples(cells.time)
        compensated = tracker.model.undo_front_end(tracker.model.undo_terms(fit.values, fit.samples), fit.front_end)
        compensated = compensated * torch.polar((peak * fit.front_end.scale)[:, None].expand_as(turn), -turn)
        others = {name: value for each in tracker.estimators for name, value in each.report(fit.values, peak).items()}
        return Analysis(
            estimates, measured, compensated, phase, step.symbols, self.modem.qam.decide(belief.mean), others
        )

    def estimate_impairments(self, samples: Tensor) -> dict[str, Tensor]:
        """The `estimates` and the `others` of `analyse`, by name."""
        analysis = self.analyse(samples)
        return vars(analysis.estimates) | analysis.others

    def measure(self, fit: Fit) -> Estimates:
        """What the fit itself says. The Rx DC is in the units of `fit.samples`."""
        with torch.no_grad():
            front_end, pilot = fit.front_end, fit.pilot_filter[:, 0]
            gain = power(self.tracker.cells.centres(fit.nodes)).sum(1).mean(1)
            return Estimates(
                *iq_from_image(front_end.image),
                front_end.dc.real,
                front_end.dc.imag,
                front_end.timing,
                -fit.carrier_rad * (self.frame.sample_rate_hz / (2 * math.pi)),
                fit.phase_variance * math.degrees(1) ** 2,
                power(fit.tx_dc).mean(1).sqrt(),
                power(fit.tx_image).mean(1).sqrt(),
                -20 * pilot.abs().clamp_min(1e-3).log10(),
                torch.rad2deg(pilot.angle()),
                10 * (gain.clamp_min(1e-9) / fit.noise_variance).log10(),
            )

    def estimates(self, fit: Fit) -> Estimates:
        """The same, as the policy's heads correct it."""
        return self.tracker.policy.estimates(
            fit.start.context, fit.features, self.measure(fit), self.frame.sample_rate_hz
        )
