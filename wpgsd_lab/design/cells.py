"""From the cells of a trial to the covariance of its statistics.

A cell is the patients of one arm and one stratum, during the period that ends at one analysis.
Cells are disjoint, so they are independent, and every statistic is a contrast of cells. The plan,
observed events, observed counts, ADaM data and the survival model all fill such cells, and
`shared_count` alone turns them into a covariance.

A covariance is kept as a "shared count", on the scale on which a statistic's variance is its own
number of events. The correlation is then the shared count over the root of the two own counts.
Here every patient has the same variance and every stratum the same weight. `covariance.py` adjusts
the counts where that is not so.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import sympy

from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import numbers

Allocation: TypeAlias = Mapping[str, sympy.Expr]  # each arm's size, in any unit
Variances: TypeAlias = Mapping[str, sympy.Expr]  # the variance of one patient's outcome, by arm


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
    missing = sorted(set(arms) - set(allocation))
    if missing:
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


def balance(ratio: sympy.Expr) -> sympy.Expr:
    """Return q (1 - q) for the treated fraction q, which is the information in one count."""
    return ratio / (1 + ratio) ** 2


def is_equal(allocation: Allocation) -> bool:
    return len(set(allocation.values())) <= 1


# A trial that names no arms is treated as one arm, which all of its comparisons use alike.
ALL_ARMS = Contrast(("",), ())
TWO_ARMS = Contrast(("treatment",), ("control",))  # stands in where both sides are needed


class Cell(NamedTuple):
    """The patients of one arm and one stratum, during one period.

    Attributes
    ----------
    events
        The events (or patients with a measurement) that the period adds.
    size
        The arm's part of the allocation, in any unit. It is None where the events stand in for
        it, as in the count formula of Anderson et al. (2022): see `arm_sizes`.
    """

    events: sympy.Expr
    size: sympy.Expr | None = None


Stratum: TypeAlias = Mapping[str, Cell]  # the cells of one stratum and period, by arm


def arm_sizes(contrasts: Iterable[Contrast], stated: Allocation | None) -> Allocation | None:
    """Return the sizes for the cells of one endpoint, or None if the count formula holds.

    An allocation that is not stated is equal. The published formula, in which two comparisons
    share the events of their common arm, is right for equal arms as long as each side of a
    comparison is a single arm. Once a pooled side overlaps another comparison, the whole endpoint
    uses the sizes, because a mixture of the two formulas need not be a covariance matrix.
    """
    if stated:
        return stated
    contrasts = list(contrasts)
    for one, other in itertools.permutations(contrasts, 2):
        if one.is_pooled and one.overlaps_partly(other):
            return equal_allocation(arm for contrast in contrasts for arm in contrast.signs)
    return None


def stratum(events: Mapping[str, sympy.Expr], sizes: Allocation | None) -> Stratum:
    """Return the cells that have these events, by arm."""
    return {arm: Cell(count, sizes[arm] if sizes else None) for arm, count in events.items()}


def shared_count(
    one: Contrast, other: Contrast, strata: Iterable[tuple[Stratum, Stratum]]
) -> sympy.Expr:
    """Return the covariance that one period adds to two statistics.

    `strata` lists the disjoint strata that lie in both populations. For each, it holds the cells
    of the first comparison and those of the second. Under the count formula, only the arms that
    both comparisons use are needed.
    """
    terms = []
    for first, second in strata:
        sized = all(cell.size is not None for cell in first.values())
        if sized and one.overlaps_partly(other):
            correlation = arm_correlation(one, other, sizes_of(first, second))
            terms.append(correlation * mean_events(first, second))
        else:
            # An arm that is the treatment in one comparison and the control in the other counts
            # negatively.
            for arm in first.keys() & second.keys():
                terms.append(one.signs[arm] * other.signs[arm] * first[arm].events)
    return sympy.Add(*terms)


def arm_covariance(
    one: Contrast, other: Contrast, sizes: Allocation, variances: Variances | None = None
) -> sympy.Expr:
    """Return the covariance of two differences of means, if the arms have these sizes.

    A patient's coefficient in a difference of means is plus or minus one over the size of that
    patient's side. `variances` holds the variance of one patient in each arm that both use, and is
    1 by default.
    """
    first, second = one.coefficients(sizes), other.coefficients(sizes)
    return sympy.Add(
        *(
            first[arm] * second[arm] * sizes[arm] * (variances[arm] if variances else 1)
            for arm in first.keys() & second.keys()
        )
    )


def arm_correlation(one: Contrast, other: Contrast, sizes: Allocation) -> sympy.Expr:
    """Return the correlation of two differences of means in one population, at equal variances.

    At 1:1:2, for example, two doses against one control have the correlation 1/3. The same arms in
    populations that overlap only partly have a correlation nearer to 0.
    """
    variances = arm_covariance(one, one, sizes) * arm_covariance(other, other, sizes)
    return arm_covariance(one, other, sizes) / numbers.square_root(variances)


def sizes_of(first: Stratum, second: Stratum) -> Allocation:
    """Return the arms' sizes in two comparisons' cells. Sizes that are not given are equal."""
    both = {**first, **second}
    return {arm: sympy.S.One if cell.size is None else cell.size for arm, cell in both.items()}


def mean_events(first: Stratum, second: Stratum) -> sympy.Expr:
    """Return the geometric mean of two comparisons' events in one stratum."""
    return _geometric_mean(_events(first), _events(second))


def _events(cells: Stratum) -> sympy.Expr:
    return sympy.Add(*(cell.events for cell in cells.values()))


def _geometric_mean(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    if numbers.is_negative(first) or numbers.is_negative(second):
        raise InfeasibleError(
            "An analysis adds fewer events to a population than to the populations within it, or "
            "takes events away. Check the events."
        )
    return first if first == second else numbers.square_root(first * second)
