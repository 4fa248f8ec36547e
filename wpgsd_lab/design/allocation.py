"""The arms of a trial: their sizes, and which of them a comparison sets against which."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy

from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import numbers

Allocation: TypeAlias = Mapping[str, sympy.Expr]  # each arm's size, in any unit


@dataclass(frozen=True)
class Contrast:
    """The arms on each side of a comparison. Several on one side are pooled."""

    treatment: tuple[str, ...]
    control: tuple[str, ...]

    @functools.cached_property
    def signs(self) -> dict[str, int]:
        """Each arm's side: 1 for treatment and -1 for control."""
        return dict.fromkeys(self.treatment, 1) | dict.fromkeys(self.control, -1)

    @property
    def is_pooled(self) -> bool:
        """Whether either side holds several arms."""
        return len(self.treatment) > 1 or len(self.control) > 1

    def ratio(self, allocation: Allocation) -> sympy.Expr:
        """Return the patients on treatment for each one on control."""
        return _size(self.treatment, allocation) / _size(self.control, allocation)

    def coefficients(self, allocation: Allocation) -> dict[str, sympy.Expr]:
        """Return the weight of one patient of each arm in the difference of means."""
        sizes = {1: _size(self.treatment, allocation), -1: _size(self.control, allocation)}
        return {arm: sign / sizes[sign] for arm, sign in self.signs.items()}

    def overlaps_partly(self, other: "Contrast") -> bool:
        """Return True if the two have an arm in common, but do not compare the same sides."""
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


def equal_allocation(arms: Iterable[str]) -> Allocation:
    """Return the allocation that stands wherever none is stated."""
    return dict.fromkeys(arms, sympy.S.One)


def is_equal(allocation: Allocation) -> bool:
    return len(set(allocation.values())) <= 1
