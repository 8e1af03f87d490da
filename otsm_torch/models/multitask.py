"""The learned multi-task receiver, and its losses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import joined, map_tensors, mean_power, power, take
from otsm_torch._compute.pinning import pinned
from otsm_torch.coding.source import Frames
from otsm_torch.detectors.lmmse import Belief
from otsm_torch.errors import check_choice, check_number
from otsm_torch.estimators.estimates import Estimates, measured_pilot_filter, stacked, true_estimates, true_pilot_filter
from otsm_torch.estimators.fit import Fit, Start
from otsm_torch.estimators.link_model import LinkModel
from otsm_torch.estimators.standard_errors import NORMAL_QUANTILE
from otsm_torch.link.link import Link
from otsm_torch.models.model import THRESHOLD_DB, Batch, Model
from otsm_torch.models.networks import PARTS, TASKS, MultiTaskPolicy, sizes
from otsm_torch.receivers.hwic import KNOWN, HwicReceiver, known_where
from otsm_torch.receivers.reporting import report
from otsm_torch.receivers.tracker import Tracker
from otsm_torch.settings import FrameFormat

LOSS_WEIGHTS = {
    "fit": 4.0,
    "noise": 0.5,
    "first_timing": 0.3,
    "first_amplifier": 0.5,
    "first_snr": 0.3,
    **dict.fromkeys(TASKS, 0.03),
    "standard_errors": 0.3,
    "rx_fault": 4.0,
    "tx_fault": 4.0,
}
# Of the steps that train the tracker with wide taps: on the paper's link, and on the analogue one.
_WIDE_SHARES = (0.1, 0.6)
_FAULT_FLOOR = 1e-4  # of the signal's power: a fault this small no longer matters
_KNOWN_ROUNDS = 2
# Over all training frames. The far ones have most of the misses, so this leaves about 95 % within the scenarios.
_COVERAGE = 0.93
_REPORT_SHARE = 0.6  # of the other steps, which also train the heads
_SETTLING_ROUNDS = 2  # The four of `analyse` leave errors about a tenth smaller, at a tenth of a step for each.
_WILL_DECODE = 0.25  # a belief this sure is a few rounds from the data


def _laplace(error: Tensor, variance: Tensor) -> Tensor:
    """A negative log likelihood that trains a variance along with its estimate, and forgives outliers."""
    return (error.abs() * (2 / variance).sqrt() + variance.log() / 2).mean()


def _log_ratio(estimate: Tensor, truth: Tensor) -> Tensor:
    return nn.functional.smooth_l1_loss(estimate.log(), truth.detach().log(), beta=0.2)


def _model_error(model: LinkModel, fit: Fit, data: Tensor) -> Tensor:
    """The power that a fit leaves of its samples, given the true data."""
    fit = replace(fit, signal=model.signal(fit))
    return model.cells.data_power(model.misfit(fit, data, torch.zeros_like(fit.noise_variance)).error)


def _report_losses(receiver: HwicReceiver, fit: Fit, truth: Estimates, peak: Tensor) -> dict[str, Tensor]:
    """Of each head's estimates, and of the quantile that their standard errors stand for."""
    estimates, _, spreads = report(receiver.tracker, fit)
    truth = replace(truth, rx_dc_real=truth.rx_dc_real / peak, rx_dc_imag=truth.rx_dc_imag / peak)
    errors = stacked(estimates) - stacked(truth)
    scaled = errors / sizes(receiver.frame.sample_rate_hz, errors.device)[1]
    each = nn.functional.smooth_l1_loss(scaled, torch.zeros_like(scaled), reduction="none")
    losses = {task: part.mean() for task, part in zip(TASKS, each.split([len(n) for n in TASKS.values()], 1))}
    over = (errors.detach().abs() / (NORMAL_QUANTILE * stacked(spreads)) + 1e-3).log()
    return losses | {
        "standard_errors": torch.maximum(_COVERAGE * over, (_COVERAGE - 1) * over).mean() / (1 - _COVERAGE)
    }


@pinned
class MultiTaskModel(Model):
    """The multi-task network of `mtl_hwic`: a policy for the estimators, with a head for each impairment.

    The first guess is cheap and needs many frames, so it trains on the whole batch. The unrolled tracker trains on a
    few of them, with the detector and the decoder in the loop.

    Args:
        width: Of the trunk.
        shared_trunk: If false, each task has a trunk of its own.
        learned: Which of "start", "controls", "spectrum" and "noise" are learned. The rest stay classical.
        tracked_frames: The frames of each batch that train the tracker.
        rounds: The rounds that it is unrolled over.
        loss_weights: Changes to the weights of the losses, by name.
        skipped_rounds: Up to so many rounds run without a gradient before the last, which so learns a late round.

    Example:
        >>> type(MultiTaskModel(width=32).receiver(FrameFormat())).__name__
        'HwicReceiver'
    """

    def __init__(
        self,
        width: int = 160,
        shared_trunk: bool = True,
        learned: Sequence[str] = PARTS,
        tracked_frames: int = 8,
        rounds: int = 3,
        loss_weights: Mapping[str, float] | None = None,
        skipped_rounds: int = 0,
    ) -> None:
        super().__init__()
        check_number("model.width", width, 1, 2048, whole=True)
        check_number("model.tracked_frames", tracked_frames, 1, 4096, whole=True)
        check_number("model.rounds", rounds, 2, 16, whole=True)
        check_number("model.skipped_rounds", skipped_rounds, 0, 48, whole=True)
        check_choice("model.shared_trunk", shared_trunk, (True, False))
        for part in learned:
            check_choice("model.learned", part, PARTS)
        for name, weight in (loss_weights or {}).items():
            check_choice("model.loss_weights", name, LOSS_WEIGHTS)
            check_number(f"model.loss_weights.{name}", weight, 0, 1e6)
        self.policy = MultiTaskPolicy(width, shared_trunk, learned)
        self.tracked_frames, self.rounds, self.skipped_rounds = tracked_frames, rounds, skipped_rounds
        self._weights = LOSS_WEIGHTS | dict(loss_weights or {})
        self.settings = {
            **{"width": width, "shared_trunk": shared_trunk, "learned": list(learned)},
            **{"tracked_frames": tracked_frames, "rounds": rounds, "loss_weights": dict(loss_weights or {})},
            "skipped_rounds": skipped_rounds,
        }
        self._receivers: dict[FrameFormat, HwicReceiver] = {}

    def receiver(self, frame: FrameFormat) -> HwicReceiver:
        if frame not in self._receivers:
            with torch.inference_mode(False):  # It may serve training later.
                self._receivers[frame] = HwicReceiver(frame, self.policy)
        receiver, device = self._receivers[frame], self.policy.grid.device
        return receiver if receiver.modem.filler.device == device else receiver.to(device)

    def loss_weight(self, name: str) -> float:
        return self._weights[name]

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        frames, link = batch.frames, batch.source.link
        receiver, few = self.receiver(link.frame), slice(self.tracked_frames)
        samples, peak = receiver.prepare(frames.received)
        statistics, start = receiver.tracker.guess(samples)
        unit = power(frames.state.impairments.rx.iq[0]) / (statistics.front_end.scale * peak) ** 2
        noise = frames.state.noise_variance * unit
        losses = self._first_losses(start, batch, noise)
        wide, reports = torch.rand(2, dtype=torch.float32, device="cpu").tolist()
        wide = wide < _WIDE_SHARES[bool(frames.state.impairments.analogue)]
        tracker = (wide and receiver.wide_tracker) or receiver.tracker
        fit = tracker.begin(samples[few], take(statistics, few), take(start, few))
        tracked, fit, belief = self._tracking_losses(
            receiver, tracker, fit, take(frames, few), link, noise[few], peak[few]
        )
        losses |= tracked | dict.fromkeys([*TASKS, "standard_errors"], peak.new_zeros(()))
        if not wide and reports < _REPORT_SHARE:  # as in `analyse`, which knows the data of the frames that decode
            sent = batch.source.modem.symbols(frames.frame_bits[few])
            belief = known_where(belief.variance < _WILL_DECODE, sent, belief)
            settled = receiver.settle(fit, belief, _SETTLING_ROUNDS)[0]
            losses |= _report_losses(receiver, settled, true_estimates(link, take(frames.state, few)), peak[few])
        if link.stages.rx:
            losses["rx_fault"] = self._rx_fault_loss(take(frames, slice(2 * self.tracked_frames)), batch)
        if link.stages.tx:
            losses["tx_fault"] = self._tx_fault_loss(tracker, fit, frames.data[few])
        return losses

    def _rx_fault_loss(self, frames: Frames, batch: Batch) -> Tensor:
        """The frames go through the link again, with and without the Rx stages, and with the same noise."""
        link, sent = batch.source.link, batch.source.modem.framer.assemble(frames.data)
        noise = torch.randn_like(frames.received if frames.recording is None else frames.recording)
        bare = Link(link.frame, link.channel_model, link.stages.without("rx"))
        with torch.no_grad():
            faulty, wanted = (each(sent, frames.state, noise) for each in (link, bare))
        found = self.policy.rx_fault(faulty)
        gain = torch.linalg.vecdot(found, wanted).detach() / power(found.detach()).sum(1)  # Any receiver undoes a gain.
        harmless = 0.1 * frames.state.noise_variance + _FAULT_FLOOR
        return (mean_power(gain[:, None] * found - wanted) / harmless).log1p().mean()

    def _tx_fault_loss(self, tracker: Tracker, fit: Fit, data: Tensor) -> Tensor:
        """What is left once the link has been fitted to the true data. That works before any frame decodes."""
        known, fit = torch.full_like(fit.noise_variance, _FAULT_FLOOR), map_tensors(fit, Tensor.detach)
        with torch.no_grad():
            for _ in range(_KNOWN_ROUNDS):
                fit = tracker.update(fit, data, known)
                fit = replace(fit, cubic=0 * fit.cubic, bends=0 * fit.bends)  # What frames share is the network's.
                fit = tracker.linearise(fit, data, known)[0]
        self.policy.learning_tx_fault = True
        try:
            residual = tracker.model.residual(fit, data, known)
        finally:
            self.policy.learning_tx_fault = False
        return (tracker.cells.data_power(residual.error) / residual.gain + _FAULT_FLOOR).log().mean()

    @staticmethod
    def _first_losses(start: Start, batch: Batch, noise: Tensor) -> dict[str, Tensor]:
        frames, link, framer = batch.frames, batch.source.link, batch.source.modem.framer
        if link.stages.tx and not frames.state.impairments.analogue:
            with torch.no_grad():
                truth = measured_pilot_filter(
                    link, frames.state, framer.assemble(frames.data), framer.assemble(0 * frames.data)
                )
        else:
            truth = true_pilot_filter(link, frames.state)
        miss = (power(start.pilot_filter - truth).sum(1) / power(truth).sum(1) + 1e-4).sqrt().mean()
        turn = (start.pilot_filter[:, 0].detach() * truth[:, 0].conj()).angle()
        values = frames.state.impairments
        return {
            "first_timing": _laplace(
                start.timing - (0 if values.analogue else values.timing_offset), start.timing_variance
            ),
            "first_amplifier": 10 * miss + 0.1 * _laplace(turn, start.rotation_variance + 1e-5),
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
        for index in range(self.rounds):
            fit, linearised = receiver.linearise(fit, belief, index, tracker)
            fits.append(replace(fit, samples=clean))
            if index + 1 < self.rounds:
                belief = turbo.belief(turbo.round(linearised, belief))
                start = replace(map_tensors(fit.start, Tensor.detach), context=fit.start.context)
                if index + 2 == self.rounds and self.skipped_rounds:
                    fit, belief = self._skipping(receiver, tracker, fit, belief)
                fit = replace(map_tensors(fit, Tensor.detach), start=start)
        every, noise = joined(fits), noise.repeat(self.rounds)  # All rounds are judged as one batch.
        error = _model_error(tracker.model, every, frames.data.repeat(self.rounds, 1, 1))
        harmless = 0.1 * 10 ** (-THRESHOLD_DB[link.frame.qam] / 10)  # an error this small no longer costs blocks
        misfit = (error / (noise + harmless)).log1p().mean()
        return {"fit": misfit, "noise": _log_ratio(every.noise_variance, noise + error)}, fit, belief

    @torch.no_grad()
    def _skipping(self, receiver: HwicReceiver, tracker: Tracker, fit: Fit, belief: Belief) -> tuple[Fit, Belief]:
        """A random number of rounds, mostly few, and none once the data of all frames are known."""
        for _ in range(int((self.skipped_rounds + 1) * float(torch.rand((), dtype=torch.float32, device="cpu")) ** 2)):
            if belief.variance.max() < KNOWN:
                break
            fit, linearised = receiver.linearise(fit, belief, 1, tracker)
            belief = receiver.turbo.belief(receiver.turbo.round(linearised, belief))
        return fit, belief
