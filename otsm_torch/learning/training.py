"""A training run: its folder, checkpoints and final weights."""

import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO

from otsm_torch._files import atomic, first_difference
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.learning.module import TrainingModule
from otsm_torch.learning.recipe import Recipe
from otsm_torch.learning.weights import CHECKPOINT_NAME, WEIGHTS_NAME, Weights, read_checkpoint
from otsm_torch.models.model import Model

__all__ = ["RunSettings", "train"]


@dataclass(frozen=True)
class RunSettings:
    """Where a run computes, and how often it looks up. Of these, only the number of ranks changes the weights."""

    accelerator: str = "cpu"
    devices: int = 1
    num_nodes: int = 1
    checkpoint_every: int = 100
    validate_every: int = 1000
    validation_batches: int = 4
    log_every: int = 10
    progress_bar: bool = True

    def __post_init__(self) -> None:
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda", "mps"))
        check_choice("trainer.progress_bar", self.progress_bar, (True, False))
        for name in ("devices", "num_nodes", "checkpoint_every", "validate_every", "validation_batches", "log_every"):
            check_number(f"trainer.{name}", getattr(self, name), 1, 10**9 if "every" in name else 4096, whole=True)


class _WholeCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with atomic(Path(path)) as scratch:
            scratch.write_bytes(buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class _KeepLast(lightning.Callback):
    def __init__(self, path: Path, every: int) -> None:
        self.path, self.every = path, every

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.global_step % self.every == 0 or trainer.global_step == trainer.max_steps:
            trainer.save_checkpoint(self.path, weights_only=False)


class _Ticks:
    """What Lightning iterates over: numbers, of which each rank takes its share. The module makes the frames."""

    def __init__(self, start: int = 0, stop: int | None = None, step: int = 1) -> None:
        self._range = start, stop, step

    def __iter__(self) -> Iterator[int]:
        start, stop, step = self._range
        return count(start, step) if stop is None else iter(range(start, stop, step))


class _Data(lightning.LightningDataModule):
    def __init__(self, validation_batches: int) -> None:
        super().__init__()
        self._batches = validation_batches

    def train_dataloader(self) -> _Ticks:
        return _Ticks()

    def val_dataloader(self) -> _Ticks:
        assert self.trainer is not None
        ranks = self.trainer.world_size
        return _Ticks(self.trainer.global_rank, -(-self._batches // ranks) * ranks, ranks)


def _check_resume(path: Path, recipe: Recipe, ranks: int) -> None:
    """Only the number of steps may change; the learning rate's schedule then stretches to it."""
    saved = read_checkpoint(path)["otsm_torch"]
    stored, wanted = (
        json.loads(json.dumps(r | {"ranks": n, "max_steps": None}))
        for r, n in ((saved["recipe"], saved["ranks"]), (recipe.to_dict(), ranks))
    )
    if difference := first_difference(stored, wanted):
        raise InputError(
            f"{path} is from another recipe: {difference}. Repeat that run's settings, or start from its weights "
            "with init= in place of resume=."
        )


def train(
    model: Model,
    recipe: Recipe,
    folder: Path,
    settings: RunSettings | None = None,
    resume: Path | None = None,
    on_start: Callable[[], None] | None = None,
) -> Path | None:
    """Train, and return the path of the weights, or None on all ranks but the first.

    The first rank calls `on_start` once the run has passed its checks.
    """
    settings = settings or RunSettings()
    ranks = settings.devices * settings.num_nodes
    if resume is not None:
        _check_resume(resume, recipe, ranks)
    own_checkpoint = resume is not None and resume.resolve().parent == folder.resolve()
    if not own_checkpoint and any((folder / name).exists() for name in (CHECKPOINT_NAME, WEIGHTS_NAME)):
        raise InputError(f"{folder} already holds a run. Go on with resume={folder}, or choose another output_dir.")
    model.receiver(recipe.frame)  # refuses a frame that the model cannot receive
    module, data = TrainingModule(model.train(), recipe), _Data(settings.validation_batches)
    module.stream.batch(0, 1)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    trainer = lightning.Trainer(
        accelerator=settings.accelerator,
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        strategy="ddp_find_unused_parameters_true" if ranks > 1 else "auto",
        max_steps=recipe.max_steps,
        val_check_interval=min(settings.validate_every, recipe.max_steps),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        log_every_n_steps=min(settings.log_every, recipe.max_steps),
        logger=TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False),
        callbacks=[_KeepLast(folder / CHECKPOINT_NAME, settings.checkpoint_every)],
        plugins=[_WholeCheckpoints()],
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=settings.progress_bar,
        use_distributed_sampler=False,
        inference_mode=False,
    )
    if on_start is not None and trainer.is_global_zero:
        on_start()
    with warnings.catch_warnings():
        # Lightning's advice on data loaders does not apply, as the frames depend only on the step.
        warnings.filterwarnings("ignore", message=".*(dataloader|LeafSpec|find_unused_parameters).*")
        trainer.fit(module, datamodule=data, ckpt_path=resume)
    if not trainer.is_global_zero:
        return None
    Weights(dict(model.state_dict()), recipe, trainer.global_step).save(folder / WEIGHTS_NAME)
    return folder / WEIGHTS_NAME
