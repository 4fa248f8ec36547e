"""Deciding whether a store belongs to the study that wants to resume it.

Data is described whole. Of a function only the source can be, and of another object only the
type, so these count as opaque: evidence.py then tests them by what they compute.

That sees what no reading of a function can: other functions, files, environment variables.
"""

import ast
import dataclasses
import datetime
import enum
import functools
import hashlib
import inspect
import json
import numbers
import os
import textwrap
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy
import xarray as xr

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.spending import Spending
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.exploration.grid import FIRST_VERSION, Grid, Point
from wpgsd_lab.exploration.store import FORMAT_VERSION, Store
from wpgsd_lab.exploration.study import Study, is_plain_study
from wpgsd_lab.inference.results import version
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.procedures.procedure import Procedure
from wpgsd_lab.warning_log import caution

_STOPS = ("exit", "_exit", "kill", "abort")


class _WithoutGuards(ast.NodeTransformer):
    """Drops each `if` that can only stop a study. Removing one must not bar its resumption."""

    def visit_Try(self, node: ast.Try) -> ast.AST:
        return node

    def visit_With(self, node: ast.With) -> ast.AST:  # it too can catch what is raised
        return node

    def visit_If(self, node: ast.If) -> ast.AST | None:
        match node.body, node.orelse:
            case [ast.Raise() as stop], [] if "Infeasible" not in ast.unparse(stop):
                return None
            case [ast.Expr(ast.Call(ast.Attribute(attr=name)))], [] if name in _STOPS:
                return None
        return self.generic_visit(node)


def _lambda_source(code: types.CodeType) -> str | None:
    """Return a lambda alone: `inspect` gives the whole statement around it."""
    lines, _ = inspect.findsource(code)
    ends = {(line, column) for _, line, _, column in code.co_positions()}
    found = [
        node
        for node in ast.walk(ast.parse("".join(lines)))
        if isinstance(node, ast.Lambda)
        and node.lineno == code.co_firstlineno
        and (node.body.end_lineno, node.body.end_col_offset) in ends
    ]
    return ast.unparse(found[0]) if found else None


def code_source(function: types.FunctionType) -> str | None:
    """Return the source of this very function, or None if it has none, as at a prompt."""
    try:
        if function.__code__.co_name == "<lambda>":
            return _lambda_source(function.__code__)
        tree = ast.parse(textwrap.dedent(inspect.getsource(function.__code__)))
    except (OSError, SyntaxError):
        return None
    return ast.unparse(_WithoutGuards().visit(tree))


def source_of(function: Any) -> str | None:
    """Return the source of what a callable runs, through partials, methods and decorators.

    The package's own functions are known by name, so that an upgrade bars no store.
    """
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return source_of(function.func)
    if isinstance(function, types.MethodType):
        return source_of(function.__func__)
    if not isinstance(function, types.FunctionType):
        call = type(function).__call__
        return source_of(call) if isinstance(call, types.FunctionType) else None
    if function.__globals__.get("__name__", "").startswith("wpgsd_lab."):
        return function.__name__
    return code_source(function)


_KIND = "its kind (one is a Study, and one a function)"
_DEEPEST = 16  # levels of a value, beyond which it may hold itself


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


class _Description:
    """A value's digest, which is the same for 3 and 3.0 and for a list and an array."""

    def __init__(self, value: Any) -> None:
        self.opaque = False
        self.digest = _digest(json.dumps(self._plain(value, 0)))

    def _plain(self, value: Any, depth: int) -> Any:
        inner = functools.partial(self._plain, depth=depth + 1)
        match value:
            case _ if depth > _DEEPEST:
                pass
            case None | bool() | str():
                return value
            case numbers.Integral():
                return int(value)
            case numbers.Real() | Decimal() | sympy.Number():
                return int(float(value)) if float(value).is_integer() else float(value)
            case np.ndarray() | np.generic():
                return inner(value.tolist())
            case list() | tuple() | range():
                return [inner(item) for item in value]
            case Mapping():
                return sorted(json.dumps(inner(item)) for item in value.items())
            case set() | frozenset():
                return sorted(json.dumps(inner(item)) for item in value)
            case Design() | xr.DataArray() | xr.Dataset() | pd.Series() | pd.DataFrame():
                return inner(value.to_dict())
            case Spending() if not isinstance(value.family, str):
                return inner(value.family)
            case Spending() | Graph() | sympy.Basic():
                return repr(value)
            case os.PathLike() | bytes() | complex() | datetime.date() | enum.Enum():
                return str(value)
            case Procedure():
                return inner(value.reject)
            case _ if dataclasses.is_dataclass(type(value)):
                return self._record(value, depth)
        self.opaque = True
        return [type(value).__name__, source_of(value)]

    def _record(self, value: Any, depth: int) -> Any:
        """Describe a dataclass, which is opaque only if it is more than its fields."""
        names = [field.name for field in dataclasses.fields(value) if field.init and field.compare]
        self.opaque |= callable(value) or not getattr(value, "__dict__", {}).keys() <= set(names)
        fields = {name: getattr(value, name) for name in names}
        return [type(value).__name__, self._plain(fields, depth + 1), source_of(value)]


class Identity(NamedTuple):
    """A study's design, the digests of its other parts by name, and which parts are opaque."""

    design: str | None  # as JSON, which a later version can read again and compare
    digests: dict[str, str | None]  # None where there is no source
    opaque: bool
    opaque_values: set[tuple[str, int]]  # of the grid, by parameter and position


def identify(evaluate: Callable[..., Any], grid: Grid) -> Identity:
    design = None
    digests: dict[str, str | None] = {}
    if is_plain_study(evaluate):
        design = evaluate.design.to_json()
        options = {key: _Description(value) for key, value in evaluate.options.items()}
        digests = {f"the option {key}": found.digest for key, found in options.items()}
        own = [s.family for s in evaluate.design.spending if not isinstance(s.family, str)]
        if own:  # the design's JSON only names these
            digests["its spending functions"] = _Description(own).digest
        opaque = any(d.opaque for d in (_Description(evaluate.design), *options.values()))
    else:
        source, opaque = source_of(evaluate), True
        digests["its code"] = source and _digest(source)
    opaque_values = set()
    for name, values in grid.values.items():
        each = [_Description(value) for value in values]
        digests[f"the values of {name}"] = _digest("".join(found.digest for found in each))
        opaque_values |= {(name, at) for at, found in enumerate(each) if found.opaque}
    return Identity(design, digests, opaque or bool(opaque_values), opaque_values)


def _same_design(stored: str, now: str) -> bool:
    """Compare designs as this version reads them, since another may write one differently."""
    if stored == now:
        return True
    old, new = json.loads(stored), json.loads(now)
    try:
        return Design.from_dict(old) == Design.from_dict(new)
    except InputError:  # it holds a Python function, which JSON only names
        if "trial" not in old:  # 0.1.0 kept only the counts that follow from a trial
            new.pop("trial", None)
        return bool(old == new)


def differences(design: str | None, digests: Mapping[str, str | None], now: Identity) -> list[str]:
    """Return the parts in which a study differs from the one that a store records."""
    if (design is None) != (now.design is None):
        return [_KIND]
    changed = (
        ["the design"] if design and now.design and not _same_design(design, now.design) else []
    )
    for name in sorted({*digests, *now.digests}):
        old, new = digests.get(name, ""), now.digests.get(name, "")
        if old != new and None not in (old, new):
            changed.append(name)
    return changed


def _described_in_format_1(value: Any) -> Any:
    """Return plain data as format 1 described it. Raise TypeError for anything else."""
    if isinstance(value, np.ndarray | np.generic):
        return _described_in_format_1(value.tolist())
    if value is None or isinstance(value, str | numbers.Number | sympy.Basic):
        return repr(value)
    if isinstance(value, list | tuple | range):
        return [_described_in_format_1(item) for item in value]
    if isinstance(value, Mapping):
        return sorted(repr(_described_in_format_1(item)) for item in value.items())
    raise TypeError


def differences_in_format_1(
    manifest: Mapping[str, Any], evaluate: Callable[..., Any], grid: Grid
) -> tuple[list[str], bool, set[tuple[str, int]]]:
    """Return the parts that differ, whether all could be compared, and which values could not.

    Format 1 has a digest of a function's source, of a Study's options, and of the values that
    have text for labels. Its other digests are of whatever a function could reach, and are unused.
    """
    digests, changed = manifest["evaluate"], []

    def compared(key: str, value: Any) -> bool:
        try:
            digest = _digest(repr(_described_in_format_1(value)))
        except TypeError:
            return False
        if digests.get(key) not in (None, digest):
            changed.append(key)
        return True

    design, whole = manifest["attrs"].get("design"), False
    if (design is not None) != isinstance(evaluate, Study):
        changed.append(_KIND)
    elif isinstance(evaluate, Study):
        changed += [] if _same_design(design, evaluate.design.to_json()) else ["the design"]
        whole = compared("options", evaluate.options)
    while isinstance(evaluate, functools.partial):
        evaluate = evaluate.func
    if (
        isinstance(evaluate, types.FunctionType)
        and evaluate.__name__ != "<lambda>"  # format 1 took a lambda's bytecode
        and (source := code_source(evaluate))
    ):
        compared("its code", source)

    as_text = {n: v for n, v in grid.values.items() if isinstance(grid.labels[n][0], str)}
    known = as_text if compared("the grid's values", list(as_text.values())) else {}
    unknown = {
        (name, at)
        for name in grid.values.keys() - known
        for at, (value, label) in enumerate(zip(grid.values[name], grid.labels[name], strict=True))
        if _Description(value).digest != _Description(label).digest
    }
    return changed, whole and not unknown, unknown


# Of the difference's estimated error. Each estimate rests on 16 replicates, so chance exceeds
# this about once in a million comparisons.
_ERRORS_ALLOWED = 6
_ERRORS_IF_SEEDED = 0.2  # on the same draws, only another machine's rounding can move a trial
_ROUNDING = 1e-6  # relative: another machine gives numbers this close
_BETWEEN_VERSIONS = 1e-2  # relative, where no error is reported: a simulated power may move so far
_REPEATS = 8  # to measure a random function's spread; a count may well come out the same thrice
# The variables that hold the relative errors of others, in this package's results.
_RELATIVE_ERRORS = {
    "error": ("p_bound", "z_bound", "xi", "alpha_spent", "repeated_p", "sequential_p"),
    "adjusted_p_error": ("adjusted_p",),
}


def choose_probes(
    grid: Grid, feasible: Mapping[int, bool], to_try: set[tuple[str, int]]
) -> list[int]:
    """Choose the stored points to compute again, given whether each is feasible.

    One is from the middle, since a power at a corner is often 0 or 1 whatever the settings.
    The other is the one least like it. More are taken only to try the nearest masked point, which
    seldom costs anything, and each value in `to_try`, given by parameter and position.
    """
    values = {index: set(grid.positions(index).items()) for index in sorted(feasible)}
    computed = [index for index in values if feasible[index]]
    masked = [index for index in values if not feasible[index]]
    if not values:
        return []
    pool = computed or masked
    first = pool[len(pool) // 2]
    chosen = [first]
    if len(pool) > 1:
        chosen.append(max(pool, key=lambda i: (len(values[i] - values[first]), i)))
    if computed and masked:
        chosen.append(min(masked, key=lambda i: (len(values[i] - values[first]), abs(i - first))))
    untried = to_try.difference(*(values[index] for index in chosen))
    for index in computed + masked:
        if untried & values[index]:
            chosen.append(index)
            untried -= values[index]
    return chosen


def ends_of(grid: Grid, feasible: Mapping[int, bool]) -> set[tuple[str, int]]:
    """Return each parameter's first and last position among the feasible points."""
    positions = [grid.positions(index) for index in feasible if feasible[index]]
    return {
        (name, end(at[name] for at in positions))
        for name in (grid.labels if positions else ())
        for end in (min, max)
    }


def _is_error(name: str, point: Point) -> bool:
    described = (name.removesuffix("_se"),) if name.endswith("_se") else ()
    return any(other in point.arrays for other in _RELATIVE_ERRORS.get(name, described))


def _values(point: Point, name: str, dims: tuple[str, ...]) -> np.ndarray:
    own, values = point.arrays[name]
    return values.transpose([own.index(dim) for dim in dims])


def _reported_error(point: Point, name: str, dims: tuple[str, ...]) -> Floats | None:
    """Return the absolute error that a point reports for a variable, if it reports one."""
    error = f"{name}_se"
    if error in point.arrays and set(point.arrays[error][0]) == set(dims):
        return np.asarray(np.nan_to_num(_values(point, error, dims)), float)
    for error, described in _RELATIVE_ERRORS.items():
        if name in described and error in point.arrays:
            size = np.abs(np.nan_to_num(_values(point, name, dims), posinf=0, neginf=0))
            return np.asarray(size * np.nan_to_num(point.arrays[error][1]).max(initial=0.0))
    return None


def _change_in(name: str, stored: Point, fresh: Sequence[Point], errors: float) -> str | None:
    """Say how a variable's fresh values contradict the stored ones, if they do."""
    dims, old = stored.arrays[name]
    for point in fresh:
        if name not in point.arrays:
            return f"{name} is no longer given"
        own, values = point.arrays[name]
        alike = set(own) == set(dims) and all(point.labels[d] == stored.labels[d] for d in dims)
        if not alike or (values.dtype == object) != (old.dtype == object):
            return f"{name} has other labels or another type"
    new = np.array([_values(point, name, dims) for point in fresh])
    if old.dtype == object:
        wrong = (new == new[0]).all(axis=0) & (new[0] != old)
    else:
        before, now = old.astype(float), new.astype(float)
        reported = [_reported_error(point, name, dims) for point in (stored, fresh[0])]
        variance = sum(error**2 for error in reported if error is not None)
        with np.errstate(invalid="ignore"):  # of infinite bounds
            if len(fresh) > 1:
                variance = np.fmax(variance, now.var(axis=0, ddof=1) * (1 + 1 / len(fresh)))
        unsure = reported[0] is None and stored.version != version()
        wrong = ~np.isclose(
            before,
            now.mean(axis=0),
            rtol=_BETWEEN_VERSIONS if unsure else _ROUNDING,
            atol=errors * np.sqrt(variance),
            equal_nan=True,
        )
    if not np.any(wrong):
        return None
    at = np.argmax(wrong)
    return f"{name} was {old.flat[at]}, and is now {new[0, ...].flat[at]}"


def _change(stored: Point, fresh: Sequence[Point], errors: float = _ERRORS_ALLOWED) -> str | None:
    alike = [point for point in fresh if bool(point.reason) == bool(stored.reason)]
    if not alike:
        return "it was infeasible, and is not now" if stored.reason else "it is now infeasible"
    gained = sorted(alike[0].arrays.keys() - stored.arrays.keys())
    if gained and stored.version == version():  # a later version may add to a result
        return f"{gained[0]} was not given before"
    compared = [name for name in stored.arrays if not _is_error(name, stored)]
    if "power" in compared and "expected_analysis" in compared:
        # It follows from `power`, and for a rare rejection its own error cannot be estimated.
        compared.remove("expected_analysis")
    return next(filter(None, (_change_in(name, stored, alike, errors) for name in compared)), None)


def _is_steady(fresh: Sequence[Point]) -> bool:
    def exactly(point: Point) -> str:
        return repr([values.tolist() for _, values in point.arrays.values()])

    return len(set(map(exactly, fresh))) == 1


def contradiction(stored: Point, compute: Callable[[], Point], seeded: bool) -> str | None:
    """Say how a point computed afresh contradicts the stored one, if it does.

    A difference may only mean that the function is random. So the point is then computed again,
    and the spread of the fresh values counts as their error. A `seeded` study that repeats itself
    is not random, and its standard errors excuse nothing that the same version stored.
    """
    fresh = [compute()]
    errors = _ERRORS_IF_SEEDED if stored.version == version() else _ERRORS_ALLOWED
    if seeded and (change := _change(stored, fresh, errors)):
        fresh.append(compute())
        if _is_steady(fresh):
            return change
    while change := _change(stored, fresh):
        if len(fresh) == _REPEATS:
            return change
        fresh.append(compute())
    return None


_WAIVER = "Name another folder; or, if that changes no result, pass check=False (--no-check)."


class StoredStudy:
    """One study and its store. A store of another study is refused before anything is written."""

    def __init__(
        self,
        path: PathLike,
        evaluate: Callable[..., Any],
        grid: Grid,
        attrs: Mapping[str, Any],
        check: bool,
    ) -> None:
        self._store, self._grid, self._check = Store(path), grid, check
        self._refusal = f"The store {path} is from a different study, and is left as it is:"
        self._seeded = is_plain_study(evaluate)
        options = evaluate.options if is_plain_study(evaluate) else {}
        self._own_procedure = callable(options.get("procedure"))
        now = identify(evaluate, grid)
        self._opaque, self._opaque_values = now.opaque, now.opaque_values
        self._manifest = {
            "format_version": FORMAT_VERSION,
            "grid": grid.labels,
            "design": now.design,
            "evaluate": now.digests,
            "attrs": attrs,
        }
        if (stored := self._store.manifest) is None:
            return
        if list(stored["grid"].items()) != list(grid.labels.items()):
            raise InputError(f"{self._refusal} the grid differs. Name another folder.")
        if not check:  # the record stays that of the study that began the store
            self._manifest = stored
            return
        if stored["format_version"] == 1:
            changed, whole, unknown = differences_in_format_1(stored, evaluate, grid)
            self._opaque_values |= unknown
            self._opaque |= not whole
        else:
            changed = differences(stored.get("design"), stored["evaluate"], now)
            self._manifest = stored
        if changed:
            raise InputError(f"{self._refusal} it differs in {', '.join(changed)}. {_WAIVER}")

    def points(self, compute: Callable[[int], Point]) -> Iterator[tuple[int, Point]]:
        """Yield the stored points that still hold. `compute` gives a point afresh."""
        outdated = self._check and self._is_outdated(compute)
        for index, point in self._store.points():
            if not outdated or point.version == version():
                yield index, self._corrected(point)

    def _corrected(self, point: Point) -> Point:
        """Drop the design's own bounds, which 0.1.0 stored beside another procedure's power."""
        if point.version or not self._own_procedure:
            return point
        return point._replace(
            labels={dim: own for dim, own in point.labels.items() if dim != "intersection"},
            arrays={name: a for name, a in point.arrays.items() if "intersection" not in a[0]},
        )

    def _is_outdated(self, compute: Callable[[int], Point]) -> bool:
        """Tell whether this version corrects the points of others. Refuse any other change."""
        feasible = {
            index: not point.reason
            for index, point in self._store.points()
            if self._opaque or point.version != version()
        }
        to_try = self._opaque_values
        if not self._opaque:  # a correction often spares the usual value, in the middle
            to_try = to_try | ends_of(self._grid, feasible)
        for index in choose_probes(self._grid, feasible, to_try):
            stored = self._corrected(self._store.point(index))
            change = contradiction(stored, functools.partial(compute, index), self._seeded)
            if change is None:
                continue
            found = f"at the point {self._grid.name(index)}, {change}."
            if stored.version != version():
                found += f" Version {stored.version or FIRST_VERSION} computed it."
            if self._opaque:
                raise InputError(f"{self._refusal} {found} {_WAIVER}")
            caution(
                UserWarning(
                    f"This version corrects results in the store {self._store.path}: {found} The "
                    "points of other versions are computed again."
                )
            )
            return True
        return False

    def write(self, index: int, point: Point) -> None:
        if self._store.manifest is None:  # another sweep may have begun it meanwhile
            begun = Store(self._store.path).manifest
            if begun not in (None, json.loads(json.dumps(self._manifest))):
                raise InputError(
                    f"{self._refusal} that one began it meanwhile. Name another folder."
                )
        if self._store.manifest is not self._manifest:
            self._store.describe(self._manifest)
        self._store.write(index, point)
