"""The receiver that estimates the hardware's impairments and compensates them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otsm_torch._compute.batched import power
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_number
from otsm_torch.receivers.estimates import Estimates, iq_from_image
from otsm_torch.receivers.link_model import Fit
from otsm_torch.receivers.policy import Policy
from otsm_torch.receivers.receiver import Receiver, Reception
from otsm_torch.receivers.tracking import Tracker
from otsm_torch.receivers.turbo import Linearisation, Turbo
from otsm_torch.settings import FrameFormat

_ANALYSIS_ROUNDS = 5


@dataclass(frozen=True)
class Analysis:
    """What a compensating receiver has learned about a batch of frames."""

    estimates: Estimates
    measured: Estimates  # before any learned head: its CFO is the whole shift, the mean Doppler included
    compensated: Tensor  # [batch, samples]: without Rx DC, image, timing offset, that shift and the tracked phase
    phase_rad: Tensor  # [batch, samples]: the tracked phase; what changes as slowly as the channel stays in the taps
    symbols: Tensor  # [batch, N, D], equalised
    decisions: Tensor  # [batch, N, D]: the symbols that the receiver believes were sent


class HwicReceiver(Receiver):
    """Fits a model of the whole link with the decoder in the loop. Without a policy it is `classical_hwic`."""

    def __init__(self, frame: FrameFormat, policy: Policy | None = None, rounds: int = 8) -> None:
        super().__init__(frame)
        check_number("rounds", rounds, 1, 100, whole=True)
        self.tracker = Tracker(frame, Policy() if policy is None else policy)
        self.turbo: Turbo[Fit] = Turbo(self.modem, rounds)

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
        compensated = tracker.model.undo_front_end(fit.samples, fit.front_end)
        compensated = compensated * torch.polar((peak * fit.front_end.scale)[:, None].expand_as(turn), -turn)
        return Analysis(estimates, measured, compensated, phase, step.symbols, self.modem.qam.decide(belief.mean))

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
        return self.tracker.policy.estimates(fit.start.context, fit.clues, self.measure(fit), self.frame.sample_rate_hz)
