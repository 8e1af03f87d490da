"""The Lightning module: the optimiser, a training step and validation."""

import math
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from otsm_torch._files import stamp
from otsm_torch.coding.source import Frames, FrameSource
from otsm_torch.learning.panels import constellations, phase_track
from otsm_torch.learning.recipe import Recipe
from otsm_torch.learning.stream import FrameStream
from otsm_torch.models.model import THRESHOLD_DB, Model
from otsm_torch.receivers import HwicReceiver, OracleReceiver, Reception, true_estimates

VALIDATION_BATCH = 32
_VALIDATION_MARGIN_DB = 4.0  # Es/N0 over the code's threshold: low enough that a small set shows errors
_MAX_GRADIENT_NORM = 3.0
_WARM_UP = 0.03  # of the steps


class TrainingModule(lightning.LightningModule):
    """Makes its own frames from the step count, so a resumed run goes on with exactly the frames that were next."""

    def __init__(self, model: Model, recipe: Recipe) -> None:
        super().__init__()
        self.model, self.recipe = model, recipe
        self.stream = FrameStream(recipe.frame, recipe.channel, recipe.scenario, recipe.ranges, recipe.seed, "training")
        self._baseline_errors: dict[int, dict[str, Tensor]] = {}
        self._skipped = 0

    def configure_optimizers(self) -> Any:
        steps = self.recipe.max_steps

        def schedule(step: int) -> float:
            return min(1, (step + 1) / (_WARM_UP * steps + 1)) * (0.505 + 0.495 * math.cos(math.pi * step / steps))

        optimiser = torch.optim.AdamW(self.parameters(), self.recipe.learning_rate, (0.9, 0.98), fused=True)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, schedule)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def training_step(self, *_: Any) -> Tensor:
        batch = self.stream.batch(self.global_step, self.recipe.batch_size, self.global_rank, self.device)
        losses = self.model.losses(batch)
        total = torch.stack([self.model.loss_weight(name) * loss for name, loss in losses.items()]).sum()
        if (self.global_step + 1) % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            self.log_dict({f"loss/{name}": loss for name, loss in losses.items()}, sync_dist=True)
            self.log("loss/total", total, prog_bar=True, sync_dist=True)
            self.log("training/skipped_steps", float(self._skipped))
        return total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Gradients are shared by now, so every rank skips the same steps."""
        if not torch.nn.utils.clip_grad_norm_(self.parameters(), _MAX_GRADIENT_NORM).isfinite():
            self._skipped += 1
            optimizer.zero_grad(set_to_none=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        details = {"recipe": self.recipe.to_dict(), "ranks": self.trainer.world_size}
        checkpoint["otsm_torch"] = stamp("checkpoint") | details

    def validation_step(self, index: int, *_: Any) -> None:
        """The same frames every time, whatever the seed: those of the recipe's scenario in the validation stream."""
        recipe, frame = self.recipe, self.recipe.frame
        source = FrameSource(frame, recipe.channel, recipe.scenario, stream="validation", device=self.device)
        ebn0_db = THRESHOLD_DB[frame.qam] + _VALIDATION_MARGIN_DB - frame.esn0_db(0)
        frames = source.draw(VALIDATION_BATCH, ebn0_db, index * VALIDATION_BATCH)

        def ber(reception: Reception) -> Tensor:
            return (reception.bits != frames.message).float().mean()

        if index not in self._baseline_errors:
            self._baseline_errors[index] = {
                "classical_hwic": ber(HwicReceiver(frame).to(self.device)(frames.received)),
                "oracle": ber(OracleReceiver(frame, recipe.channel).to(self.device)(frames.received, frames.state)),
            }
        receiver = self.model.receiver(frame)
        errors = self._baseline_errors[index] | {"mtl_hwic": ber(receiver(frames.received))}
        values = {f"validation_ber/{name}": value for name, value in errors.items()}
        if isinstance(receiver, HwicReceiver):
            truth = vars(true_estimates(source.link, frames.state))
            estimates = vars(receiver.analyse(frames.received).estimates)
            values |= {f"mean_absolute_error/{n}": (estimates[n] - truth[n]).abs().mean() for n in truth}
            if index == 0:
                self._draw(receiver, source, source.draw(1, ebn0_db + 12))
        self.log_dict(values, batch_size=VALIDATION_BATCH, sync_dist=True)

    def _draw(self, receiver: HwicReceiver, source: FrameSource, frames: Frames) -> None:
        if isinstance(self.logger, TensorBoardLogger):
            analysis, writer = receiver.analyse(frames.received), self.logger.experiment
            before = receiver.modem.framer.grid(frames.received)[0, : source.frame.data_rows]
            writer.add_figure("constellations", constellations(before, analysis.symbols[0]), self.global_step)
            true = -(frames.state.tx_phase_rad + frames.state.rx_phase_rad)[0]
            figure = phase_track(analysis.phase_rad[0], true, 4 * source.frame.delay_bins)
            writer.add_figure("phase_track", figure, self.global_step)

    def on_train_start(self) -> None:
        if isinstance(self.logger, TensorBoardLogger):
            lines = [f"validation_ber/{name}" for name in ("mtl_hwic", "classical_hwic", "oracle")]
            self.logger.experiment.add_custom_scalars({"validation": {"BER": ["Multiline", lines]}})
