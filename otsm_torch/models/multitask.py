"""The learned multi-task receiver, and its losses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from otsm_torch._compute import map_tensors, mean_power, pinned, power, take
from otsm_torch.csi import Estimates, stacked, true_estimates
from otsm_torch.errors import check_choice, check_number
from otsm_torch.estimators import Fit
from otsm_torch.estimators.standard_errors import NORMAL_QUANTILE
from otsm_torch.link import Frames, Link
from otsm_torch.models.model import Batch
from otsm_torch.models.networks import PARTS, TASKS, MultiTaskPolicy, sizes
from otsm_torch.models.unrolled import UNROLLED_WEIGHTS, UnrolledModel
from otsm_torch.receivers import HwicReceiver
from otsm_torch.receivers.reporting import report
from otsm_torch.receivers.tracker import Tracker
from otsm_torch.receivers.turbo import known_where

LOSS_WEIGHTS = {
    **UNROLLED_WEIGHTS,
    **dict.fromkeys(TASKS, 0.03),
    "standard_errors": 0.3,
    "rx_fault": 4.0,
    "tx_fault": 4.0,
}
_HARMLESS_POWER = 1e-4  # of the signal's power: an error this small no longer matters
_KNOWN_ROUNDS = 2
# Over all training frames. The far ones have most of the misses, so this leaves about 95 % within the scenarios.
_COVERAGE = 0.93
_REPORT_SHARE = 0.6  # of the other steps, which also train the heads
_SETTLING_ROUNDS = 2  # The four of `analyse` leave errors about a tenth smaller, at a tenth of a step for each.
_WILL_DECODE = 0.25  # a belief this sure is a few rounds from the data


def _report_losses(receiver: HwicReceiver, fit: Fit, truth: Estimates, peak: Tensor) -> dict[str, Tensor]:
    """Of each head's estimates, and of the quantile that their standard errors stand for."""
    estimates, _, spreads = report(receiver.tracker, fit)
    truth = replace(truth, rx_dc_real=truth.rx_dc_real / peak, rx_dc_imag=truth.rx_dc_imag / peak)
    errors = stacked(estimates) - stacked(truth)
    scaled = errors / sizes(receiver.frame.sample_rate_hz, errors.device)[1]
    each = nn.functional.smooth_l1_loss(scaled, torch.zeros_like(scaled), reduction="none")
    by_task = each.split([len(names) for names in TASKS.values()], 1)
    log_ratio = (errors.detach().abs() / (NORMAL_QUANTILE * stacked(spreads)) + 1e-3).log()
    quantile_loss = torch.maximum(_COVERAGE * log_ratio, (_COVERAGE - 1) * log_ratio).mean() / (1 - _COVERAGE)
    return {task: part.mean() for task, part in zip(TASKS, by_task)} | {"standard_errors": quantile_loss}


@pinned
class MultiTaskModel(UnrolledModel):
    """The multi-task network of `mtl_hwic`: a policy for the estimators, with a head for each impairment.

    The first guess is cheap and needs many frames, so it trains on the whole batch. The unrolled tracker trains on a
    few of them, with the detector and the decoder in the loop.

    Args:
        width: Of the trunk.
        shared_trunk: If false, each task has a trunk of its own.
        learned: Which of "start", "controls", "spectrum" and "noise" are learned. The rest stay classical.
        tracked_frames: The frames of each batch that train the tracker.
        rounds: The iterations that it is unrolled over, each with a loss.
        loss_weights: Changes to the weights of the losses, by name.
        skipped_rounds: Up to so many iterations run without a loss before the last, which so learns a late one.

    Example:
        >>> from otsm_torch import FrameFormat
        >>> type(MultiTaskModel(width=32).receiver(FrameFormat())).__name__
        'HwicReceiver'
    """

    policy: MultiTaskPolicy
    combines_antennas = True
    _calibration_steps = 30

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
        super().__init__(tracked_frames, rounds, skipped_rounds)
        check_number("model.width", width, 1, 2048, whole=True)
        check_choice("model.shared_trunk", shared_trunk, (True, False))
        for part in learned:
            check_choice("model.learned", part, PARTS)
        for name, weight in (loss_weights or {}).items():
            check_choice("model.loss_weights", name, LOSS_WEIGHTS)
            check_number(f"model.loss_weights.{name}", weight, 0, 1e6)
        self.policy = MultiTaskPolicy(width, shared_trunk, learned)
        self._weights = LOSS_WEIGHTS | dict(loss_weights or {})
        self.settings = {
            **{"width": width, "shared_trunk": shared_trunk, "learned": list(learned)},
            **{"tracked_frames": tracked_frames, "rounds": rounds, "loss_weights": dict(loss_weights or {})},
            "skipped_rounds": skipped_rounds,
        }

    def loss_weight(self, name: str) -> float:
        return self._weights[name]

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        frames, link = batch.frames.in_rows(), batch.source.link
        few = slice(self.tracked_frames * link.frame.rx_antennas)
        receiver = self.receiver(link.frame)
        wide_draw, report_draw = torch.rand(2, dtype=torch.float32, device="cpu").tolist()
        unrolled = self._unroll(batch, wide_draw)
        tracker, fit, belief, peak = unrolled.tracker, unrolled.fit, unrolled.belief, unrolled.peak
        losses = unrolled.losses | dict.fromkeys([*TASKS, "standard_errors"], peak.new_zeros(()))
        if not unrolled.wide and report_draw < _REPORT_SHARE:
            # As in `analyse`, which knows the data of the frames that decode.
            sent = batch.source.modem.symbols(batch.frames.frame_bits[: self.tracked_frames])
            belief = known_where(belief.variance < _WILL_DECODE, sent, belief)
            settled = receiver.settle(fit, belief, _SETTLING_ROUNDS)[0]
            losses |= _report_losses(receiver, settled, true_estimates(link, take(frames.state, few)), peak[few])
        if link.stages.rx:
            losses["rx_fault"] = self._rx_stage_loss(take(frames, slice(2 * few.stop)), batch)
        if link.stages.tx:
            losses["tx_fault"] = self._tx_stage_loss(tracker, fit, frames.data[few])
        return losses

    def _rx_stage_loss(self, frames: Frames, batch: Batch) -> Tensor:
        """The frames go through the link again, with and without the Rx stages, and with the same noise."""
        link, sent = batch.source.link, batch.source.modem.framer.assemble(frames.data)
        noise = torch.randn_like(frames.as_recorded[0])
        bare = Link(link.frame, link.channel_model, link.stages.without("rx"))
        with torch.no_grad():
            impaired, wanted = (each(sent, frames.state, noise) for each in (link, bare))
        found = self.policy.rx_fault(impaired)
        gain = torch.linalg.vecdot(found, wanted).detach() / power(found.detach()).sum(1)  # Any receiver undoes a gain.
        harmless = 0.1 * frames.state.noise_variance + _HARMLESS_POWER
        return (mean_power(gain[:, None] * found - wanted) / harmless).log1p().mean()

    def _tx_stage_loss(self, tracker: Tracker, fit: Fit, data: Tensor) -> Tensor:
        """What is left once the link has been fitted to the true data. That works before any frame decodes."""
        known, fit = torch.full_like(fit.noise_variance, _HARMLESS_POWER), map_tensors(fit, Tensor.detach)
        fit = tracker.on_known_data(fit, data, known, _KNOWN_ROUNDS, own_amplifier=False)
        self.policy.learning_tx_stage = True
        try:
            residual = tracker.model.residual(fit, data, known)
        finally:
            self.policy.learning_tx_stage = False
        return (tracker.cells.data_power(residual.error) / residual.gain + _HARMLESS_POWER).log().mean()
