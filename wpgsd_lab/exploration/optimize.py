"""The values of a design's symbols that give the most power."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
import xarray as xr
from scipy import optimize as solvers
from scipy.stats import qmc

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exploration.objectives import Objective, value_of
from wpgsd_lab.exploration.power import power
from wpgsd_lab.exploration.study import Study
from wpgsd_lab.progress import progress

_TRIALS = 2**18
_STARTS = 3
_DENOMINATORS = (1, 2, 4, 5, 10, 20, 50, 100, 200, 1000, 10**4, 10**6)
_READABLE_LOSS = 1e-4  # of the objective, given up for a shorter fraction
_INFEASIBLE, _BELOW_FLOOR = 1e9, 1e6  # losses that rank after every admissible point


@dataclass(frozen=True)
class Optimum:
    """The best design found.

    Attributes
    ----------
    values
        The symbols' values, as short exact fractions.
    design
        The design at those values.
    objective, power
        Its score and its whole power result, from fresh draws that the search never saw.
    """

    values: dict[str, sympy.Rational]
    design: Design
    objective: float
    power: xr.Dataset

    def __repr__(self) -> str:
        return f"Optimum(values={self.values}, objective={self.objective:.4f})"


def _limits(
    ranges: Mapping[Any, Sequence[Any]],
) -> dict[str, tuple[sympy.Rational, sympy.Rational]]:
    limits = {}
    for symbol, pair in ranges.items():
        where = f"The range of {symbol}"
        ends = [numbers.exact(end, where) for end in pair] if isinstance(pair, list | tuple) else []
        if len(ends) != 2 or not all(end.is_Rational for end in ends) or ends[0] >= ends[1]:
            raise InputError(f"{where} must be two numbers (low, high), with low below high.")
        limits[str(symbol)] = ends[0], ends[1]
    if not limits:
        raise InputError('Give a range for each symbol, like {"w": (0, 0.5)}.')
    return limits


def _minimise(loss: Callable[[Any], float], dimensions: int) -> np.ndarray:
    """Scan the unit cube, then descend from the best points by a method that needs no gradient."""
    scan = qmc.Sobol(dimensions, rng=0).random_base2(4 + min(dimensions, 4))
    if dimensions <= 4:  # an optimum often lies on a face
        scan = np.vstack([scan, list(itertools.product((0, 0.5, 1), repeat=dimensions))])
    best = sorted(scan, key=loss)[:_STARTS]
    for start in best[:_STARTS] if loss(best[0]) < _INFEASIBLE else ():
        # Clipping inside `loss`, and not here, keeps the simplex from collapsing onto a face.
        simplex = np.vstack([start, start + np.diag(np.where(start < 0.5, 0.15, -0.15))])
        options = {
            "initial_simplex": simplex,
            "xatol": 2e-3,
            "fatol": 1e-5,
            "maxfev": 70 * dimensions,
        }
        best.append(solvers.minimize(loss, start, method="Nelder-Mead", options=options).x)
    return np.asarray(np.clip(min(best, key=loss), 0, 1))


def _readable(
    loss: Callable[[tuple[Any, ...]], float], found: tuple[Any, ...], limits: list[tuple[Any, Any]]
) -> tuple[Any, ...]:
    """Round one symbol after another to the shortest fraction that costs next to nothing."""
    allowed, point = loss(found) + _READABLE_LOSS, found
    left = sorted(range(len(found)), key=lambda i: limits[i][0] - limits[i][1])  # widest first

    def moved(point: tuple[Any, ...], i: int, value: Any) -> tuple[Any, ...]:
        return (*point[:i], min(max(value, limits[i][0]), limits[i][1]), *point[i + 1 :])

    def candidates(i: int) -> Iterator[tuple[Any, ...]]:
        for denominator in _DENOMINATORS:
            ends = {
                sympy.Rational(r(point[i] * denominator), denominator)
                for r in (math.floor, math.ceil)
            }
            rounded = sorted((moved(point, i, end) for end in sorted(ends)), key=loss)
            yield rounded[0]
            # Where a floor binds, another symbol has to give way.
            for j, step in itertools.product(left, (-0.002, 0.002, -0.02, 0.02)):
                yield moved(rounded[0], j, point[j] + step * float(limits[j][1] - limits[j][0]))

    while left:
        point = next((c for c in candidates(left.pop(0)) if loss(c) <= allowed), point)
    return tuple(numbers.exact(value, "The optimum") for value in point)


def optimize(
    study: Study,
    ranges: Mapping[Any, Sequence[Any]],
    objective: Objective = "power_any",
    *,
    at_least: Mapping[Objective, float] | None = None,
) -> Optimum:
    """Maximise a power over a study's symbols.

    Parameters
    ----------
    study
        A symbolic design with its effects.
    ranges
        (low, high) for each symbol. Infeasible points within them are avoided.
    objective
        As for `sample_size`.
    at_least
        Floors on other objectives, such as ``{"H3": 0.8}`` on one hypothesis's power.

    Returns
    -------
    Optimum
        The search uses one set of draws, and scores its answer on another. A floor that
        binds may then be missed by about a standard error.

    Examples
    --------
    >>> w = sympy.Symbol("w")
    >>> design = wl.example_design().replace(weights=[w, 0, 1 - w])
    >>> wl.optimize(wl.Study(design, drift=[3, 0, 0]), {w: (0, 1)}, "H1").values
    {'w': 1}
    """
    if not isinstance(study, Study) or not study.options:
        raise InputError(
            "optimize takes a Study with effects, like wl.Study(design, drift=[3, 2.5])."
        )
    limits, floors = _limits(ranges), dict(at_least or {})
    low, high = np.array(list(limits.values()), float).T
    draws: dict[str, Any] = {"trials": study.options.get("trials") or _TRIALS}
    reasons: list[str] = []

    with progress("Optimising", None), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # scoring the answer raises any that matter

        @functools.cache
        def loss_at(values: tuple[Any, ...]) -> float:
            try:
                design, options = study._at(dict(zip(limits, values, strict=True)))
                result = power(design, **options | draws)
            except InfeasibleError as error:
                reasons.append(str(error))
                return _INFEASIBLE
            shortfall = sum(
                max(floor - value_of(result, name), 0.0) for name, floor in floors.items()
            )
            value = value_of(result, objective)
            return (
                _INFEASIBLE
                if math.isnan(value + shortfall)
                else _BELOW_FLOOR + shortfall
                if shortfall
                else -value
            )

        def loss(unit: Any) -> float:
            inside = np.clip(unit, 0, 1)
            return loss_at(tuple(low + inside * (high - low))) + 1e-3 * float(
                np.abs(unit - inside).sum()
            )

        found = tuple(low + _minimise(loss, len(limits)) * (high - low))
        if (least := loss_at(found)) >= _BELOW_FLOOR:
            why = (
                f"the nearest falls short by {least - _BELOW_FLOOR:.3g}"
                if least < _INFEASIBLE
                else "".join(reasons[:1])
            )
            raise InfeasibleError(
                f"No point that was tried is feasible and meets the floors: {why}"
            )

        best = _readable(loss_at, found, list(limits.values()))

    values = dict(zip(limits, best, strict=True))
    design, options = study._at(values)
    fresh = power(design, **options | {"seed": options.get("seed", 0) + 1})
    return Optimum(values, design, value_of(fresh, objective), fresh)
