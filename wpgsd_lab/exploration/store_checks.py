"""Deciding whether a store belongs to the study that is about to resume it.

There are two tests, in the order of this file. The first compares digests of the study's parts.
Data can be digested completely, but a function only by its source, and any other object only by
its type. Such parts are called opaque. The second test computes a few stored points again and
compares the results. It can detect changes that the source does not show, as in other functions,
files or environment variables. `StoredStudy` applies both tests.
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

# The names of calls that end a process, such as sys.exit and os.kill.
_STOPS = ("exit", "_exit", "kill", "abort")


_KIND = "its kind (one is a Study, and one a function)"
# A value that is nested deeper than this may contain itself, and is treated as opaque.
_DEEPEST = 16

# A recomputed value may differ from the stored value by this many standard errors. Each error is
# estimated from 16 replicates, so chance exceeds this about once in a million comparisons.
_ERRORS_ALLOWED = 6
# With the same draws, only another machine's rounding can change the outcome of a trial.
_ERRORS_IF_SEEDED = 0.2
# The relative difference that is put down to rounding on another machine.
_ROUNDING = 1e-6
# The relative difference allowed between package versions for a value without a reported error. A
# simulated power may move this far.
_BETWEEN_VERSIONS = 1e-2
# The most recomputations used to measure a random function's spread. A few are not enough, since a
# random count may well come out the same three times.
_REPEATS = 8
# The variables that hold the relative errors of others, in this package's results.
_RELATIVE_ERRORS = {
    "error": ("p_bound", "z_bound", "xi", "alpha_spent", "repeated_p", "sequential_p"),
    "adjusted_p_error": ("adjusted_p",),
}

_WAIVER = "Name another folder; or, if that changes no result, pass check=False (--no-check)."


class _WithoutGuards(ast.NodeTransformer):
    """Removes from a function's source each `if` whose only effect is to stop the study.

    A user may delete such a guard after an interruption, and must still be able to resume.
    """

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
    """Return the source of a lambda alone, where `inspect` would give the whole statement."""
    lines, _ = inspect.findsource(code)
    ends = {(line, column) for _, line, _, column in code.co_positions()}
    lambdas = [
        node
        for node in ast.walk(ast.parse("".join(lines)))
        if isinstance(node, ast.Lambda)
        and node.lineno == code.co_firstlineno
        and (node.body.end_lineno, node.body.end_col_offset) in ends
    ]
    return ast.unparse(lambdas[0]) if lambdas else None


def _code_source(function: types.FunctionType) -> str | None:
    """Return a function's normalised source, or None if there is none, as at a prompt."""
    try:
        if function.__code__.co_name == "<lambda>":
            return _lambda_source(function.__code__)
        tree = ast.parse(textwrap.dedent(inspect.getsource(function.__code__)))
    except (OSError, SyntaxError):
        return None
    return ast.unparse(_WithoutGuards().visit(tree))


def _source_of(function: Any) -> str | None:
    """Return the source of what a callable runs, through partials, methods and decorators.

    This package's functions are identified by name alone, so that a store survives an upgrade.
    """
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return _source_of(function.func)
    if isinstance(function, types.MethodType):
        return _source_of(function.__func__)
    if not isinstance(function, types.FunctionType):
        call = type(function).__call__
        return _source_of(call) if isinstance(call, types.FunctionType) else None
    if function.__globals__.get("__name__", "").startswith("wpgsd_lab."):
        return function.__name__
    return _code_source(function)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


class _Description:
    """The digest of a value, and whether the value is opaque (not fully described by the digest).

    Equivalent values, such as 3 and 3.0 or a list and an array, have the same digest.
    """

    def __init__(self, value: Any) -> None:
        self.opaque = False
        self.digest = _digest(json.dumps(self._plain(value, 0)))

    def _plain(self, value: Any, depth: int) -> Any:
        """Return a value as JSON data, and set `opaque` if some part cannot be described."""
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
        return [type(value).__name__, _source_of(value)]

    def _record(self, value: Any, depth: int) -> Any:
        """Describe a dataclass by its fields. It is opaque if it is callable or has other state."""
        names = [field.name for field in dataclasses.fields(value) if field.init and field.compare]
        self.opaque |= callable(value) or not getattr(value, "__dict__", {}).keys() <= set(names)
        fields = {name: getattr(value, name) for name in names}
        return [type(value).__name__, self._plain(fields, depth + 1), _source_of(value)]


class _Identity(NamedTuple):
    """A study's design, the digests of its other parts by name, and which parts are opaque."""

    design: str | None  # as JSON, which a later version can read again and compare
    digests: dict[str, str | None]  # None where there is no source
    opaque: bool
    opaque_values: set[tuple[str, int]]  # of the grid, by parameter and position


def _identify(evaluate: Callable[..., Any], grid: Grid) -> _Identity:
    """Return the design and the digests by which a store recognises this study."""
    design = None
    digests: dict[str, str | None] = {}
    if is_plain_study(evaluate):
        design = evaluate.design.to_json()
        options = {key: _Description(value) for key, value in evaluate.options.items()}
        digests = {f"the option {key}": description.digest for key, description in options.items()}
        user_spending = [
            s.family for s in evaluate.design.spending if not isinstance(s.family, str)
        ]
        if user_spending:  # the design's JSON only names these
            digests["its spending functions"] = _Description(user_spending).digest
        opaque = any(d.opaque for d in (_Description(evaluate.design), *options.values()))
    else:
        source, opaque = _source_of(evaluate), True
        digests["its code"] = source and _digest(source)
    opaque_values = set()
    for name, values in grid.values.items():
        each = [_Description(value) for value in values]
        digests[f"the values of {name}"] = _digest(
            "".join(description.digest for description in each)
        )
        opaque_values |= {(name, at) for at, description in enumerate(each) if description.opaque}
    return _Identity(design, digests, opaque or bool(opaque_values), opaque_values)


def _same_design(stored: str, now: str) -> bool:
    """Return True if two JSON texts give the same design, even if different versions wrote them."""
    if stored == now:
        return True
    old, new = json.loads(stored), json.loads(now)
    try:
        return Design.from_dict(old) == Design.from_dict(new)
    except InputError:  # it holds a Python function, which JSON only names
        if "trial" not in old:  # 0.1.0 kept only the counts that follow from a trial
            new.pop("trial", None)
        return bool(old == new)


def _differences(
    design: str | None, digests: Mapping[str, str | None], now: _Identity
) -> list[str]:
    """Return the names of the parts in which a study differs from the stored record."""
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


def _differences_in_format_1(
    manifest: Mapping[str, Any], evaluate: Callable[..., Any], grid: Grid
) -> tuple[list[str], bool, set[tuple[str, int]]]:
    """Compare a study with a manifest in format 1.

    Return the parts that differ, whether everything could be compared, and the grid values that
    could not. Format 1 has digests of a function's source, of a Study's options, and of the grid
    values that are labelled by text. Its other digests are ignored.
    """
    digests, changed = manifest["evaluate"], []

    def compared(key: str, value: Any) -> bool:
        """Note `key` if its digest has changed. Return False if the value has no such digest."""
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
        and (source := _code_source(evaluate))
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


def _choose_probes(
    grid: Grid, feasible: Mapping[int, bool], to_try: set[tuple[str, int]]
) -> list[int]:
    """Return the indices of the stored points to compute again, given which are feasible.

    The first is from the middle of the grid, since power at a corner is often 0 or 1 whatever the
    settings. The second is the point least like the first. The nearest infeasible point is added,
    which is usually cheap, and then points that cover every (parameter, position) in `to_try`.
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


def _extreme_positions(grid: Grid, feasible: Mapping[int, bool]) -> set[tuple[str, int]]:
    """Return each parameter's first and last position among the feasible points."""
    positions = [grid.positions(index) for index in feasible if feasible[index]]
    return {
        (name, end(at[name] for at in positions))
        for name in (grid.labels if positions else ())
        for end in (min, max)
    }


def _is_error(name: str, point: Point) -> bool:
    """Return True if this variable is the standard or numerical error of another variable."""
    described = (name.removesuffix("_se"),) if name.endswith("_se") else ()
    return any(other in point.arrays for other in _RELATIVE_ERRORS.get(name, described))


def _values(point: Point, name: str, dims: tuple[str, ...]) -> np.ndarray:
    """Return a variable's values with their dimensions in the order `dims`."""
    stored_dims, values = point.arrays[name]
    return values.transpose([stored_dims.index(dim) for dim in dims])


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
    """Describe how a variable's fresh values contradict the stored values, or return None.

    Numbers may differ by `errors` standard errors, and by a small relative tolerance.
    """
    dims, old = stored.arrays[name]
    for point in fresh:
        if name not in point.arrays:
            return f"{name} is no longer given"
        fresh_dims, values = point.arrays[name]
        alike = set(fresh_dims) == set(dims) and all(
            point.labels[d] == stored.labels[d] for d in dims
        )
        if not alike or (values.dtype == object) != (old.dtype == object):
            return f"{name} has other labels or another type"
    new = np.array([_values(point, name, dims) for point in fresh])
    if old.dtype == object:
        wrong = (new == new[0]).all(axis=0) & (new[0] != old)
    else:
        before, now = old.astype(float), new.astype(float)
        # The variance of the difference comes from the reported errors, or from the spread of the
        # fresh values if that is larger.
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
    """Describe the first way in which fresh points contradict the stored one, or return None."""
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
    """Return True if all the recomputations gave exactly the same values."""

    def exactly(point: Point) -> str:
        return repr([values.tolist() for _, values in point.arrays.values()])

    return len(set(map(exactly, fresh))) == 1


def _contradiction(stored: Point, compute: Callable[[], Point], seeded: bool) -> str | None:
    """Compute a stored point again, and describe any contradiction, or return None.

    A difference may only mean that the function is random. The point is then computed repeatedly,
    and the spread of the fresh values serves as their error. A `seeded` study that repeats itself
    exactly is not random, so it must closely match a point that the same version stored.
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


class StoredStudy:
    """A study together with its store. Another study's store is refused before any writing."""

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
        self._user_procedure = callable(options.get("procedure"))
        now = _identify(evaluate, grid)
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
            changed, whole, unknown = _differences_in_format_1(stored, evaluate, grid)
            self._opaque_values |= unknown
            self._opaque |= not whole
        else:
            changed = _differences(stored.get("design"), stored["evaluate"], now)
            self._manifest = stored
        if changed:
            raise InputError(f"{self._refusal} it differs in {', '.join(changed)}. {_WAIVER}")

    def points(self, compute: Callable[[int], Point]) -> Iterator[tuple[int, Point]]:
        """Yield the stored points that are still valid. `compute` recomputes a point by index."""
        outdated = self._check and self._is_outdated(compute)
        for index, point in self._store.points():
            if not outdated or point.version == version():
                yield index, self._corrected(point)

    def _corrected(self, point: Point) -> Point:
        """Remove the design's bounds, which 0.1.0 stored beside a user procedure's power."""
        if point.version or not self._user_procedure:
            return point
        return point._replace(
            labels={
                dim: dim_labels for dim, dim_labels in point.labels.items() if dim != "intersection"
            },
            arrays={name: a for name, a in point.arrays.items() if "intersection" not in a[0]},
        )

    def _is_outdated(self, compute: Callable[[int], Point]) -> bool:
        """Return True if this version gives different results from the points of other versions.

        If the study has opaque parts, a difference may come from the user's code instead, so an
        InputError is raised.
        """
        feasible = {
            index: not point.reason
            for index, point in self._store.points()
            if self._opaque or point.version != version()
        }
        to_try = self._opaque_values
        if not self._opaque:  # a correction often spares the usual value, in the middle
            to_try = to_try | _extreme_positions(self._grid, feasible)
        for index in _choose_probes(self._grid, feasible, to_try):
            stored = self._corrected(self._store.point(index))
            change = _contradiction(stored, functools.partial(compute, index), self._seeded)
            if change is None:
                continue
            detail = f"at the point {self._grid.name(index)}, {change}."
            if stored.version != version():
                detail += f" Version {stored.version or FIRST_VERSION} computed it."
            if self._opaque:
                raise InputError(f"{self._refusal} {detail} {_WAIVER}")
            caution(
                UserWarning(
                    f"This version corrects results in the store {self._store.path}: {detail} The "
                    "points of other versions are computed again."
                )
            )
            return True
        return False

    def write(self, index: int, point: Point) -> None:
        """Store a point, first writing the manifest if the store does not have it yet."""
        if self._store.manifest is None:  # another sweep may have begun it meanwhile
            begun = Store(self._store.path).manifest
            if begun not in (None, json.loads(json.dumps(self._manifest))):
                raise InputError(
                    f"{self._refusal} that one began it meanwhile. Name another folder."
                )
        if self._store.manifest is not self._manifest:
            self._store.describe(self._manifest)
        self._store.write(index, point)
