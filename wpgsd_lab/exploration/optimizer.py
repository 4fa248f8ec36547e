"""Maximising a simulated score over the values of symbols, with lower limits on other scores.

`Space` maps the unit cube onto the symbols' ranges, and `maximise` searches the cube. Each start
runs SciPy's differential evolution on few trials, and then a local search on more. The best start
is refined on the most trials. All points use the same random draws, so the score is a fixed
function, but a slightly rough one. No step therefore relies on numerical derivatives.

Weights, and the edges from one hypothesis, lie on a simplex, which is a tiny part of the box of
their ranges. Symbols with a bound on their sum therefore get one coordinate each, and one more
coordinate for the unused remainder. They share the bound in proportion to the squares of the
coordinates, which treats all symbols alike and resolves small values finely. Stick-breaking would
not do: once one symbol takes everything, the other coordinates have no effect, and the search
stalls.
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
# Each coordinate is rounded to this many steps, because the symbols take exact rational values and
# short fractions compute faster.
_SPACE_STEPS = 10**6


_INFEASIBLE, _BELOW_FLOOR = 1e12, 1e9  # losses that rank after every admissible point
# The population and generations of differential evolution, which trade time against the chance of
# missing the global optimum.
_LEAST_POPULATION = 10
_GENERATIONS = 12
# The most Sobol points that are tried in search of a feasible starting population.
_MOST_SCANNED = 1024
# The search extends this far beyond the cube. The margin maps onto the faces, where an optimum
# often lies.
_MARGIN = 0.05
# The step lengths of the local search, along a coordinate of the cube.
_STEPS = 0.4 / 2.0 ** np.arange(9)
_NEGLIGIBLE = 3e-5  # a change in a score that the finest simulation cannot tell from its noise
# The denominators that are tried, in turn, when the answer is rounded.
_DENOMINATORS = (1, 2, 4, 5, 10, 20, 50, 100, 200, 1000, 10**4, 10**6)
_NUDGES = [sympy.Rational(n, 500) for n in (-1, 1, -10, 10)]  # fractions of a symbol's range


class _Simplex(NamedTuple):
    """A group of symbols with a bound on their sum.

    The fractions (value - low) / reach are not negative, and sum to at most 1.
    """

    names: tuple[str, ...]
    low: tuple[sympy.Rational, ...]
    reach: tuple[sympy.Rational, ...]

    def values(self, parts: Sequence[int]) -> Values:
        """Return values whose fractions are proportional to `parts`. The last part is unused."""
        total = sum(parts)
        return {
            name: low + reach * sympy.Rational(part, total)
            for name, low, reach, part in zip(*self, parts[:-1], strict=True)
        }

    def fractions(self, values: Values) -> Floats:
        """Return each symbol's fraction of its reach, followed by the unused remainder."""
        used = [(values[name] - low) / reach for name, low, reach in zip(*self, strict=True)]
        return np.array([*used, max(1 - sum(used), 0)], float)


def _simplex_of(slack: sympy.Expr, limits: Limits) -> _Simplex | None:
    """Return the simplex that the constraint `slack` >= 0 defines, or None.

    The result is None unless the constraint is a linear bound on a sum that excludes part of the
    symbols' ranges.
    """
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
    """A map between the unit cube and the allowed values of the symbols.

    `limits` gives each symbol's range, whose ends may use earlier symbols. `slacks` are
    expressions that must not be negative. Only bounds on sums are built into the map. A point that
    breaks any other constraint is refused later, by the design.
    """

    def __init__(self, limits: Limits, slacks: Iterable[sympy.Expr]) -> None:
        self._limits = {name: list(ends) for name, ends in limits.items()}
        upper_slacks = [high - sympy.Symbol(name) for name, (_, high) in limits.items()]
        simplices = filter(None, (_simplex_of(slack, limits) for slack in (*upper_slacks, *slacks)))
        self._simplices: list[_Simplex] = []
        taken: set[str] = set()
        # Take the largest simplices first, since a symbol can belong to only one. A bound on a
        # single symbol just shortens its range.
        for simplex in sorted(simplices, key=lambda s: (-len(s.names), sum(s.reach))):
            ends = self._limits[simplex.names[0]]
            if len(simplex.names) == 1 and ends[1].is_Rational:
                ends[1] = min(ends[1], simplex.low[0] + simplex.reach[0])
            elif len(simplex.names) > 1 and taken.isdisjoint(simplex.names):
                self._simplices.append(simplex)
                taken.update(simplex.names)
        self._independent = [name for name in limits if name not in taken]
        self.dimensions = len(limits) + len(self._simplices)

    def _ends(self, name: str, earlier: Values) -> list[sympy.Rational]:
        """Return a symbol's lower and upper limits, given the values of the earlier symbols."""
        return [e if e.is_Rational else numbers.substitute(e, earlier) for e in self._limits[name]]

    def _within(self, values: Values, fractions: Values) -> Values:
        """Clip `values` to their ranges, and place the other symbols at `fractions` of theirs."""
        clipped: Values = {}
        for name in self._limits:
            low, high = self._ends(name, clipped)
            if name in values:
                clipped[name] = min(max(values[name], low), high)
            else:
                clipped[name] = low + (high - low) * fractions[name]
        return clipped

    def values(self, position: Floats) -> Values:
        """Return the symbols' values at a position in the cube, or at the nearest one."""
        coordinates = iter(np.clip(position, 0, 1).tolist())
        values: Values = {}
        for simplex in self._simplices:
            parts = [
                round(next(coordinates) ** 2 * _SPACE_STEPS) for _ in range(len(simplex.names) + 1)
            ]
            values |= simplex.values(parts if any(parts) else [1] * len(parts))
        alone = zip(self._independent, coordinates, strict=True)
        return self._within(
            values, {n: sympy.Rational(round(u * _SPACE_STEPS), _SPACE_STEPS) for n, u in alone}
        )

    def position(self, values: Values) -> Floats:
        """Return a position in the cube that gives these values, to rounding."""
        coordinates = []
        for simplex in self._simplices:
            fractions = simplex.fractions(values)
            coordinates += np.sqrt(fractions / fractions.max()).tolist()
        for name in self._independent:
            low, high = self._ends(name, values)
            coordinates.append(float((values[name] - low) / (high - low)) if high > low else 0.0)
        return np.array(coordinates)

    def groups(self) -> list[tuple[str, ...]]:
        """Return the symbols that must be rounded together."""
        return [simplex.names for simplex in self._simplices] + [
            (name,) for name in self._independent
        ]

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
        """Return the values with the named symbol moved by a fraction of its range."""
        low, high = self._ends(name, values)
        return self._within(values | {name: values[name] + fraction * (high - low)}, {})


class Score(NamedTuple):
    """The objective at one point, and the margin by which each floor is met (or missed, if < 0)."""

    objective: float
    margins: tuple[float, ...]  # above each floor


class SearchResult(NamedTuple):
    """The best values of the symbols, and the objective that each start reached."""

    values: Values
    starts: tuple[float, ...]  # NaN for a start that did not meet the floors


class _Loss:
    """The function to minimise, at a fixed number of trials, with its values cached.

    The loss is minus the objective. Points that miss a floor rank after all points that meet the
    floors, and infeasible points rank last.
    """

    def __init__(self, space: Space, score: Callable[[Values, int], Score], trials: int) -> None:
        self.space, self._score, self._trials = space, score, trials
        self._known: dict[tuple[sympy.Rational, ...], Score | None] = {}
        self._losses: dict[bytes, float] = {}
        self.reason = "The objective is not a number."  # or else why a point was infeasible

    def score(self, values: Values) -> Score | None:
        """Return the score at these values, or None if they are infeasible or the score is NaN."""
        key = tuple(values.values())
        if key not in self._known:
            try:
                score = self._score(values, self._trials)
                self._known[key] = (
                    None if math.isnan(sum(score.margins, score.objective)) else score
                )
            except InfeasibleError as error:
                self._known[key], self.reason = None, str(error)
        return self._known[key]

    def loss_at(self, values: Values) -> float:
        score = self.score(values)
        if score is None:
            return _INFEASIBLE
        shortfall = sum(max(-margin, 0.0) for margin in score.margins)
        return _BELOW_FLOOR + shortfall if shortfall else -score.objective

    def loss(self, position: Floats) -> float:
        key = position.tobytes()
        if key not in self._losses:
            self._losses[key] = self.loss_at(self.space.values(position))
        return self._losses[key]


def _evolve(surface: _Loss, rng: np.random.Generator, guess: Values | None) -> Floats:
    """Return the best position that differential evolution finds in the cube."""
    dimensions = surface.space.dimensions
    size = max(_LEAST_POPULATION, dimensions)
    # Start from the best of the first feasible Sobol points, and the guess. If too few are
    # feasible, other Sobol points fill the population.
    scan = qmc.Sobol(dimensions, rng=rng).random(_MOST_SCANNED) * (1 + 2 * _MARGIN) - _MARGIN
    feasible = (position for position in scan if surface.loss(position) < _INFEASIBLE)
    tried = list(itertools.islice(feasible, 2 * size))
    if guess is not None:
        tried.append(surface.space.position(guess))
    population = [*sorted(tried, key=surface.loss), *scan][:size]
    result = solvers.differential_evolution(
        surface.loss,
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


def _follow_floors(surface: _Loss, start: Floats) -> Floats:
    """Improve a position by a constrained search (COBYQA), if there are floors.

    Steps along single coordinates cannot follow a binding floor that runs obliquely to them.
    """
    first = surface.score(surface.space.values(start))
    if first is None or not first.margins:
        return start
    visited = [start]
    # The solver needs finite values, so an infeasible point scores a little worse than the start.
    worse = Score(first.objective - 0.1, tuple(margin - 0.1 for margin in first.margins))

    def score(position: Floats) -> Score:
        visited.append(position.copy())
        return surface.score(surface.space.values(position)) or worse

    solvers.minimize(
        lambda position: -score(position).objective,
        start,
        method="COBYQA",
        bounds=[(0, 1)] * len(start),
        constraints=solvers.NonlinearConstraint(lambda x: score(x).margins, _NEGLIGIBLE, np.inf),
        options={"initial_tr_radius": 0.1, "final_tr_radius": 1e-3, "maxfev": 40 * len(start)},
    )
    return min(visited, key=surface.loss)


def _climb(surface: _Loss, start: Floats) -> Floats:
    """Return a local optimum, found by ever shorter steps along each coordinate.

    A coordinate is dropped once its steps no longer change the loss. Long steps come first because
    many edges hardly matter, and only a long step shows their effect above the simulation noise.
    """
    position = _follow_floors(surface, start)
    directions = list(np.eye(len(position)))
    for step in _STEPS:
        steep = []
        for direction in directions:
            before, changes = surface.loss(position), []
            for move in (-step * direction, step * direction):
                while surface.loss(moved := np.clip(position + move, 0, 1)) < surface.loss(
                    position
                ):
                    position = moved
                changes.append(abs(surface.loss(moved) - before))
                if surface.loss(position) < before:
                    break
            if max(*changes, before - surface.loss(position)) > _NEGLIGIBLE:
                steep.append(direction)
        directions = steep
    return position


def _readable(surface: _Loss, values: Values) -> Values:
    """Round each group of symbols to the simplest fractions that lose a negligible amount."""
    allowed, groups = surface.loss_at(values) + _NEGLIGIBLE, surface.space.groups()
    for done, group in enumerate(groups, 1):
        later = [name for other in groups[done:] for name in other]
        for denominator in _DENOMINATORS:
            best = min(surface.space.rounded(values, group, denominator), key=surface.loss_at)
            candidates = [best]
            if _BELOW_FLOOR <= surface.loss_at(best) < _INFEASIBLE:  # another symbol may give way
                candidates += [surface.space.nudged(best, n, by) for n in later for by in _NUDGES]
            if accepted := next((c for c in candidates if surface.loss_at(c) <= allowed), None):
                values = accepted
                break
    return values


def maximise(
    space: Space,
    score: Callable[[Values, int], Score],
    trials: Sequence[int],
    starts: int,
    guess: Values | None = None,
) -> SearchResult:
    """Return the values in the space with the highest objective that meet the floors.

    `trials` gives the number of trials in each of the three stages. The first start includes
    `guess` in its population. Raise InfeasibleError if no point tried is feasible and meets the
    floors.
    """
    surfaces = {count: _Loss(space, score, count) for count in trials}
    rough, finer, finest = (surfaces[count] for count in trials)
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
    return SearchResult(_readable(finest, values), objectives)
