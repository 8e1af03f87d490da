"""The learned multi-task receiver, and its losses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import map_tensors, power, take
from otsm_torch._compute.pinning import pinned
from otsm_torch.coding.source import Frames
from otsm_torch.errors import check_choice, check_number
from otsm_torch.estimators.estimates import true_estimates, true_pilot_filter
from otsm_torch.estimators.fit import Fit, Start
from otsm_torch.link.link import Link
from otsm_torch.models.model import THRESHOLD_DB, Batch, Model
from otsm_torch.models.networks import PARTS, TASKS, MultiTaskPolicy, sizes
from otsm_torch.receivers.hwic import HwicReceiver
from otsm_torch.settings import FrameFormat

LOSS_WEIGHTS = {
    "fit": 4.0,
    "noise": 0.5,
    "first_timing": 0.3,
    "first_amplifier": 0.5,
    "first_snr": 0.3,
    **dict.fromkeys(TASKS, 0.03),
}


def _laplace(error: Tensor, variance: Tensor) -> Tensor:
    """A negative log likelihood that trains a variance along with its estimate, and forgives outliers."""
    return (error.abs() * (2 / variance).sqrt() + variance.log() / 2).mean()


def _log_ratio(estimate: Tensor, truth: Tensor) -> Tensor:
    return nn.functional.smooth_l1_loss(estimate.log(), truth.detach().log(), beta=0.2)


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
    ) -> None:
        super().__init__()
        check_number("model.width", width, 1, 2048, whole=True)
        check_number("model.tracked_frames", tracked_frames, 1, 4096, whole=True)
        check_number("model.rounds", rounds, 2, 16, whole=True)
        check_choice("model.shared_trunk", shared_trunk, (True, False))
        for part in learned:
            check_choice("model.learned", part, PARTS)
        for name, weight in (loss_weights or {}).items():
            check_choice("model.loss_weights", name, LOSS_WEIGHTS)
            check_number(f"model.loss_weights.{name}", weight, 0, 1e6)
        self.policy = MultiTaskPolicy(width, shared_trunk, learned)
        self.tracked_frames, self.rounds = tracked_frames, rounds
        self._weights = LOSS_WEIGHTS | dict(loss_weights or {})
        self.settings = {
            **{"width": width, "shared_trunk": shared_trunk, "learned": list(learned)},
            **{"tracked_frames": tracked_frames, "rounds": rounds, "loss_weights": dict(loss_weights or {})},
        }
        self._receivers: dict[FrameFormat, HwicReceiver] = {}

    def receiver(self, frame: FrameFormat) -> HwicReceiver:
        if frame not in self._receivers:
            with torch.inference_mode(False):  # It may serve training later.
                self._receivers[frame] = HwicReceiver(frame, self.policy)
        return self._receivers[frame].to(self.policy.grid.device)

    def loss_weight(self, name: str) -> float:
        return self._weights[name]

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        frames, link = batch.frames, batch.source.link
        receiver = self.receiver(link.frame)
        samples, peak = receiver.normalise(frames.received)
        statistics, start = receiver.tracker.guess(samples)
        unit = power(frames.state.impairments.rx.iq[0]) / (statistics.front_end.scale * peak) ** 2
        noise = frames.state.noise_variance * unit
        losses = self._first_losses(start, frames, link, noise)
        few = slice(self.tracked_frames)
        fit = receiver.tracker.begin(samples[few], take(statistics, few), take(start, few))
        return losses | self._tracking_losses(receiver, fit, take(frames, few), link, noise[few], peak[few])

    @staticmethod
    def _first_losses(start: Start, frames: Frames, link: Link, noise: Tensor) -> dict[str, Tensor]:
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
        self, receiver: HwicReceiver, fit: Fit, frames: Frames, link: Link, noise: Tensor, peak: Tensor
    ) -> dict[str, Tensor]:
        """Each round's model is judged on the frame without its noise: fitting the noise then earns nothing."""
        tracker, turbo, frame = receiver.tracker, receiver.turbo, link.frame
        cells, model = tracker.cells, tracker.model
        clean = link(receiver.modem.framer.assemble(frames.data), frames.state) / peak[:, None]
        data, belief = cells.place(frames.data), turbo.blank(clean)
        harmless = 0.1 * 10 ** (-THRESHOLD_DB[frame.qam] / 10)  # an error this small no longer costs blocks
        misfits, variances = [], []
        for index in range(self.rounds):
            fit, linearised = receiver.linearise(fit, belief, index)
            signal = model.signal(replace(fit, samples=clean)) * model.derotation(fit.phase_rad)
            sent = model.transmitted(fit, data, torch.zeros_like(noise))
            error = cells.data_power(signal - model.predict(cells.from_nodes(fit.nodes), sent))
            misfits.append((error / (noise + harmless)).log1p().mean())
            variances.append(_log_ratio(fit.noise_variance, noise + error))
            if index + 1 < self.rounds:
                belief = turbo.belief(turbo.round(linearised, belief))
                start = replace(map_tensors(fit.start, Tensor.detach), context=fit.start.context)
                fit = replace(map_tensors(fit, Tensor.detach), start=start)
        losses = {"fit": torch.stack(misfits).mean(), "noise": torch.stack(variances).mean()}
        estimates, truth = receiver.estimates(fit), true_estimates(link, frames.state)
        truth = replace(truth, rx_dc_real=truth.rx_dc_real / peak, rx_dc_imag=truth.rx_dc_imag / peak)
        for task, names in TASKS.items():
            errors = [(getattr(estimates, n) - getattr(truth, n)) / sizes(n, frame.sample_rate_hz)[1] for n in names]
            losses[task] = nn.functional.smooth_l1_loss(torch.cat(errors), torch.zeros_like(torch.cat(errors)))
        return losses
