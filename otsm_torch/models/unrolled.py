"""Training a policy of the compensating receiver, by unrolling its rounds."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import joined, map_tensors, pinned, power, take
from otsm_torch.csi import truth_of
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_number
from otsm_torch.estimators import Fit, LinkModel, Policy, Start
from otsm_torch.link import Frames, Link
from otsm_torch.models.model import THRESHOLD_DB, Batch, Model
from otsm_torch.receivers import HwicReceiver
from otsm_torch.receivers.tracker import Tracker
from otsm_torch.receivers.turbo import KNOWN
from otsm_torch.settings import FrameFormat

UNROLLED_WEIGHTS = {"fit": 4.0, "noise": 0.5, "first_timing": 0.3, "first_amplifier": 0.5, "first_snr": 0.3}
# Of the steps that train the tracker with wide taps: on the paper's link, and on the analogue one.
_WIDE_SHARES = (0.1, 0.6)


@dataclass(frozen=True)
class Unrolled:
    """The losses of one batch, and the state that its tracked frames ended in. A fit has a row for each antenna."""

    losses: dict[str, Tensor]
    wide: bool  # whether this step asked for wide taps
    tracker: Tracker
    fit: Fit
    belief: Belief
    peak: Tensor  # that each frame of the batch was divided by


def _laplace(error: Tensor, variance: Tensor) -> Tensor:
    """A negative log likelihood that trains a variance along with its estimate, and forgives outliers."""
    return (error.abs() * (2 / variance).sqrt() + variance.log() / 2).mean()


def _log_ratio(estimate: Tensor, truth: Tensor) -> Tensor:
    return nn.functional.smooth_l1_loss(estimate.log(), truth.detach().log(), beta=0.2)


def _model_error(model: LinkModel, fit: Fit, data: Tensor) -> Tensor:
    """The power that a fit leaves of its samples, given the true data."""
    fit = fit.updated(signal=model.signal(fit))
    return model.cells.data_power(model.misfit(fit, data, torch.zeros_like(fit.noise_variance)).error)


@pinned
class UnrolledModel(Model):
    """A `policy` for the compensating receiver, with the losses on its first guess and on the fit of each round."""

    policy: Policy
    _calibration_steps = 0  # of its receivers

    def __init__(self, tracked_frames: int, rounds: int, skipped_rounds: int) -> None:
        super().__init__()
        check_number("model.tracked_frames", tracked_frames, 1, 4096, whole=True)
        check_number("model.rounds", rounds, 2, 16, whole=True)
        check_number("model.skipped_rounds", skipped_rounds, 0, 48, whole=True)
        self.tracked_frames, self.rounds, self.skipped_rounds = tracked_frames, rounds, skipped_rounds
        self._receivers: dict[FrameFormat, HwicReceiver] = {}

    def receiver(self, frame: FrameFormat) -> HwicReceiver:
        if frame not in self._receivers:
            with torch.inference_mode(False):  # It may serve training later.
                self._receivers[frame] = HwicReceiver(frame, self.policy, calibration_steps=self._calibration_steps)
        receiver, device = self._receivers[frame], next(self.policy.parameters()).device
        return receiver if receiver.modem.filler.device == device else receiver.to(device)

    def loss_weight(self, name: str) -> float:
        return UNROLLED_WEIGHTS[name]

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        return self._unroll(batch, float(torch.rand((), dtype=torch.float32, device="cpu"))).losses

    def _unroll(self, batch: Batch, wide_draw: float) -> Unrolled:
        """`wide_draw` is uniform from 0 to 1, and decides whether the taps are wide."""
        frames, link = batch.frames.in_rows(), batch.source.link
        receiver, few = self.receiver(link.frame), slice(self.tracked_frames * link.frame.rx_antennas)
        samples, peak = receiver.prepare(batch.frames.received)
        statistics, start = receiver.tracker.guess(samples)
        rx_gain = power(frames.state.impairments.rx.iq[0]) / (statistics.front_end.scale * peak) ** 2
        noise = frames.state.noise_variance * rx_gain  # in the units of the fit
        first = self._first_losses(start, link, frames, noise)
        wide = wide_draw < _WIDE_SHARES[bool(frames.state.impairments.analogue)]
        tracker = (wide and receiver.wide_tracker) or receiver.tracker
        fit = tracker.begin(samples[few], take(statistics, few), take(start, few))
        tracked, fit, belief = self._tracking_losses(
            receiver, tracker, fit, take(frames, few), link, noise[few], peak[few]
        )
        return Unrolled(first | tracked, wide, tracker, fit, belief, peak)

    @staticmethod
    def _first_losses(start: Start, link: Link, frames: Frames, noise: Tensor) -> dict[str, Tensor]:
        truth = truth_of(link, frames.state)
        true_filter = truth.pilot_filter_with_stages(frames.data)
        filter_error = (power(start.pilot_filter - true_filter).sum(1) / power(true_filter).sum(1) + 1e-4).sqrt()
        rotation_error = (start.pilot_filter[:, 0].detach() * true_filter[:, 0].conj()).angle()
        return {
            "first_timing": _laplace(start.timing - truth.timing_offset(), start.timing_variance),
            "first_amplifier": 10 * filter_error.mean()
            + 0.1 * _laplace(rotation_error, start.rotation_variance + 1e-5),
            # Even the pilot's rows hold some model error, so the tracker should never take them as clean.
            "first_snr": _log_ratio(start.noise_variance, noise + 0.002),
        }

    def _tracking_losses(
        self,
        receiver: HwicReceiver,
        tracker: Tracker,
        fit: Fit,
        frames: Frames,
        link: Link,
        noise: Tensor,
        peak: Tensor,
    ) -> tuple[dict[str, Tensor], Fit, Belief]:
        """Each round's model is judged on the frame without its noise: fitting the noise then earns nothing."""
        turbo, belief, fits = receiver.turbo, receiver.turbo.blank(fit.samples), []
        clean = self.policy.front_end(link(receiver.modem.framer.assemble(frames.data), frames.state)) / peak[:, None]
        for index in range(self.rounds - 1):
            fit, detected = receiver.step(fit, belief, index, tracker)
            fits.append(fit.updated(samples=clean))
            belief = turbo.belief(detected)
            # No gradient passes from one iteration to the next, but each one trains the trunk through its context.
            start = replace(map_tensors(fit.start, Tensor.detach), context=fit.start.context)
            if index + 2 == self.rounds and self.skipped_rounds:
                fit, belief = self._without_loss(receiver, tracker, fit, belief)
            fit = map_tensors(fit, Tensor.detach).updated(start=start)
        fit = receiver.linearise(fit, belief, self.rounds - 1, tracker)[0]  # The last needs no detection.
        fits.append(fit.updated(samples=clean))
        every, noise = joined(fits), noise.repeat(self.rounds)  # All rounds are judged as one batch.
        error = _model_error(tracker.model, every, frames.data.repeat(self.rounds, 1, 1))
        harmless = 0.1 * 10 ** (-THRESHOLD_DB[link.frame.qam] / 10)  # an error this small no longer costs blocks
        misfit = (error / (noise + harmless)).log1p().mean()
        return {"fit": misfit, "noise": _log_ratio(every.noise_variance, noise + error)}, fit, belief

    @torch.no_grad()
    def _without_loss(self, receiver: HwicReceiver, tracker: Tracker, fit: Fit, belief: Belief) -> tuple[Fit, Belief]:
        """A random number of iterations, mostly few, and none once the data of all frames are known."""
        draw = float(torch.rand((), dtype=torch.float32, device="cpu"))
        for _ in range(int((self.skipped_rounds + 1) * draw**2)):
            if belief.variance.max() < KNOWN:
                break
            fit, detected = receiver.step(fit, belief, 1, tracker)
            belief = receiver.turbo.belief(detected)
        return fit, belief
