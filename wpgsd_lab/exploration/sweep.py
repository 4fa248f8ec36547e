"""Grid studies: one function over every combination of some parameters."""

import contextlib
import functools
import itertools
import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
import xarray as xr

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exploration.fingerprint import digest, fingerprint
from wpgsd_lab.exploration.points import Assembly, Point, point_of
from wpgsd_lab.exploration.store import Keeper
from wpgsd_lab.exploration.study import Study
from wpgsd_lab.exploration.workers import run_all
from wpgsd_lab.progress import progress

MOST_POINTS = 10**6
Task = tuple[int, dict[str, Any]]
Done = tuple[int, Point, list[Warning]]


def _axis(name: str, given: Any) -> tuple[list[Any], list[Any]]:
    """Return a parameter's values, and the numbers or text that label them."""
    if isinstance(given, str | set) or not isinstance(given, Iterable):
        raise InputError(f"The values of {name} must be a list, like [{given!r}].")
    values = (
        list(given.values())
        if isinstance(given, Mapping)
        else given.tolist()
        if hasattr(given, "tolist")
        else list(given)
    )
    labels = [
        v.item() if isinstance(v, np.generic) else v
        for v in (given if isinstance(given, Mapping) else values)
    ]
    if all(isinstance(v, numbers.Real | sympy.Number) for v in labels):
        labels = labels if all(isinstance(v, int) for v in labels) else [float(v) for v in labels]
    else:
        labels = [getattr(v, "__name__", None) or str(v) for v in labels]
    if not labels or len(set(labels)) < len(labels) or any(v != v for v in labels):
        raise InputError(
            f"The values of {name} must be at least one, and distinct. To label them yourself, "
            "pass a dict."
        )
    return values, labels


def _evaluate(evaluate: Callable[..., Any], task: Task) -> Done:
    index, parameters = task
    with warnings.catch_warnings(record=True) as caught:  # a worker's warnings belong to the caller
        warnings.simplefilter("always")
        try:
            point = point_of(evaluate(**parameters))
        except InfeasibleError as error:
            point = Point(str(error) or "Infeasible.", {}, {}, {})
        except Exception as error:
            error.add_note(f"At the point {parameters}.")
            raise
    return index, point, [w.message for w in caught if isinstance(w.message, Warning)]


def sweep(
    evaluate: Callable[..., xr.Dataset] | Design,
    grid: Mapping[Any, Sequence[Any] | Mapping[str, Any] | np.ndarray],
    *,
    store: PathLike | None = None,
    check: bool = True,
    workers: int = 1,
    client: Any = None,
) -> xr.Dataset:
    """Evaluate every combination of some parameters, into one Dataset.

    Parameters
    ----------
    evaluate
        A function of the parameters, by keyword, that returns a Dataset; a `Study`; or a
        symbolic design, for its bounds.
    grid
        The values of each parameter: a list, or a dict from labels to values.
    store
        A folder that keeps each point as it finishes. A rerun computes only what is missing,
        and the store of another grid or another function is refused.
    check
        False resumes a store although the function seems to have changed.
    workers
        The number of local processes, this one included; -1 for all cores.
    client
        A `distributed.Client`, to run on its Dask cluster instead.

    Returns
    -------
    xarray.Dataset
        Each variable, with a new dimension for each parameter. A point that raises
        `InfeasibleError` has `feasible` False, its `reason`, NaN for numbers and False for
        booleans. Any other error stops the study.

    Examples
    --------
    >>> w = sympy.Symbol("w")
    >>> design = wl.example_design().replace(weights=[w, w, 1 - 2 * w])
    >>> wl.sweep(wl.Study(design, drift=3), {"w": [0.2, 0.6]}).feasible.values
    array([ True, False])
    """
    evaluate = Study(evaluate) if isinstance(evaluate, Design) else evaluate
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('The grid must give values by parameter, like {"gamma": [-4, -2]}.')
    if not (isinstance(workers, int) and (workers >= 1 or workers == -1)) or (
        client is not None and workers != 1
    ):
        raise InputError("Give workers as a number from 1, or -1 for all cores; or else a client.")
    both = {str(name): _axis(str(name), given) for name, given in grid.items()}
    axes = {name: labels for name, (_, labels) in both.items()}
    size = math.prod(map(len, axes.values()))
    if size > MOST_POINTS:
        raise InputError(
            f"The grid has {size:,} points; the limit is {MOST_POINTS:,}. Thin it, or use optimize."
        )
    attrs = {"design": evaluate.design._json} if isinstance(evaluate, Study) else {}

    def identity() -> dict[str, str]:
        opaque = [given for given, labels in both.values() if isinstance(labels[0], str)]
        return fingerprint(evaluate) | {"the grid's values": digest(opaque)}

    assembly, warned = Assembly(axes), set()
    with contextlib.ExitStack() as stack:
        kept = (
            None
            if store is None
            else stack.enter_context(Keeper(store, axes, attrs, identity, check))
        )
        stored = set()
        for index, point in kept.store.points() if kept else ():
            assembly.add(index, point)
            stored.add(index)
        combinations = enumerate(itertools.product(*(values for values, _ in both.values())))
        tasks = ((i, dict(zip(axes, at, strict=True))) for i, at in combinations if i not in stored)
        finished = run_all(
            functools.partial(_evaluate, evaluate), tasks, size - len(stored), workers, client
        )
        advance = stack.enter_context(progress("Sweeping", size - len(stored)))
        for index, point, caught in stack.enter_context(contextlib.closing(finished)):
            assembly.add(index, point)
            if kept:
                kept.write(index, point)
            for warning in caught:
                if str(warning) not in warned:
                    warned.add(str(warning))
                    warnings.warn(warning, stacklevel=2)
            advance()
    return assembly.dataset(attrs)
