"""Where a training run starts: anew, from a checkpoint, or not at all because it has finished."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from otsm_torch._files import first_difference, stamp
from otsm_torch._tensor_files import WEIGHTS_NAME
from otsm_torch.errors import InputError
from otsm_torch.learning.recipe import BUILT_IN, Recipe
from otsm_torch.learning.weights import CHECKPOINT_NAME, Weights, find_checkpoint, read_checkpoint

_NEWER_RANGES = ("far_frames", "plain_channels", "analogue_batches", "weak_codes")
_READ = "what the code of the model and the stages reads"
_UNROLLING = ("rounds", "skipped_rounds", "tracked_frames")


@dataclass(frozen=True)
class RunIdentity:
    """What a checkpoint must share with a run that goes on from it."""

    recipe: Recipe
    ranks: int
    design: str | None  # the digest of a user's model, which the recipe only names
    surroundings: str | None  # that of the constants and helpers that a user's model and stages read

    def header(self) -> dict[str, Any]:
        digests = {"design": self.design, "surroundings": self.surroundings}
        return stamp("checkpoint") | {"recipe": self.recipe.to_dict(), "ranks": self.ranks} | digests

    def difference(self, path: Path, *, asked_for: bool) -> str | None:
        """With a checkpoint that was asked for, the number of steps and the model's code may change."""
        theirs = Weights.load(path).recipe
        saved = read_checkpoint(path)["otsm_torch"] if path.name != WEIGHTS_NAME else self.header()
        if saved["version"] == 1:  # It has no digests, and may leave the model unstated.
            model = self.recipe.model if theirs.model == Recipe().model else theirs.model
            # The recipe of mtl_hwic has other rounds, tracked frames and ranges now, and the run goes on with those.
            if model.get("_target_") in BUILT_IN and "rounds" in model:
                model = model | {name: value for name, value in self.recipe.model.items() if name in _UNROLLING}
            ranges = replace(theirs.ranges, **{name: getattr(self.recipe.ranges, name) for name in _NEWER_RANGES})
            theirs = replace(theirs, inputs=self.recipe.inputs, model=model, ranges=ranges)
        stored = theirs.to_dict() | {"ranks": saved.get("ranks"), "the model's code": saved.get("design", self.design)}
        wanted = self.recipe.to_dict() | {"ranks": self.ranks, "the model's code": self.design}
        stored[_READ], wanted[_READ] = saved.get("surroundings", self.surroundings), self.surroundings
        free = dict.fromkeys(("max_steps", "the model's code", _READ) if asked_for else ())
        return first_difference(*(json.loads(json.dumps(side | free)) for side in (stored, wanted)))

    def starting_point(self, folder: Path, resume: str | Path | None) -> Path | None:
        """None for a new run, a checkpoint to go on from, or the folder's weights if this run has finished."""
        checkpoint, weights = folder / CHECKPOINT_NAME, folder / WEIGHTS_NAME
        if resume is not None:
            resume = find_checkpoint(Path(resume))
            read_checkpoint(resume)
            if difference := self.difference(resume, asked_for=True):
                raise InputError(
                    f"{resume} is from another recipe: {difference}. Repeat that run's settings, or start from its "
                    "weights with init= in place of resume=."
                )
            if resume.resolve().parent == folder.resolve():
                return resume
        if (held := next(filter(Path.is_file, (checkpoint, weights)), None)) is None:
            return resume
        if difference := self.difference(held, asked_for=False):
            longer = "" if self.difference(held, asked_for=True) else f", or go on with resume={folder}"
            raise InputError(f"{folder} already holds a run: {difference}. Choose another output_dir{longer}.")
        # Weights of another length are those of a run that this one was asked to make longer.
        return (
            weights if weights.is_file() and Weights.load(weights).recipe.max_steps == self.recipe.max_steps else held
        )
