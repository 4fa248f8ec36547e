"""Digests that tell whether a function is still the one that filled a store."""

import ast
import contextlib
import functools
import hashlib
import inspect
import numbers
import os
import sysconfig
import textwrap
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.spending import Spending
from wpgsd_lab.exact.graph import Graph

_LIBRARIES = [
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
]
_DEEPEST = 12


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _source(function: types.FunctionType) -> Any:
    """Return the code without comments or layout, which do not make it another study."""
    if function.__name__ != "<lambda>":  # a lambda's source is the whole statement around it
        with contextlib.suppress(OSError, SyntaxError):
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    codes = _codes(function.__code__)
    return [
        (c.co_code, c.co_names, [k for k in c.co_consts if not isinstance(k, types.CodeType)])
        for c in codes
    ]


def _parts(value: Any) -> dict[str, Any]:
    """Return, by name, what a callable's or an object's behaviour rests on."""
    if isinstance(value, functools.partial):
        return _parts(value.func) | {"its arguments": value.args, **value.keywords}
    if isinstance(value, types.MethodType):
        return _parts(value.__func__) | _parts(value.__self__)
    if not isinstance(value, types.FunctionType):
        state = (
            getattr(value, "__dict__", {}) if not isinstance(value, type | types.ModuleType) else {}
        )
        call = inspect.getattr_static(type(value), "__call__", None)
        code = _parts(call) if isinstance(call, types.FunctionType) else {}
        return code | {"its type": getattr(value, "__name__", type(value).__name__), **state}
    cells = {}
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            cells[name] = cell.cell_contents
    if any(Path(value.__code__.co_filename).is_relative_to(folder) for folder in _LIBRARIES):
        return {
            "its name": value.__name__,
            **cells,
        }  # an upgrade must not lock users out of a store
    used = {name for code in _codes(value.__code__) for name in code.co_names}
    named = {name: value.__globals__[name] for name in used & value.__globals__.keys()}
    return {
        "its code": _source(value),
        "its defaults": (value.__defaults__, value.__kwdefaults__),
        **named,
        **cells,
    }


def _describe(value: Any, within: tuple[int, ...]) -> Any:
    if id(value) in within or len(within) > _DEEPEST:
        return "..."
    describe = functools.partial(_describe, within=(*within, id(value)))
    if isinstance(value, np.ndarray | np.generic):
        return describe(value.tolist())
    if value is None or isinstance(
        value, str | bytes | numbers.Number | sympy.Basic | Graph | os.PathLike
    ):
        return repr(value)
    if isinstance(value, Design | Spending):
        return describe(value.to_dict() if isinstance(value, Design) else value._spec())
    if type(value).__module__.partition(".")[0] in ("pandas", "xarray") and hasattr(
        value, "to_dict"
    ):
        return describe(value.to_dict())
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset | Mapping):
        return sorted(
            repr(describe(item))
            for item in (value.items() if isinstance(value, Mapping) else value)
        )
    return describe(_parts(value))


def digest(value: Any) -> str:
    return hashlib.sha256(repr(_describe(value, ())).encode()).hexdigest()[:16]


def fingerprint(function: Any) -> dict[str, str]:
    """Return a digest of a function's code, and of each value that it captures or names."""
    return {name: digest(part) for name, part in _parts(function).items()}
