"""What a user's code reads from around it: module constants, helper functions, closures and default arguments.

A change there changes a result just as a change in the class does, so a run must not go on across one.
"""

import ast
import dataclasses
import enum
import functools
import inspect
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from torch import Tensor, nn

from otsm_torch._identity import code_of, digest, is_users, plain_values, settings_of

_INSTALLED = tuple(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib"))
_CHANGING_METHODS = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "clear", "add_"}


def _names_in(code: CodeType) -> Iterator[str]:
    """Of globals and attributes, those in lambdas and comprehensions too."""
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names_in(inner)


def _changed_by(function: FunctionType) -> Iterator[str]:
    """The names that it writes to, such as a cache or a count of calls. Those are no settings."""
    for node in ast.walk(ast.parse(code_of(function))):
        match node:
            case ast.Global(names) | ast.Nonlocal(names):
                yield from names
            case ast.Attribute(attr=name, ctx=ast.Store()):
                yield name
            case ast.Subscript(ast.Name(name) | ast.Attribute(attr=name), ctx=ast.Store()):
                yield name
            case ast.Attribute(ast.Name(name) | ast.Attribute(attr=name), method) if method in _CHANGING_METHODS:
                yield name


class _Walk:
    """Collects each value under the name that it was read by. It follows the user's own code, and no library's."""

    def __init__(self, packages: set[str]) -> None:
        self.found: list[tuple[tuple[str, ...], Tensor | str]] = []
        self.changed: set[str] = set()
        self._packages, self._seen = packages, dict[int, Any]()

    def _is_own(self, module_name: str | None) -> bool:
        package, file = str(module_name).partition(".")[0], getattr(sys.modules.get(str(module_name)), "__file__", None)
        if package in self._packages:
            return True
        return package != "otsm_torch" and file is not None and not any(map(Path(file).is_relative_to, _INSTALLED))

    def visit(self, value: Any, path: tuple[str, ...], names: frozenset[str] = frozenset()) -> None:
        """`names` are those in the code that reads it, as a module's other attributes do not count."""
        if isinstance(value, ModuleType):
            if self._is_own(value.__name__) and len(path) == len(set(path)):
                for name in sorted(names & vars(value).keys()):
                    self.visit(vars(value)[name], (*path, name), names)
        elif isinstance(value, enum.Enum | os.PathLike | range | slice | bytes):
            self.found.append((path, str(value)))
        elif (parts := self._parts(value)) is None:
            self.found += [(path, part) for part in plain_values(value) if not callable(value)]
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            if isinstance(value, FunctionType):
                self.found.append((path, code_of(value)))
                self.changed.update(_changed_by(value))
                names = frozenset(_names_in(value.__code__))
            for name, part in parts:
                self.visit(part, (*path, name), names)

    def _parts(self, value: Any) -> Iterable[tuple[str, Any]] | None:
        """By name, or None for a value that is not looked into."""
        if isinstance(value, FunctionType) and self._is_own(value.__globals__.get("__name__")):
            cells = zip(value.__code__.co_freevars, value.__closure__ or ())
            read = sorted(value.__globals__.keys() & set(_names_in(value.__code__)))
            return [
                *((name, value.__globals__[name]) for name in read),
                *((name, cell.cell_contents) for name, cell in cells if "empty" not in repr(cell)),
                ("", (value.__defaults__, value.__kwdefaults__)),
            ]
        if isinstance(value, type):
            own = [kind for kind in value.__mro__ if self._is_own(kind.__module__)]
            return [(n, part) for kind in own for n, part in vars(kind).items() if n[:2] != "__" or callable(part)]
        if isinstance(value, nn.Module):
            return [("", type(value)), *settings_of(value).items(), *value.named_children()]
        if isinstance(value, functools.partial):
            return [("", (value.func, value.args, value.keywords))]
        if isinstance(value, property | functools.cached_property):
            return [("", value.fget if isinstance(value, property) else value.func)]
        if callable(value) or isinstance(value, classmethod):  # such as a decorated function
            inner = getattr(value, "__wrapped__", None) or getattr(value, "__func__", None)
            if inner is not None:
                return [("", inner)]
        if isinstance(value, Mapping):
            return [(key if isinstance(key, str) else "", part) for key, part in value.items()]
        if isinstance(value, list | tuple | set | frozenset):
            return [("", part) for part in (sorted(value, key=repr) if isinstance(value, set | frozenset) else value)]
        if (
            dataclasses.is_dataclass(value)
            or isinstance(value, SimpleNamespace)
            or self._is_own(type(value).__module__)
        ):
            return [("", type(value)), *getattr(value, "__dict__", {}).items()]
        return None


def surroundings_digest(*modules: nn.Module) -> str | None:
    """Of what the users' code in these modules reads. None if they hold no such code."""
    parts = [part for module in modules for part in module.modules()]
    functions = [each for part in parts for each in settings_of(part).values() if isinstance(each, FunctionType)]
    roots = [root for root in (*map(type, parts), *functions) if is_users(root)]
    walk = _Walk({root.__module__.partition(".")[0] for root in roots})
    for root in roots:
        walk.visit(root, ())
    for part in parts:  # An object of the user's own class can hold settings too.
        if is_users(type(part)):
            walk.visit([each for each in settings_of(part).values() if not isinstance(each, Tensor)], ())
    return digest(value for path, value in walk.found if walk.changed.isdisjoint(path)) if roots else None
