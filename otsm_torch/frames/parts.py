"""From a frame format's `waveform` and `layout` to their objects, and the checks of a user's own."""

import re
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import nn

from otsm_torch._compute import FrameRandom, pinned, seeded
from otsm_torch._identity import describe
from otsm_torch.errors import InputError, check_choice
from otsm_torch.frames.layouts import LAYOUTS, Layout
from otsm_torch.frames.waveforms import WAVEFORM_CLASSES, Waveform
from otsm_torch.settings import FrameFormat

_KINDS: dict[str, tuple[type, dict[str, Any]]] = {"waveform": (Waveform, WAVEFORM_CLASSES), "layout": (Layout, LAYOUTS)}
_DESCRIPTION = re.compile(r"\S+\(.*\) [0-9a-f]{12}", re.DOTALL)
_TOLERANCE = 1e-3  # of a transform's relative error. Single precision leaves far less.


class _OwnPart(str):
    """A user's object, as the text that describes it. A frame format can so be compared, hashed and stored."""

    module: nn.Module


def as_field(key: str, value: Any) -> str:
    """From a name, a class, an object, or the description that a file holds."""
    base, built_in = _KINDS[key]
    if isinstance(value, type) and issubclass(value, base):
        with seeded(0):
            value = value()
    if isinstance(value, nn.Module | type) and not isinstance(value, base):
        raise InputError(f"{key} is {value!r:.60}. Subclass otsm_torch.frames.{base.__name__}.")
    if not isinstance(value, nn.Module):
        if not (isinstance(value, str) and _DESCRIPTION.fullmatch(value)):
            check_choice(key, value, built_in)
        return value
    if type(value) is Waveform:
        return value.name
    if names := [name for name, kind in built_in.items() if type(value) is kind]:
        return names[0]
    field = _OwnPart(describe(value))
    field.module = value
    return field


@cache
def _shared(kind: type) -> Any:
    return kind()


def _part(key: str, field: str) -> Any:
    """Of a part that is only described, the base class stands in. That serves to read stored results."""
    base, built_in = _KINDS[key]
    return field.module if isinstance(field, _OwnPart) else _shared(built_in.get(field, base))


def waveform_of(frame: FrameFormat) -> Waveform:
    """Shared among frames, so leave it unchanged."""
    return _part("waveform", frame.waveform)


def layout_of(frame: FrameFormat) -> Layout:
    """Likewise. "embedded" stands for the waveform's own."""
    usual: Any = waveform_of(frame).layout
    return _shared(usual) if frame.layout == "embedded" else _part("layout", frame.layout)


def own_parts(frame: FrameFormat) -> list[nn.Module]:
    return [field.module for field in (frame.waveform, frame.layout) if isinstance(field, _OwnPart)]


def new_waveform(frame: FrameFormat) -> Waveform:
    """For a module that sends or detects these frames. A file may not choose which code runs."""
    for key, (_, built_in) in _KINDS.items():
        if (field := getattr(frame, key)) not in built_in and not isinstance(field, _OwnPart):
            raise InputError(f"The {key} {field} is only described. Give the object itself, or its _target_.")
    return waveform_of(frame) if isinstance(frame.waveform, _OwnPart) else WAVEFORM_CLASSES[frame.waveform]()


def check_parts(frame: FrameFormat) -> None:
    """Refuse a frame that its waveform or its layout does not fit, and a user's own that breaks their rules."""
    waveform, layout = waveform_of(frame), layout_of(frame)
    waveform.check(frame)
    layout.check(frame)
    if isinstance(frame.waveform, _OwnPart):
        _check_waveform(waveform, frame)
    if own_parts(frame):
        _check_layout(layout, frame)


@pinned
@torch.no_grad()
def _check_waveform(waveform: Waveform, frame: FrameFormat) -> None:
    """The receivers take noise to stay white through `demodulate`, so both ways must be unitary."""
    name, shape = type(waveform).__name__, [2, frame.sequency_bins, frame.data_rows]
    symbols = FrameRandom(0, "format", 0, 2).normal("probe", shape[1] * shape[2]).view(shape)
    symbols = symbols.to(next((each.device for each in waveform.state_dict().values()), "cpu"))
    samples = waveform(symbols.clone())
    if not isinstance(samples, torch.Tensor) or list(samples.shape) != shape or samples.dtype != symbols.dtype:
        raise InputError(f"{name}.forward must return samples of the symbols' shape and dtype, such as {shape}.")
    if not abs((gain := float(samples.norm() / symbols.norm())) - 1) < _TOLERANCE:
        raise InputError(f"{name}.forward has a gain of {gain:.3g}. Make it unitary: an FFT needs norm='ortho'.")
    if not (waveform.demodulate(samples) - symbols).norm() < _TOLERANCE * symbols.norm():
        raise InputError(f"{name}.demodulate does not undo its forward. Make it the inverse.")


def _check_layout(layout: Layout, frame: FrameFormat) -> None:
    name, rows, pilot = type(layout).__name__, layout.rows(frame), np.asarray(layout.pilot(frame))
    if len(rows) != frame.delay_bins or set(rows) - {None} != set(range(frame.data_rows)):
        raise InputError(
            f"{name}.rows must list {frame.delay_bins} rows that carry each of the data samples 0 to "
            f"{frame.data_rows - 1}, with None for the others. link.guard_rows sets how many rows are left."
        )
    shapes = (frame.delay_bins,), (frame.sequency_bins, frame.delay_bins)
    if pilot.shape not in shapes or pilot.dtype.kind not in "biufc" or not np.isfinite(pilot).all():
        raise InputError(f"{name}.pilot must return finite numbers of the shape {shapes[0]} or {shapes[1]}.")
