"""The values that an optimiser may give to a study's symbols, as the image of a unit cube.

Weights, and the edges from one hypothesis, lie on a simplex, which fills almost none of their
box. So symbols with a bound on their sum get one coordinate each, and one more for what they
leave over, and divide the bound in proportion to the squares of those. That treats all alike
and resolves small values finely. Breaking a stick would not: once one symbol takes everything,
the other coordinates do nothing, and a search stalls there.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy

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
