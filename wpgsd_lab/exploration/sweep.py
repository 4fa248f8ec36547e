"""Grid studies: one function over every combination of some parameters."""

import contextlib
import functools
import itertools
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.schema import as_plain_data
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exploration.grid import (
    Assembly,
    Grid,
    GridLike,
    Point,
    masked,
    point_of,
    point_of_arrays,
)
from wpgsd_lab.exploration.recorded_warnings import Notice, recording
from wpgsd_lab.exploration.store_checks import StoredStudy
from wpgsd_lab.exploration.study import DESIGN_KEYS, Study, is_plain_study, result_at
from wpgsd_lab.progress import interrupt_held, progress
from wpgsd_lab.simulation.workers import Cluster, Processes, Workers
from wpgsd_lab.warning_log import caution, collecting


class _Task(NamedTuple):
    """One grid point to evaluate: its index in the grid, and its parameters."""

    place: int  # in the grid
    parameters: dict[str, Any]

    def __str__(self) -> str:
        return f"the point {self.parameters}"


def _evaluate(evaluate: Callable[..., Any], task: _Task) -> tuple[int, Point]:
    """Evaluate one point, and return its index and its result with any warnings.

    An infeasible point is masked. Any other error is raised, with a note that names the point.
    """
    with recording() as notices:
        try:
            if is_plain_study(evaluate):
                point = point_of_arrays(result_at(evaluate, task.parameters))
            else:
                point = point_of(evaluate(**task.parameters))
        except InfeasibleError as error:
            point = masked(str(error) or "Infeasible.")
        except Exception as error:
            error.add_note(f"At {task}.")
            raise
    return task.place, point._replace(warnings=tuple(notices))


def _workers(
    evaluate: Callable[..., Any], grid: Grid, count: int, client: Any
) -> Workers[_Task, tuple[int, Point]]:
    """Return the pool that evaluates points: this process, local processes or a Dask cluster."""
    valid = isinstance(count, int) and (count >= 1 or count == -1)
    if not valid or (client is not None and count != 1):
        raise InputError("Give workers as a number from 1, or -1 for all cores; or else a client.")
    work = functools.partial(_evaluate, evaluate)
    if client is not None:
        return Cluster(work, client)
    if count == 1:
        return Workers(work)
    # A user's code runs only in other processes, so that a crash in it can be retried and named.
    no_user_code = is_plain_study(evaluate) and not any(
        map(callable, itertools.chain(evaluate.options.values(), *grid.values.values()))
    )
    return Processes(work, count, join_in=no_user_code)


def _attributes(study: Study, grid: Grid) -> dict[str, str]:
    """Return the design that ran, and what each label means on an axis that changes it."""
    design, procedure = study.design, study.options.get("procedure")
    swept: dict[str, list[Any]] = {}
    for key in (*DESIGN_KEYS, "procedure"):
        if key in grid.values and key not in study.symbols:
            pairs = zip(grid.labels[key], grid.values[key], strict=True)
            swept[key] = [[label, None if callable(value) else value] for label, value in pairs]
    if isinstance(procedure, str) and "procedure" not in swept:
        swept.pop("method", None)  # the procedure overrides it
        with collecting():
            design = design.replace(method=procedure)
    return {"design": design.to_json(), "swept": json.dumps(as_plain_data(swept), default=str)}


def sweep(
    evaluate: Callable[..., xr.Dataset] | Design,
    grid: GridLike,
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
        A folder that keeps each point as it finishes. A rerun computes what is missing, and
        the store of another study is refused (see Notes).
    check
        False resumes a store although the study seems to have changed. The grid's labels
        must still be the same.
    workers
        The number of local processes, or -1 for all cores.
    client
        A `distributed.Client`, to run on its Dask cluster instead.

    Returns
    -------
    xarray.Dataset
        Each variable, with a new dimension for each parameter. A point that raises
        `InfeasibleError` has `feasible` False, its `reason`, NaN for numbers and False for
        booleans. If another version of the package computed some stored points,
        `computed_by` gives each point's version.

    Raises
    ------
    InputError
        If the grid cannot be read, or the store is another study's.
    ChildProcessError
        If a point ends its worker, and does so again when it is retried.
    Exception
        Any other error of `evaluate` stops the study, with a note that names the point.

    Warns
    -----
    Warning
        Each distinct warning of the points, once, whether they are computed here, on a worker,
        or read from the store.

    See Also
    --------
    Study, load_store, optimize, plot_sweep

    Notes
    -----
    A `Study` is known by its design, its options and the grid's values. Any other function is
    known by its source and the grid's values, and then two stored points are computed afresh:
    they must agree within the errors that they report. A change that shows at neither of the
    two goes unseen.

    Examples
    --------
    >>> w = sympy.Symbol("w")
    >>> design = wl.example_design().replace(weights=[w, w, 1 - 2 * w])
    >>> wl.sweep(wl.Study(design, drift=3), {"w": [0.2, 0.6]}).feasible.values
    array([ True, False])
    """
    evaluate = Study(evaluate) if isinstance(evaluate, Design) else evaluate
    if not callable(evaluate):
        raise InputError("sweep takes a Study, a Design, or a function that returns a Dataset.")
    points = Grid.read(grid)
    attrs = _attributes(evaluate, points) if isinstance(evaluate, Study) else {}
    stored = None if store is None else StoredStudy(store, evaluate, points, attrs, check)
    assembly, missing = Assembly(points.labels), dict.fromkeys(range(points.size))
    warned: set[Notice] = set()

    def warn(point: Point) -> None:
        for notice in point.warnings:
            if notice not in warned:
                warned.add(notice)
                caution(notice.warning())

    with contextlib.closing(_workers(evaluate, points, workers, client)) as pool:

        def recompute(index: int) -> Point:
            ((_, point),) = pool.run([_Task(index, points.parameters(index))], 1)
            return point

        if stored:
            for index, point in stored.points(recompute):
                assembly.add(index, point)
                del missing[index]
                warn(point)
        tasks = (_Task(index, points.parameters(index)) for index in missing)
        with (
            progress("Sweeping", len(missing)) as advance,
            contextlib.closing(pool.run(tasks, len(missing))) as finished,
        ):
            for index, point in finished:
                assembly.add(index, point)
                if stored:
                    with interrupt_held():
                        stored.write(index, point)
                warn(point)
                advance()
    return assembly.dataset(attrs)
