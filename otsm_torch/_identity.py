"""Short texts that tell one part from another, so that a run is never continued with other parts."""

import ast
import dataclasses
import hashlib
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_LIBRARIES = ("otsm_torch", "torch")
_MODULE_INTERNALS = frozenset(vars(nn.Module()))
_ARGUMENTS = "_receiver_arguments"  # where our receivers keep the settings that are not attributes
_SCALARS = (bool, int, float, complex, str, type(None))


def digest(parts: Iterable[Tensor | str]) -> str:
    """Twelve hex digits for these values, wherever they are stored."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            values = part.detach().resolve_conj().cpu()
            total.update((torch.view_as_real(values) if values.is_complex() else values).float().numpy().tobytes())
        else:
            total.update(part.encode(errors="replace"))
    return total.hexdigest()[:12]


def state_digest(tensors: Mapping[str, Tensor]) -> str:
    return digest(tensors[name] for name in sorted(tensors))


def class_name(kind: Any) -> str:
    """Without the package's private paths, which may move."""
    module = kind.__module__.split(".")
    return ".".join([*(module[:2] if module[0] in _LIBRARIES else module), kind.__qualname__])


def snake_case(kind: Any) -> str:
    """ConvModel as conv_model."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", kind.__name__).lower()


def is_users(kind: Any) -> bool:
    return kind is not object and kind.__module__.partition(".")[0] not in _LIBRARIES


def code_of(kind: Any) -> str:
    """Without comments and layout. A notebook keeps no source for a class, but does for its methods."""
    if inspect.isclass(kind):
        return "".join(
            code_of(value) if inspect.isfunction(value) else f"{name}={value!r}"
            for name, value in vars(kind).items()
            if inspect.isfunction(value) or (isinstance(value, _SCALARS) and not name.startswith("__"))
        )
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(kind))))
    except (OSError, TypeError, SyntaxError):
        return ""


def plain_values(value: Any) -> Iterator[Tensor | str]:
    """What can be told of an attribute. Objects that print as an address say nothing."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, np.ndarray | np.generic):
        yield repr(value.tolist())
    elif isinstance(value, _SCALARS):
        yield repr(value)
    elif inspect.isfunction(value):
        yield code_of(value)
    elif isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from plain_values(part)
    elif dataclasses.is_dataclass(value) and is_users(type(value)):
        yield from plain_values(vars(value))


def settings_of(module: nn.Module) -> dict[str, Any]:
    """Its public attributes."""
    return {k: v for k, v in vars(module).items() if k not in _MODULE_INTERNALS and not k.startswith("_")}


def _content(module: nn.Module) -> Iterator[Tensor | str]:
    yield from plain_values(module.state_dict())
    for part in module.modules():
        if own := [kind for kind in type(part).__mro__ if is_users(kind)]:
            yield from map(code_of, own)
            yield from part.buffers(recurse=False)
        for name, value in vars(part).items():
            # A private container is taken for a cache, which fills as the module runs.
            setting = not name.startswith("_") or name == _ARGUMENTS or (own and isinstance(value, _SCALARS))
            if setting and name not in _MODULE_INTERNALS:
                yield from plain_values(value)


def design_digest(module: nn.Module) -> str:
    """Of the code, the settings and the shapes, but not of the values that training changes."""
    return digest(part if isinstance(part, str) else str(part.shape) for part in _content(module))


def describe(module: nn.Module, settings: Mapping[str, Any] | None = None) -> str:
    """The class, its settings, and a digest of its weights, its attributes and, for a user's class, its code."""
    if settings is None:
        settings = {name: value for name, value in settings_of(module).items() if isinstance(value, _SCALARS)}
    shown = {
        name: ",".join(v if isinstance(v, str) else digest([v]) for v in plain_values(value))
        for name, value in settings.items()
    }
    listed = ", ".join(f"{name}={text:.40}" for name, text in sorted(shown.items()) if text)
    return f"{class_name(type(module))}({listed}) {digest([*sorted(shown.values()), *_content(module)])}"
