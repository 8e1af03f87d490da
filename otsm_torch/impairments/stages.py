"""Further impairments at either end of the link, as any torch modules."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from otsm_torch._compute import FrameRandom, pinned, seeded
from otsm_torch._identity import describe
from otsm_torch.errors import InputError, check_choice

ENDS = ("tx", "rx")
_REPEATABLE = 1e-5  # the relative difference that rounding may leave between two runs of a stage


@dataclass(frozen=True)
class StageDraws:
    """What the stages drew for a batch of frames. Both are keyed by the stage's place, such as "rx0".

    Attributes:
        values: What each stage's `draw` returned, with the batch first.
        seeds: For torch's generator while the stage runs, `[batch]`.
    """

    values: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    seeds: dict[str, Tensor] = field(default_factory=dict)

    def labels(self) -> dict[str, Tensor]:
        """Each value that is one number a frame, as real `[batch]`, under a name such as "rx0_level"."""
        labels: dict[str, Tensor] = {}
        for place, values in self.values.items():
            for name, value in values.items():
                if value[0].numel() == 1:
                    parts = (
                        {"_real": value.real, "_imag": value.imag}
                        if value.is_complex()
                        else {"": value if value.is_floating_point() else value.float()}
                    )
                    labels |= {f"{place}_{name}{suffix}": part.flatten() for suffix, part in parts.items()}
        return labels


@pinned
@dataclass(frozen=True)
class Stages:
    """Modules from complex samples `[batch, time]` to the same, which act after the amplifier or last of all.

    A stage with a method `draw(random)` gets a `FrameRandom` and returns a dict of tensors with the batch first.
    They come back as keyword arguments of `forward`, and are labels for training.

    A stage is given one frame at a time, with torch's generator seeded for that frame. So it may call `torch.randn`
    or take a mean of its whole input, and a frame still does not depend on its batch. A stage that does neither can
    set `batched = True` to get the batch at once.

    Attributes:
        tx: The modules after the amplifier, in order. Once built, the field holds a description of each, which is
            all that weights and results store. `modules` has the modules, by place: "tx0", "tx1" and so on.
        rx: The same, last before the receiver.

    Example:
        >>> class Fade(nn.Module):
        ...     def draw(self, random):
        ...         return {"gain": random.uniform("gain", 1)}
        ...
        ...     def forward(self, samples, gain):
        ...         return gain * samples
        >>> stages = Stages(rx=[Fade()])
        >>> draws = stages.draw(FrameRandom(0, "example", 0, 3))
        >>> stages.apply("rx", torch.ones(3, 8, dtype=torch.complex64), draws).shape, list(draws.labels())
        (torch.Size([3, 8]), ['rx0_gain'])
    """

    tx: Sequence[Any] = ()
    rx: Sequence[Any] = ()

    def __post_init__(self) -> None:
        self.modules: dict[str, nn.Module]
        object.__setattr__(self, "modules", {})
        for end in ENDS:
            given = getattr(self, end)
            listed = given if isinstance(given, list | tuple | nn.ModuleList) else [] if given is None else [given]
            object.__setattr__(self, end, tuple(self._add(f"{end}{k}", stage) for k, stage in enumerate(listed)))

    def _add(self, place: str, stage: Any) -> str:
        """A config passes each module with the settings that built it, and a stored file only its description."""
        if isinstance(stage, str):
            return stage
        module, settings = stage if isinstance(stage, tuple) and len(stage) == 2 else (stage, None)
        if not isinstance(module, nn.Module):
            raise InputError(f"The stage {place} is {module!r:.60}. Give an instance of a torch.nn.Module.")
        self.modules[place] = module
        return describe(module, settings)

    @staticmethod
    def of(stages: "Stages | Mapping[str, Any] | None") -> "Stages":
        """From None, or a dict with the keys "tx" and "rx"."""
        if isinstance(stages, Stages):
            return stages
        if not isinstance(stages, Mapping | None):
            raise InputError("stages must say where each one acts, such as {'rx': [MyStage()]}.")
        for end in stages or {}:
            check_choice("A key of stages", end, ENDS)
        return Stages(**stages or {})

    def __bool__(self) -> bool:
        return bool(self.tx or self.rx)

    def without(self, end: str) -> "Stages":
        """The same modules, but for those at the end "tx" or "rx"."""
        return Stages(**{e: [m for place, m in self.modules.items() if place.startswith(e)] for e in ENDS if e != end})

    def to(self, device: torch.device | str) -> "Stages":
        """Move the modules, in place."""
        for module in self.modules.values():
            module.to(device)
        return self

    def draw(self, random: FrameRandom) -> StageDraws:
        """Each stage has a random stream of its own, so it changes nothing else about a frame."""
        if len(self.modules) < len(self.tx) + len(self.rx):
            raise InputError(
                f"The stages {', '.join([*self.tx, *self.rx])} are only described, and a file may not choose which "
                "code runs. Give the modules themselves."
            )
        draws = StageDraws()
        for place, module in self.modules.items():
            own: Any = getattr(module, "draw", None)
            values = {} if own is None else own(random.branch(place))
            if not isinstance(values, dict) or not all(
                isinstance(value, Tensor) and value.shape[:1] == (random.count,) for value in values.values()
            ):
                raise InputError(
                    f"{type(module).__name__}.draw must return a dict of tensors with a row for each frame, "
                    "such as {'level': random.uniform('level', 1)}."
                )
            try:
                inspect.signature(module.forward).bind(None, **values)
            except TypeError as error:
                raise InputError(
                    f"{type(module).__name__}.forward must take the samples, and what draw returns: {error}."
                ) from error
            draws.values[place] = values
            draws.seeds[place] = (random.uniform(f"seed of {place}", 1)[:, 0] * 2**53).long()
        return draws

    def apply(self, end: str, samples: Tensor, draws: StageDraws) -> Tensor:
        """Samples `[batch, time]` through the stages of the end "tx" or "rx"."""
        for place, module in self.modules.items():
            if not place.startswith(end):
                continue
            values = draws.values[place]
            if getattr(module, "batched", False):
                samples = _run(module, samples, values)
                continue
            frames = []
            for k, seed in enumerate(draws.seeds[place].tolist()):
                with seeded(seed, samples.device):
                    frames.append(_run(module, samples[k : k + 1], {n: v[k : k + 1] for n, v in values.items()}))
            samples = torch.cat(frames)
        return samples


def _run(module: nn.Module, samples: Tensor, values: dict[str, Tensor]) -> Tensor:
    name = type(module).__name__
    out = module(samples.clone(), **values)  # It may work in place.
    if not isinstance(out, Tensor) or out.shape != samples.shape or not out.is_complex():
        got = f"{out.dtype} of shape {list(out.shape)}" if isinstance(out, Tensor) else type(out).__name__
        raise InputError(f"The stage {name} returned {got}. Return complex samples of shape {list(samples.shape)}.")
    if not out.isfinite().all():
        raise InputError(f"The stage {name} returned NaN or infinite samples. Check it for an input of 0.")
    return out.to(samples.dtype)


def check_repeatable(first: Tensor, again: Tensor) -> None:
    """Refuse stages that gave the same frame differently twice."""
    if (first - again).norm() > _REPEATABLE * first.norm():
        raise InputError(
            "A stage gives other samples each time for the same frame, so no result could be repeated. Keep no state "
            "between calls, and take random numbers from torch's generator or in a method draw(random)."
        )
