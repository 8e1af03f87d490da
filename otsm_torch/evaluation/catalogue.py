"""From a name, a class, an object or weights to a receiver. The built-in ones are made the same way."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import cycle
from pathlib import Path
from typing import Any

import torch
from matplotlib.colors import is_color_like
from matplotlib.markers import MarkerStyle
from torch import Tensor, nn

from otsm_torch._compute import pinned, seeded
from otsm_torch._identity import describe, snake_case
from otsm_torch.detectors import Detector
from otsm_torch.errors import InputError, check_choice, suggest
from otsm_torch.evaluation.looks import ENTRIES, SPARE_COLOURS, SPARE_MARKERS, Entry
from otsm_torch.evaluation.plan import Case
from otsm_torch.learning import Weights
from otsm_torch.learning.built_in import BUILT_IN_MODELS
from otsm_torch.models import Model
from otsm_torch.receivers import HwicReceiver, InformedReceiver, KnownCsiReceiver, Receiver
from otsm_torch.receivers.table import ANALYTICAL, KINDS, LEARNED, UNFOLDED
from otsm_torch.settings import ChannelModel, FrameFormat
from otsm_torch.settings.frame import check_combines
from otsm_torch.unfolded import UnfoldedReceiver

_PARTS = (Detector, Receiver, InformedReceiver)
_Named = dict[str, Tensor]
_LOOK = ("label", "colour", "marker")
_SOURCES = ("_target_", "checkpoint", "receiver")
RUNNABLE = tuple(name for name in KINDS if name not in ANALYTICAL)
CONSTANT_GUESS = "prior_mean"  # the reference for estimation


@dataclass(frozen=True)
class Definition:
    """How to make a receiver for any link. `source` is a class or function of the frame, a built part, or a model."""

    source: Any
    settings: Mapping[str, Any] = field(default_factory=dict)
    look: Mapping[str, str] = field(default_factory=dict)
    weights: Weights | None = None  # what the model was loaded from
    lenient: bool = False  # The settings of mtl_hwic do not bind another kind of receiver that runs under that name.

    @staticmethod
    def of(value: Any) -> "Definition":
        """From a built-in name, the path of weights, `Weights`, a source, or a dict as under `define`."""
        if isinstance(value, Definition):
            return value
        if isinstance(value, Mapping):
            return Definition._of_settings(dict(value))
        if isinstance(value, str) and value in RUNNABLE:
            shipped = {model.name: model.shipped for model in BUILT_IN_MODELS}
            return Definition.learned(shipped[value]) if value in shipped else Definition(KINDS[value])
        if (
            isinstance(value, str)
            and value not in ("latest", "shipped")
            and Path(value).stem == value
            and not Path(value).exists()
        ):
            raise InputError(f"There is no receiver or folder '{value}'. {suggest(value, RUNNABLE)}")
        if isinstance(value, str | Path | Weights):
            return Definition.learned(value)
        if not isinstance(value, (*_PARTS, Model)) and (isinstance(value, nn.Module) or not callable(value)):
            raise _not_a_receiver(f"{value!r:.60}")
        return Definition(value)

    @staticmethod
    def _of_settings(settings: dict[str, Any]) -> "Definition":
        look = {key: settings.pop(key) for key in _LOOK if key in settings}
        if not is_color_like(look.get("colour", "k")) or str(look.get("marker", "o")) not in MarkerStyle.markers:
            raise InputError(f"Matplotlib cannot draw {look}. Give a colour such as 'navy', and a marker such as 'o'.")
        key = next((key for key in _SOURCES if key in settings), None)
        if key is None or (key == "_target_" and isinstance(settings[key], str)):
            raise InputError("A definition needs a class under _target_, weights under checkpoint, or a receiver.")
        source = settings.pop(key)
        found = (
            Definition.learned(source, settings.pop("model", None)) if key == "checkpoint" else Definition.of(source)
        )
        return replace(found, settings=settings, look={name: str(value) for name, value in look.items()})

    @staticmethod
    def learned(weights: str | Path | Weights | None = None, model: Model | None = None) -> "Definition":
        """A model alone is taken as it is. With weights too, they go into a copy of it."""
        if weights is None and model is not None:
            return Definition(model)
        weights = weights if isinstance(weights, Weights) else Weights.load(weights)
        return Definition(weights.model(copy.deepcopy(model)), weights=weights)

    @property
    def built_in_name(self) -> str | None:
        """That of the built-in receiver of this very class."""
        if isinstance(self.source, Model):
            return {model.kind: model.name for model in BUILT_IN_MODELS}.get(type(self.source))
        return next((name for name in RUNNABLE if KINDS[name] in (self.source, type(self.source))), None)

    @property
    def default_name(self) -> str:
        return self.built_in_name or snake_case(self.source if hasattr(self.source, "__name__") else type(self.source))

    def _check_frame(self, frame: FrameFormat) -> None:
        """Weights know only the built-in models, so a user's own is asked here."""
        if self.weights is not None and not self.source.takes_any_frame:
            self.weights.check_frame(frame)

    def part(self, frame: FrameFormat, channel: ChannelModel) -> Detector | Receiver | InformedReceiver:
        """The detector or the receiver itself."""
        source, settings = self.source, dict(self.settings)
        if isinstance(source, Model):
            self._check_frame(frame)
            source = source.receiver(frame)
            if type(source) is HwicReceiver or type(source) is UnfoldedReceiver:
                _check_settings(type(source), frame, settings)
                return source.with_settings(**settings)
        if isinstance(source, nn.Module):
            if settings and not self.lenient:
                raise InputError(f"{type(source).__name__} is already built, and takes no {', '.join(settings)}.")
        else:
            source = _construct(source, frame, channel, settings)
        if not isinstance(source, _PARTS):
            raise _not_a_receiver(type(source).__name__)
        if source.frame != frame:
            key = next(key for key, value in vars(frame).items() if getattr(source.frame, key) != value)
            raise InputError(
                f"{type(source).__name__} was built for {key}={getattr(source.frame, key)}, and the link has "
                f"{key}={getattr(frame, key)}. Build it for that frame, or give its class."
            )
        if isinstance(source, InformedReceiver) and source.link.channel_model.spill_taps != channel.spill_taps:
            raise InputError(f"{type(source).__name__} was built for other spill_taps. Give it the link's channel.")
        return source

    def build(self, frame: FrameFormat, channel: ChannelModel | None = None) -> Receiver | InformedReceiver:
        part = self.part(frame, channel := channel or ChannelModel())
        return KnownCsiReceiver(part, channel) if isinstance(part, Detector) else part

    def estimator(self, case: Case) -> tuple[nn.Module, Callable[[Tensor], tuple[_Named, _Named]]]:
        """What estimates the impairments, and its function from samples to the estimates and their standard errors."""
        model = self.source
        if isinstance(model, Model) and type(model).estimate_impairments is not Model.estimate_impairments:
            self._check_frame(case.frame)
            check_combines(model, case.frame)
            return model, lambda samples: (model.estimate_impairments(samples, case.frame), {})
        part = self.part(case.frame, case.channel)
        return part, part.estimates_with_errors if isinstance(part, Receiver) else lambda _: ({}, {})

    def identity(self, receiver: nn.Module) -> str:
        part = receiver.detector if type(receiver) is KnownCsiReceiver else receiver
        own = describe(part, self.settings or None)
        return f"{describe(self.source, {})} {own}" if isinstance(self.source, Model) else own

    def warn_outside(self, case: Case) -> None:
        if self.weights is not None:
            self.weights.warn_outside(case.frame, case.channel, case.scenario, case.stages)


def _check_settings(kind: Any, frame: FrameFormat, settings: dict[str, Any]) -> None:
    try:
        inspect.signature(kind).bind(frame, **settings)
    except TypeError as error:
        name = getattr(kind, "__name__", "the receiver")
        raise InputError(f"The settings do not fit {name}, which gets the frame first: {error}.") from error


def _construct(kind: Any, frame: FrameFormat, channel: ChannelModel, settings: dict[str, Any]) -> Any:
    if isinstance(kind, type):
        if not issubclass(kind, _PARTS):
            raise _not_a_receiver(kind.__name__)
        if issubclass(kind, InformedReceiver) and "channel" in inspect.signature(kind).parameters:
            settings = {"channel": channel} | settings
    _check_settings(kind, frame, settings)
    with seeded(0):  # Every shard gets the same values in layers that start at random.
        return kind(frame, **settings)


def _not_a_receiver(name: str) -> InputError:
    return InputError(
        f"{name} is not a receiver. Subclass Detector, Receiver or InformedReceiver. "
        "A Model goes under model, beside its checkpoint."
    )


class Catalogue:
    """The built-in names and the user's own. A definition is read when it is first asked for."""

    def __init__(
        self,
        define: Mapping[str, Any] | None = None,
        receiver_settings: Mapping[str, Mapping[str, Any]] | None = None,
        weights: str | Path | Weights | None = None,
        model: Model | None = None,
    ) -> None:
        self.own = dict(define or {})
        self._settings, self._learned = receiver_settings or {}, (weights, model)
        self._definitions: dict[str, Definition] = {}
        for name in self.own:
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise InputError(f"{name!r} cannot name a receiver. Use a word.")
            if name in (*ANALYTICAL, CONSTANT_GUESS):
                raise InputError(f"The name '{name}' is reserved. Give your receiver another.")
            # A definition wins, so that a name stays the user's when a later release brings one like it.
            if name in ENTRIES and self[name].built_in_name != name:
                warnings.warn(f"Your '{name}' takes the place of the built-in receiver of that name.", stacklevel=1)

    def __getitem__(self, name: str) -> Definition:
        if name not in self._definitions:
            check_choice("A receiver", name, (*self.own, *RUNNABLE))
            if name in self.own:
                found = Definition.of(self.own[name])
            else:
                found = Definition.learned(*self._learned) if name == LEARNED else Definition.of(name)
            shadows = name in self.own and name in ENTRIES and found.built_in_name != name
            settings = {**({} if shadows else self._settings.get(name, {})), **found.settings}
            self._definitions[name] = replace(found, settings=settings, lenient=name == LEARNED)
        return self._definitions[name]

    def entries(self, knows: Mapping[str, str]) -> dict[str, Entry]:
        """The look of each of these receivers, given what it knows."""
        entries, spare = {}, zip(cycle(SPARE_COLOURS), cycle(SPARE_MARKERS))
        for name, told in knows.items():
            definition = self[name]
            if definition.built_in_name == name:
                entry = ENTRIES[name]
            else:  # A user's model that runs under the name mtl_hwic is shown as what it is.
                entry = Entry(definition.default_name if name == LEARNED else name, told, *next(spare))
            entries[name] = replace(entry, **definition.look)
        return entries


@contextmanager
def evaluating(*modules: Any) -> Iterator[None]:
    """Put modules in evaluation mode without gradients, and back: a user may be in the middle of training them."""
    roots = [module for module in modules if isinstance(module, nn.Module)]
    modes = {module: module.training for root in roots for module in root.modules()}
    try:
        for root in roots:
            root.eval()
        with torch.no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def named(receivers: Any) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The names and the definitions in one receiver, a list of them, or a dict of them by name."""
    if isinstance(receivers, Mapping):
        pairs = list(receivers.items())
    else:
        single = isinstance(receivers, str | nn.Module) or not isinstance(receivers, Iterable)
        pairs = [_with_name(each) for each in ([receivers] if single else receivers)]
    names = [name for name, _ in pairs]
    define = {
        name: value for name, value in pairs if not (isinstance(value, str) and value == name and name in ENTRIES)
    }
    if twice := [name for name in define if names.count(name) > 1]:
        raise InputError(f"Two receivers would be called {twice[0]}. Name them in a dict: {{'a': first, 'b': second}}.")
    return tuple(names), define


def _with_name(value: Any) -> tuple[str, Any]:
    if isinstance(value, str) and value in ENTRIES:
        return value, value
    definition = Definition.of(value)
    return str(value) if isinstance(value, str | Path) else definition.default_name, definition


@pinned
def build_receiver(
    name: str,
    frame: FrameFormat,
    channel: ChannelModel | None = None,
    weights: str | Path | Weights | None = None,
    model: Model | None = None,
    **settings: Any,
) -> Receiver | InformedReceiver:
    """A built-in receiver by its name.

    Args:
        name: Such as "vamp_em" or "mtl_hwic".
        frame: The frame format.
        channel: For the receivers that are told the CSI.
        weights: For `mtl_hwic` or `unfolded`. By default the shipped ones, unless there is a `model`.
        model: For the same two. It is used as it is; with `weights` too, they go into a copy of it.
        **settings: For the receiver's class, such as `rounds`.

    Example:
        >>> build_receiver("vamp_em", FrameFormat(), rounds=8).detector.rounds
        8
    """
    if name == UNFOLDED and (weights is not None or model is not None):
        return replace(Definition.learned(weights, model), settings=settings).build(frame, channel)
    return Catalogue(None, {name: settings}, weights, model)[name].build(frame, channel)
