"""Delayed recycling: weighted Bonferroni in which recycled alpha waits for a fixed analysis."""

import functools

import numpy as np
from scipy import optimize, special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.spending import is_named
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.procedures.closed import Intersection, from_bounds
from wpgsd_lab.procedures.integrals import next_bound
from wpgsd_lab.procedures.naming import named
from wpgsd_lab.procedures.p_values import alpha_spent
from wpgsd_lab.procedures.procedure import Procedure

_HIGHEST_LEVEL = 0.3173  # beyond this, LDOF can leave less for later analyses as its level rises
_ROUND_TRIP = 1 + 1e-13  # so that a p-value equal to its level crosses, after a trip through Z


@functools.lru_cache(maxsize=4096)
def _recycling_bounds(correlation: bytes, spent: tuple[float, ...]) -> list[float]:
    corr, bounds = np.frombuffer(correlation).reshape(len(spent), -1), list[float]()
    for alpha in spent:
        bounds.append(float(next_bound(bounds, alpha, corr)))
    return bounds


def spending_bounds(design: Design, hypothesis: str, spent: Floats) -> Floats:
    """Return the Z bounds, by analysis, with which one hypothesis spends this cumulative alpha."""
    tested = design.tested[design.hypotheses.index(hypothesis)]
    bounds = np.full(len(tested), np.inf)
    corr = design.correlation.to_numpy([hypothesis])
    bounds[tested] = _recycling_bounds(corr.tobytes(), tuple(spent[tested].tolist()))
    return bounds


def _delayed(design: Design, hypothesis: str, initial: float, level: float, start: int) -> Floats:
    """Return the cumulative alpha when the level rises from `initial` at position `start`."""
    if start == 0 or level == initial:
        return alpha_spent(design, hypothesis, level)
    spent = alpha_spent(design, hypothesis, initial)
    before = spent[start - 1]

    def shortfall(other: float) -> float:
        return float(level - before - (other - alpha_spent(design, hypothesis, other)[start - 1]))

    # The later increments are those of the level at which they add up to what is left.
    other = max(level, _HIGHEST_LEVEL)
    if shortfall(level) <= 0:
        other = level
    elif shortfall(other) < 0:
        other = optimize.brentq(shortfall, level, other, xtol=1e-9 * level)
    later = alpha_spent(design, hypothesis, other)[start - 1 :]
    left = other - later[0]
    fractions = np.minimum((later[1:] - later[0]) / left, 1.0) if left > 1e-9 * other else 1.0
    spent[start:] = before + (level - before) * fractions
    return spent


def _position(design: Design, start: int) -> int:
    """Return the position of the plan's analysis `start` among all analyses, unplanned or not."""
    if start == 1:  # recycling is not delayed at all
        return 0
    positions = design.course.planned_positions
    return positions[min(start, len(positions)) - 1]


@functools.lru_cache(maxsize=4096)
def _p_bounds(design: Design, i: int, weight: float, start: int | None) -> Floats:
    """Return the bounds of the i-th hypothesis, wherever it has this weight."""
    last = int(np.flatnonzero(design.tested[i])[-1])
    first = last if start is None else min(_position(design, start), last)
    name, initial = design.hypotheses[i], to_float(design.graph.weights_without(())[i])
    spent = _delayed(design, name, design.alpha * initial, design.alpha * weight, first)
    return np.asarray(special.ndtr(-spending_bounds(design, name, spent)) * _ROUND_TRIP)


def delayed_recycling(start: int | None = None) -> Procedure:
    """Return weighted Bonferroni in which recycled alpha is spent only from a fixed analysis on.

    Parameters
    ----------
    start : int, optional
        The first analysis of the plan, counted from 1, that may use recycled alpha. Unplanned
        analyses are not counted. A hypothesis whose last test comes earlier uses recycled alpha
        at that test, as every hypothesis does by default.

    Returns
    -------
    Procedure
        With `boundaries`. It uses the design's graph, spending and `look_back`, but not its
        method, and is valid for any design.

    Raises
    ------
    InputError
        If `start` is not a whole number from 1.

    Notes
    -----
    Before `start`, a hypothesis keeps the bounds of its initial weight in every intersection.
    From there it spends the rest of its level, with the increments that its spending function
    has at the level where they add up to that rest. If there is no such level up to 0.3173, the
    increments at that level are scaled. With ``start=1`` this is the method `bonferroni`.

    `start` must be fixed in advance. Moving it to the analysis at which a rejection happens does
    not control the FWER.

    References
    ----------
    - Xi and Tamhane (2015), Allocating recycled significance levels in group sequential
      procedures for multiple endpoints, Biometrical Journal.

    Examples
    --------
    Alone, H1 has all of alpha, but at the interim only the bound of its initial weight:

    >>> bounds = wl.delayed_recycling(2).boundaries(wl.example_design()).p_bound
    >>> bounds.sel(hypothesis="H1", intersection=["H1 & H2 & H3", "H1"]).values.round(4)
    array([[0.0009, 0.007 ],
           [0.0009, 0.0248]])
    """
    if start is not None and (not isinstance(start, int | np.integer) or start < 1):
        raise InputError(f"start is {start!r}. Give the number of an analysis, counted from 1.")

    @named(f"delayed_recycling({start or ''})")
    def rule(intersection: Intersection) -> Floats:
        design = intersection.design
        # A user's spending function may answer differently next time, so it is never cached.
        bounds = _p_bounds if all(map(is_named, design.spending)) else _p_bounds.__wrapped__
        listed = zip(intersection.members, intersection.weights.tolist(), strict=True)
        return np.array([bounds(design, design.hypotheses.index(h), w, start) for h, w in listed])

    return from_bounds(rule)
