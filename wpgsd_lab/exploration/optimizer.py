"""Maximising a simulated score over a space of symbols, with floors on other scores.

Each start runs SciPy's differential evolution on few trials, and then climbs on more. The best
start climbs again on the most. Draws are common to all points, so a score is a fixed function,
but a slightly rough one: no step here takes a small difference for a derivative.

Weights, and the edges from one hypothesis, lie on a simplex, which fills almost none of their
box. So symbols with a bound on their sum get one coordinate each, and one more for what they
leave over, and divide the bound in proportion to the squares of those. That treats all alike
and resolves small values finely. Breaking a stick would not: once one symbol takes everything,
the other coordinates do nothing, and a search stalls there.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy
from scipy import optimize as solvers
from scipy.stats import qmc

from wpgsd_lab.errors import InfeasibleError
from wpgsd_lab.exact import numbers
from wpgsd_lab.numeric.arrays import Floats

Values: TypeAlias = dict[str, sympy.Rational]
Limits: TypeAlias = Mapping[str, Sequence[sympy.Expr]]
_SPACE_STEPS = 10**6  # along a coordinate: values are exact, and short fractions compute faster


class _Simplex(NamedTuple):
    """Symbols whose rises above `low`, each as a fraction of its `reach`, sum to at most 1."""

    names: tuple[str, ...]
    low: tuple[sympy.Rational, ...]
    reach: tuple[sympy.Rational, ...]

    def values(self, parts: Sequence[int]) -> Values:
        """Divide the whole in proportion to `parts`, the last of which is left over."""
        total = sum(parts)
        return {
            name: low + reach * sympy.Rational(part, total)
            for name, low, reach, part in zip(*self, parts[:-1], strict=True)
        }

    def fractions(self, values: Values) -> Floats:
        own = [(values[name] - low) / reach for name, low, reach in zip(*self, strict=True)]
        return np.array([*own, max(1 - sum(own), 0)], float)


def _simplex_of(slack: sympy.Expr, limits: Limits) -> _Simplex | None:
    """Return the simplex on which `slack` is at least 0, if it is one that cuts into the ranges."""
    terms = sympy.expand(slack.subs(numbers.epsilon, 0)).as_coefficients_dict()
    constant = terms.pop(sympy.S.One, 0)
    if not terms or not all(term.is_Symbol and slope < 0 for term, slope in terms.items()):
        return None
    costs = {term.name: -slope for term, slope in terms.items()}
    names = tuple(name for name in limits if name in costs)
    low, high = ([limits[name][end] for name in names] for end in (0, 1))
    if not all(end.is_Rational for end in low):
        return None

    def left_at(ends: list[sympy.Expr]) -> sympy.Expr:
        return constant - sum(costs[name] * end for name, end in zip(names, ends, strict=True))

    if left_at(low) <= 0 or (all(end.is_Rational for end in high) and left_at(high) >= 0):
        return None
    return _Simplex(names, tuple(low), tuple(left_at(low) / costs[name] for name in names))


class Space:
    """Ranges of symbols, whose limits may use earlier ones, and expressions that must be >= 0.

    An expression that is not a bound on a sum is left to the design, which refuses the point.
    """

    def __init__(self, limits: Limits, slacks: Iterable[sympy.Expr]) -> None:
        self._limits = {name: list(ends) for name, ends in limits.items()}
        own = [high - sympy.Symbol(name) for name, (_, high) in limits.items()]
        found = filter(None, (_simplex_of(slack, limits) for slack in (*own, *slacks)))
        self._simplices: list[_Simplex] = []
        taken: set[str] = set()
        for simplex in sorted(found, key=lambda s: (-len(s.names), sum(s.reach))):
            ends = self._limits[simplex.names[0]]
            if len(simplex.names) == 1 and ends[1].is_Rational:
                ends[1] = min(ends[1], simplex.low[0] + simplex.reach[0])
            elif len(simplex.names) > 1 and taken.isdisjoint(simplex.names):
                self._simplices.append(simplex)
                taken.update(simplex.names)
        self._alone = [name for name in limits if name not in taken]
        self.dimensions = len(limits) + len(self._simplices)

    def _ends(self, name: str, earlier: Values) -> list[sympy.Rational]:
        return [e if e.is_Rational else numbers.substitute(e, earlier) for e in self._limits[name]]

    def _within(self, values: Values, fractions: Values) -> Values:
        """Hold each value to its range, or else take it at a fraction of that range."""
        found: Values = {}
        for name in self._limits:
            low, high = self._ends(name, found)
            if name in values:
                found[name] = min(max(values[name], low), high)
            else:
                found[name] = low + (high - low) * fractions[name]
        return found

    def values(self, position: Floats) -> Values:
        """Return the symbols' values at a position in the cube, or at the nearest one."""
        coordinates = iter(np.clip(position, 0, 1).tolist())
        values: Values = {}
        for simplex in self._simplices:
            parts = [
                round(next(coordinates) ** 2 * _SPACE_STEPS) for _ in range(len(simplex.names) + 1)
            ]
            values |= simplex.values(parts if any(parts) else [1] * len(parts))
        alone = zip(self._alone, coordinates, strict=True)
        return self._within(
            values, {n: sympy.Rational(round(u * _SPACE_STEPS), _SPACE_STEPS) for n, u in alone}
        )

    def position(self, values: Values) -> Floats:
        """Return a position in the cube that gives these values, to rounding."""
        coordinates = []
        for simplex in self._simplices:
            fractions = simplex.fractions(values)
            coordinates += np.sqrt(fractions / fractions.max()).tolist()
        for name in self._alone:
            low, high = self._ends(name, values)
            coordinates.append(float((values[name] - low) / (high - low)) if high > low else 0.0)
        return np.array(coordinates)

    def groups(self) -> list[tuple[str, ...]]:
        """Return the symbols that must be rounded together."""
        return [simplex.names for simplex in self._simplices] + [(name,) for name in self._alone]

    def rounded(self, values: Values, group: tuple[str, ...], denominator: int) -> Iterator[Values]:
        """Yield the values with one group's at nearby multiples of 1 / denominator."""
        scaled = [values[name] * denominator for name in group]
        down = [math.floor(value) for value in scaled]
        # By largest remainders, with the group's sum rounded each way.
        order = sorted(range(len(group)), key=lambda i: down[i] - scaled[i])
        for total in sorted({math.floor(sum(scaled)), math.ceil(sum(scaled))}):
            up = order[: total - sum(down)]
            changes = {
                name: sympy.Rational(down[i] + int(i in up), denominator)
                for i, name in enumerate(group)
            }
            yield self._within(values | changes, {})

    def nudged(self, values: Values, name: str, fraction: sympy.Rational) -> Values:
        """Return the values with one moved by a fraction of its range."""
        low, high = self._ends(name, values)
        return self._within(values | {name: values[name] + fraction * (high - low)}, {})


_INFEASIBLE, _BELOW_FLOOR = 1e12, 1e9  # losses that rank after every admissible point
_LEAST_POPULATION = 10
_GENERATIONS = 12
_MOST_SCANNED = 1024  # points, in search of a population that is feasible
_MARGIN = 0.05  # around the cube. It maps onto the faces, where an optimum often lies.
_STEPS = 0.4 / 2.0 ** np.arange(9)  # of a climb, along a coordinate of the cube
_NEGLIGIBLE = 3e-5  # a change in a score that the finest simulation cannot tell from its noise
_DENOMINATORS = (1, 2, 4, 5, 10, 20, 50, 100, 200, 1000, 10**4, 10**6)
_NUDGES = [sympy.Rational(n, 500) for n in (-1, 1, -10, 10)]  # fractions of a symbol's range


class Score(NamedTuple):
    objective: float
    margins: tuple[float, ...]  # above each floor


class Found(NamedTuple):
    values: Values
    starts: tuple[float, ...]  # the objective that each reached; NaN if it met no floor


class _Landscape:
    """The score on one number of trials, as a loss. It remembers what it has computed."""

    def __init__(self, space: Space, score: Callable[[Values, int], Score], trials: int) -> None:
        self.space, self._score, self._trials = space, score, trials
        self._known: dict[tuple[sympy.Rational, ...], Score | None] = {}
        self._losses: dict[bytes, float] = {}
        self.reason = "The objective is not a number."  # or else why a point was infeasible

    def score(self, values: Values) -> Score | None:
        key = tuple(values.values())
        if key not in self._known:
            try:
                found = self._score(values, self._trials)
                self._known[key] = (
                    None if math.isnan(sum(found.margins, found.objective)) else found
                )
            except InfeasibleError as error:
                self._known[key], self.reason = None, str(error)
        return self._known[key]

    def loss_at(self, values: Values) -> float:
        found = self.score(values)
        if found is None:
            return _INFEASIBLE
        shortfall = sum(max(-margin, 0.0) for margin in found.margins)
        return _BELOW_FLOOR + shortfall if shortfall else -found.objective

    def loss(self, position: Floats) -> float:
        key = position.tobytes()
        if key not in self._losses:
            self._losses[key] = self.loss_at(self.space.values(position))
        return self._losses[key]


def _evolve(land: _Landscape, rng: np.random.Generator, guess: Values | None) -> Floats:
    """Return a position from a global search of the cube."""
    dimensions = land.space.dimensions
    size = max(_LEAST_POPULATION, dimensions)
    scan = qmc.Sobol(dimensions, rng=rng).random(_MOST_SCANNED) * (1 + 2 * _MARGIN) - _MARGIN
    feasible = (position for position in scan if land.loss(position) < _INFEASIBLE)
    tried = list(itertools.islice(feasible, 2 * size))
    if guess is not None:
        tried.append(land.space.position(guess))
    population = [*sorted(tried, key=land.loss), *scan][:size]
    result = solvers.differential_evolution(
        land.loss,
        [(-_MARGIN, 1 + _MARGIN)] * dimensions,
        init=np.array(population),
        maxiter=_GENERATIONS,
        mutation=(0.4, 0.9),
        recombination=0.9,
        tol=0,
        atol=_NEGLIGIBLE,
        polish=False,
        rng=rng,
    )
    return np.asarray(np.clip(result.x, 0, 1))


def _follow_floors(land: _Landscape, start: Floats) -> Floats:
    """Move along the floors that bind, which steps along single coordinates cannot."""
    first = land.score(land.space.values(start))
    if first is None or not first.margins:
        return start
    visited = [start]
    worse = Score(first.objective - 0.1, tuple(margin - 0.1 for margin in first.margins))

    def score(position: Floats) -> Score:
        visited.append(position.copy())
        return land.score(land.space.values(position)) or worse

    solvers.minimize(
        lambda position: -score(position).objective,
        start,
        method="COBYQA",
        bounds=[(0, 1)] * len(start),
        constraints=solvers.NonlinearConstraint(lambda x: score(x).margins, _NEGLIGIBLE, np.inf),
        options={"initial_tr_radius": 0.1, "final_tr_radius": 1e-3, "maxfev": 40 * len(start)},
    )
    return min(visited, key=land.loss)


def _climb(land: _Landscape, start: Floats) -> Floats:
    """Step along each coordinate while that helps, by ever shorter steps until none matters.

    The long steps come first because many edges hardly matter: only over a long step does
    their effect stand out from the roughness.
    """
    position = _follow_floors(land, start)
    directions = list(np.eye(len(position)))
    for step in _STEPS:
        steep = []
        for direction in directions:
            before, changes = land.loss(position), []
            for move in (-step * direction, step * direction):
                while land.loss(moved := np.clip(position + move, 0, 1)) < land.loss(position):
                    position = moved
                changes.append(abs(land.loss(moved) - before))
                if land.loss(position) < before:
                    break
            if max(*changes, before - land.loss(position)) > _NEGLIGIBLE:
                steep.append(direction)
        directions = steep
    return position


def _readable(land: _Landscape, values: Values) -> Values:
    """Round one group of symbols after another to the shortest fractions that cost nothing."""
    allowed, groups = land.loss_at(values) + _NEGLIGIBLE, land.space.groups()
    for done, group in enumerate(groups, 1):
        later = [name for other in groups[done:] for name in other]
        for denominator in _DENOMINATORS:
            best = min(land.space.rounded(values, group, denominator), key=land.loss_at)
            candidates = [best]
            if _BELOW_FLOOR <= land.loss_at(best) < _INFEASIBLE:  # another symbol may give way
                candidates += [land.space.nudged(best, n, by) for n in later for by in _NUDGES]
            if accepted := next((c for c in candidates if land.loss_at(c) <= allowed), None):
                values = accepted
                break
    return values


def maximise(
    space: Space,
    score: Callable[[Values, int], Score],
    trials: Sequence[int],
    starts: int,
    guess: Values | None = None,
) -> Found:
    """Search a space. `trials` are those of the three stages, and the first start tries `guess`."""
    lands = {count: _Landscape(space, score, count) for count in trials}
    rough, finer, finest = (lands[count] for count in trials)
    reached = [
        _climb(finer, _evolve(rough, np.random.default_rng(n), guess if n == 0 else None))
        for n in range(starts)
    ]
    values = space.values(_climb(finest, min(reached, key=finest.loss)))
    least = finest.loss_at(values)
    if least >= _INFEASIBLE:
        raise InfeasibleError(f"No point that was tried is feasible. At the last: {finest.reason}")
    if least >= _BELOW_FLOOR:
        raise InfeasibleError(
            "No point that was tried meets the floors: the nearest falls short by "
            f"{least - _BELOW_FLOOR:.3g}. Lower them, or widen the ranges."
        )
    losses = map(finer.loss, reached)
    objectives = tuple(-loss if loss < _BELOW_FLOOR else math.nan for loss in losses)
    return Found(_readable(finest, values), objectives)
