"""What two comparisons share, when arms may be allocated unequally.

Counting a shared arm's events takes its part of the variance to be its part of the events. Under
unequal allocation that moves the wrong way: arms of 1:1:2 would give the correlation 2/3, where
the truth is 1/3.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy

from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import numbers

Allocation: TypeAlias = Mapping[str, sympy.Expr]  # each arm's size, in any unit
Cell: TypeAlias = Mapping[str, Sequence[Any]]  # cumulative events by arm, in one set of patients


@dataclass(frozen=True)
class Contrast:
    """The arms on each side of a comparison. Several on one side are pooled."""

    treatment: tuple[str, ...]
    control: tuple[str, ...]

    @property
    def signs(self) -> dict[str, int]:
        return dict.fromkeys(self.treatment, 1) | dict.fromkeys(self.control, -1)

    def ratio(self, allocation: Allocation) -> sympy.Expr:
        """Return the patients on treatment for each one on control."""
        return _size(self.treatment, allocation) / _size(self.control, allocation)

    def coefficients(self, allocation: Allocation) -> dict[str, sympy.Expr]:
        """Return the weight of one patient of each arm in the difference of means."""
        sizes = {1: _size(self.treatment, allocation), -1: _size(self.control, allocation)}
        return {arm: sign / sizes[sign] for arm, sign in self.signs.items()}

    def overlaps_partly(self, other: "Contrast") -> bool:
        """Tell whether their correlation depends on the allocation."""
        same = {self.treatment, self.control} == {other.treatment, other.control}
        return not same and bool(self.signs.keys() & other.signs.keys())


def _size(arms: Iterable[str], allocation: Allocation) -> sympy.Expr:
    return sympy.Add(*(allocation[arm] for arm in arms))


def read_allocation(
    given: Mapping[str, Any], arms: Iterable[str], symbols: Sequence[str] = ()
) -> dict[str, sympy.Expr]:
    """Return an exact allocation that covers `arms`."""
    allocation = {
        arm: numbers.exact(given[arm], f"The allocation of {arm}", symbols) for arm in sorted(given)
    }
    if missing := sorted(set(arms) - set(allocation)):
        raise InputError(
            f"allocation has no entry for the arm {missing[0]!r}. Give every arm's size, like "
            "{ E1 = 1, E2 = 1, C = 2 }."
        )
    for arm, size in allocation.items():
        if size == 0 or numbers.is_negative(size):
            raise InfeasibleError(f"The allocation of {arm} is {size}. It must be above 0.")
    return allocation


def equal(arms: Iterable[str]) -> Allocation:
    """Return the allocation that stands wherever none is stated."""
    return dict.fromkeys(arms, sympy.S.One)


def is_equal(allocation: Allocation) -> bool:
    return len(set(allocation.values())) <= 1


def arm_correlation(one: Contrast, other: Contrast, allocation: Allocation) -> sympy.Expr:
    """Return the correlation of two comparisons in the same patients."""
    a, b = one.coefficients(allocation), other.coefficients(allocation)

    def covariance(x: Mapping[str, sympy.Expr], y: Mapping[str, sympy.Expr]) -> sympy.Expr:
        return sympy.Add(*(allocation[arm] * x[arm] * y[arm] for arm in x if arm in y))

    return covariance(a, b) / numbers.square_root(covariance(a, a) * covariance(b, b))


def shared_through_arms(
    correlation: sympy.Expr, one: Sequence[sympy.Expr], other: Sequence[sympy.Expr]
) -> list[sympy.Expr]:
    """Return the cumulative shared count of two comparisons with these own counts in one cell.

    An analysis that adds d_1 and d_2 events adds correlation * sqrt(d_1 d_2).
    """
    added: list[sympy.Expr] = []
    for (a, b), (before_a, before_b) in zip(
        zip(one, other, strict=True), zip([0, *one], [0, *other], strict=True), strict=False
    ):
        first, second = a - before_a, b - before_b
        if numbers.is_negative(first) or numbers.is_negative(second):
            raise InfeasibleError(
                f"Analysis {len(added) + 1} adds fewer events to a population than to those "
                "within it, or takes events away. Check the events."
            )
        root = first if first == second else numbers.square_root(first * second)
        added.append(correlation * root)
    return list(itertools.accumulate(added))


def shared_counts(
    one: Contrast, other: Contrast, allocation: Allocation, cells: Sequence[Cell]
) -> list[sympy.Expr]:
    """Return the cumulative count that two comparisons share, in place of their common events.

    `cells` are the disjoint sets of patients that lie in both populations; at least one. Summing
    over them keeps the matrix of all comparisons positive semidefinite.
    """

    def own(contrast: Contrast, cell: Cell) -> list[sympy.Expr]:
        by_arm = [cell[arm] for arm in contrast.signs]
        return [sympy.Add(*events) for events in zip(*by_arm, strict=True)]

    correlation = arm_correlation(one, other, allocation)
    by_cell = [shared_through_arms(correlation, own(one, c), own(other, c)) for c in cells]
    return [sympy.Add(*shared) for shared in zip(*by_cell, strict=True)]
