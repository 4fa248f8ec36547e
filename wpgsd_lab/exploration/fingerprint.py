"""Digests that tell whether a function is still the one that filled a store."""

import ast
import contextlib
import dis
import functools
import hashlib
import inspect
import numbers
import os
import sys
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
_HOLDERS = ("wpgsd_lab", "types", "argparse")  # libraries whose objects hold users' settings
_DEEPEST = 16
_STOPS = ("exit", "_exit", "kill", "abort")


def _is_users(module_name: str | None, file: str | None = None) -> bool:
    """Tell users' code from libraries', whose upgrades must not lock anyone out of a store."""
    file = file or getattr(sys.modules.get(module_name or ""), "__file__", None)
    if file is None:
        return module_name == "__main__"
    return not any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)


class _WithoutGuards(ast.NodeTransformer):
    """Drops each `if` that can only stop the study, since it can change no stored result."""

    def visit_Try(self, node: ast.Try) -> ast.AST:
        return node

    def visit_With(self, node: ast.With) -> ast.AST:  # it too can catch what is raised
        return node

    def visit_If(self, node: ast.If) -> ast.AST | None:
        match node.body:
            case [ast.Raise() as stop] if not node.orelse and "Infeasible" not in ast.unparse(stop):
                return None
            case [ast.Expr(ast.Call(ast.Attribute(attr=name)))] if (
                not node.orelse and name in _STOPS
            ):
                return None
        return self.generic_visit(node)


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _reading(
    function: types.FunctionType, outermost: bool
) -> tuple[Any, dict[str, set[Any] | None]]:
    """Return the code without comments, and the names that it reads.

    With each name go the only keys under which it is read, or None if it is read whole.
    """
    if function.__name__ != "<lambda>":  # a lambda's source is the whole statement around it
        with contextlib.suppress(OSError, SyntaxError):
            tree = ast.parse(textwrap.dedent(inspect.getsource(function.__code__)))
            tree = _WithoutGuards().visit(tree) if outermost else tree
            nodes = list(ast.walk(tree))
            keys = {
                n.value: n.slice.value
                for n in nodes
                if isinstance(n, ast.Subscript) and isinstance(n.slice, ast.Constant)
            }
            uses: dict[str, list[ast.expr]] = {}
            for node in nodes:
                if isinstance(node, ast.Name):
                    uses.setdefault(node.id, []).append(node)
            return ast.unparse(tree), {
                name: {keys[use] for use in found} if all(use in keys for use in found) else None
                for name, found in uses.items()
            }
    codes = list(_codes(function.__code__))
    loads = [
        i
        for c in codes
        for i in dis.get_instructions(c)
        if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    ]
    text = [
        (c.co_code, c.co_names, [k for k in c.co_consts if not isinstance(k, types.CodeType)])
        for c in codes
    ]
    return text, dict.fromkeys([*(i.argval for i in loads), *function.__code__.co_freevars])


def _function_parts(function: types.FunctionType, outermost: bool) -> dict[str, Any]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            cells[name] = cell.cell_contents
    if not _is_users(None, function.__code__.co_filename):
        return {"its name": function.__name__, **cells}
    code, used = _reading(function, outermost)
    scope = {
        name: value
        for name, value in function.__globals__.items()
        if name not in function.__code__.co_varnames
    } | cells
    attributes = {name for inner in _codes(function.__code__) for name in inner.co_names}
    parts = {"its code": code, "its defaults": (function.__defaults__, function.__kwdefaults__)}
    for name in used.keys() & scope.keys():
        value, keys = scope[name], used[name]
        if isinstance(value, dict) and keys:  # so that a counter in it does not hide its settings
            parts |= {f"{name}[{key!r}]": value.get(key) for key in keys}
        elif isinstance(value, types.ModuleType) and _is_users(value.__name__):
            parts |= {f"{name}.{key}": vars(value)[key] for key in attributes & vars(value).keys()}
        else:
            parts[name] = value
    return parts


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | numbers.Number | np.ndarray)


def _parts(value: Any, outermost: bool = False) -> dict[str, Any]:
    """Return, by name, what a callable's or an object's behaviour rests on."""
    if isinstance(value, functools.partial):
        keywords = {f"the argument {name}": given for name, given in value.keywords.items()}
        return _parts(value.func, outermost) | {"its arguments": value.args, **keywords}
    if isinstance(value, types.MethodType):
        return _parts(value.__func__) | _parts(value.__self__)
    if isinstance(value, types.FunctionType):
        return _function_parts(value, outermost)
    if isinstance(value, types.ModuleType):
        own = vars(value) if _is_users(value.__name__) else {}
        return {"its name": value.__name__} | {
            k: v for k, v in own.items() if not k.startswith("__")
        }
    kind = value if isinstance(value, type) else type(value)
    parts: dict[str, Any] = {"its type": getattr(value, "__name__", kind.__name__)}
    for base in reversed(kind.__mro__):
        for name, member in vars(base).items() if _is_users(base.__module__) else ():
            if isinstance(member, types.MemberDescriptorType):  # a slot
                parts[name] = getattr(value, name, None)
            elif name in ("__call__", "__init__") or not name.startswith("__"):
                parts[name] = getattr(member, "__func__", getattr(member, "fget", member))
    state = {} if isinstance(value, type) else getattr(value, "__dict__", {})
    if not (_is_users(kind.__module__) or kind.__module__.startswith(_HOLDERS)):
        # A logger or a client leads to half the process: take only what it plainly holds.
        state = {
            k: v for k, v in state.items() if k == "__wrapped__" or (k[0] != "_" and _is_plain(v))
        }
    return parts | state


def _describe(value: Any, within: tuple[int, ...]) -> Any:
    if id(value) in within or len(within) > _DEEPEST or value is os.environ:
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
    return {name: digest(part) for name, part in _parts(function, outermost=True).items()}
