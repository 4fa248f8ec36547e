"""Deciding exactly whether a rational function is non-negative over ranges of its symbols.

The ranges are mapped onto the unit cube. On the cube, a polynomial lies between its smallest and
largest Bernstein coefficients, so it is non-negative if all the coefficients are. If some are
negative, the cube is halved repeatedly, which brings the coefficients closer to the values.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact import numbers

# The most boxes examined before giving up. More would settle more borderline cases, slowly.
_BOXES = 400
_COEFFICIENTS = 20_000  # a larger table of fractions is too slow to halve
_Point = tuple[Fraction, ...]


def _bernstein(poly: sympy.Poly) -> Any:
    """Return a polynomial's Bernstein coefficients on the unit cube, with an axis per variable."""
    table = np.full([degree + 1 for degree in poly.degree_list()], Fraction(0), object)
    for powers, coefficient in poly.terms():
        table[powers] = Fraction(coefficient.p, coefficient.q)
    # Change basis one variable at a time: b_i = sum over j of C(i, j) / C(degree, j) * a_j.
    for axis, size in enumerate(table.shape):
        change = [
            [Fraction(math.comb(i, j), math.comb(size - 1, j)) for j in range(size)]
            for i in range(size)
        ]
        table = np.moveaxis(np.tensordot(np.array(change, object), table, (1, axis)), 0, axis)
    return table


def _halves(table: Any, axis: int) -> tuple[Any, Any]:
    """Return the Bernstein coefficients on the two halves of a box that is cut along `axis`.

    This is de Casteljau's algorithm: neighbouring coefficients are averaged repeatedly, and the
    first and last entries of each round belong to the left and the right half.
    """
    row, left, right = np.moveaxis(table, axis, 0), [], []
    while len(row):
        left.append(row[0])
        right.append(row[-1])
        row = (row[:-1] + row[1:]) / 2
    return np.moveaxis(np.array(left, object), 0, axis), np.moveaxis(
        np.array(right[::-1], object), 0, axis
    )


def _negative_points(poly: sympy.Poly) -> Iterator[_Point | None]:
    """Yield points of the unit cube at which the polynomial is negative.

    Nothing is yielded if the polynomial is proved non-negative. A final None means that the search
    reached its limit of work with some boxes undecided.
    """
    if math.prod(degree + 1 for degree in poly.degree_list()) > _COEFFICIENTS:
        yield None
        return
    table = _bernstein(poly)
    boxes = deque([(table, [(Fraction(0), Fraction(1))] * table.ndim)])
    # Examine the boxes breadth first. Large tables get fewer boxes, to limit the total work.
    for _ in range(min(_BOXES, 10 * _COEFFICIENTS // table.size)):
        table, sides = boxes.popleft()
        if table.min() < 0:
            for corner in itertools.product((0, -1), repeat=table.ndim):
                if table[corner] < 0:  # a corner's coefficient is the value there
                    yield tuple(side[end] for side, end in zip(sides, corner, strict=True))
            # Halve the box along its longest side, and examine both halves later.
            axis = max(range(table.ndim), key=lambda a: sides[a][1] - sides[a][0])
            low, high = sides[axis]
            parts = (low, (low + high) / 2), ((low + high) / 2, high)
            for half, side in zip(_halves(table, axis), parts, strict=True):
                boxes.append((half, [*sides[:axis], side, *sides[axis + 1 :]]))
        if not boxes:
            return
    yield None


def _never_negative(poly: sympy.Poly) -> bool:
    """Return True if the polynomial is proved non-negative on the unit cube."""
    return not any(True for _ in _negative_points(poly))


class Region:
    """A closed range for each symbol, represented as the image of the unit cube.

    An upper limit may be infinite, and a limit may depend on the symbols listed earlier.
    """

    def __init__(self, ranges: Mapping[str, Sequence[sympy.Expr]]) -> None:
        self._units = [sympy.Dummy() for _ in ranges]
        self._values: dict[str, sympy.Expr] = {}
        for u, (name, limits) in zip(self._units, ranges.items(), strict=True):
            low, high = map(self._on_cube, limits)
            self._values[name] = low + (u / (1 - u) if high is sympy.oo else (high - low) * u)

    def _on_cube(self, expression: sympy.Expr) -> sympy.Expr:
        """Rewrite an expression in terms of the coordinates of the unit cube."""
        return expression.xreplace({s: self._values[s.name] for s in expression.free_symbols})

    def at(self, point: Sequence[Any]) -> dict[str, sympy.Expr]:
        """Return the symbols' values at a point of the unit cube, which maps onto the region."""
        units = dict(zip(self._units, map(sympy.Rational, point), strict=True))
        return {name: value.xreplace(units) for name, value in self._values.items()}

    def never_negative(self, expression: sympy.Expr) -> bool:
        """Return True if `expression` is proved to be at least 0 wherever it is defined."""
        return not any(True for _ in self.suspect_points(expression))

    def suspect_points(self, expression: sympy.Expr) -> Iterator[dict[str, sympy.Expr] | None]:
        """Yield values of the symbols at which `expression` may be negative.

        Nothing is yielded if the expression is proved non-negative wherever it is defined. None is
        yielded where the proof failed without giving a finite point to try.
        """
        top, bottom = sympy.cancel(self._on_cube(expression)).as_numer_denom()
        # Factor the numerator and the denominator. Even powers cannot change the sign, and a factor
        # of constant sign is absorbed into `sign`. Only the other factors need a search.
        sign, open_factors = sympy.S.One, []
        for polynomial in (top, bottom):
            constant, factors = sympy.factor_list(polynomial)
            sign *= sympy.sign(constant)
            for factor in (sympy.Poly(f) for f, power in factors if power % 2):
                if _never_negative(-factor):
                    sign = -sign
                elif not _never_negative(factor):
                    open_factors.append(factor.as_expr())
        if not open_factors and sign >= 0:
            return
        units = [u for u in self._units if (top * bottom).has(u)]
        centre = dict.fromkeys(self._units, sympy.Rational(1, 2))
        # With no undecided factor, the expression is negative wherever it is not 0. Offer the
        # centre, and a second, arbitrary point in case the expression vanishes at the centre.
        if not open_factors:
            candidates: Iterator[_Point | None] = iter(
                [(Fraction(1, 2),) * len(units), (Fraction(2, 7),) * len(units), None]
            )
        else:
            candidates = _negative_points(sympy.Poly(sign * sympy.Mul(*open_factors), *units))
        for point in candidates:
            if point is None:
                yield None
                continue
            at = centre | dict(zip(units, point, strict=True))
            values = self.at(list(at.values()))
            yield values if all(v.is_Rational for v in values.values()) else None


def read_ranges(
    raw_ranges: Mapping[Any, Sequence[Any]], symbols: Sequence[str]
) -> dict[str, list[sympy.Expr]]:
    """Validate ranges for some of `symbols`, and return [low, high] by name, in the same order.

    The upper limit may be infinite, and either limit may use the symbols listed earlier.
    """
    if not isinstance(raw_ranges, Mapping):
        raise InputError('Give the ranges by symbol, like {"w": (0, 0.5)}.')
    ranges: dict[str, list[sympy.Expr]] = {}
    for symbol, limits in raw_ranges.items():
        where = f"The range of {symbol}"
        if str(symbol) not in symbols:
            raise unknown("symbol", str(symbol), symbols, "the ranges")
        if str(symbol) in ranges:
            raise InputError(f"{where} is given twice. Keep one.")
        if not isinstance(limits, list | tuple) or len(limits) != 2:
            raise InputError(f"{where} must be a pair (low, high).")
        low = numbers.exact(limits[0], where, symbols)
        unbounded = limits[1] in (sympy.oo, math.inf)
        high = sympy.oo if unbounded else numbers.exact(limits[1], where, symbols)
        if {s.name for s in low.free_symbols | high.free_symbols} - set(ranges):
            raise InputError(f"{where} may use only the symbols whose ranges come before it.")
        if not unbounded and not Region(ranges).never_negative(high - low):
            raise InputError(f"{where} must have low <= high throughout.")
        ranges[str(symbol)] = [low, high]
    return ranges
