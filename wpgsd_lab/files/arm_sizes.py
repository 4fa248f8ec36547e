"""The allocation to count with: as it is stated, or as the sizes of the arms show it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sympy
from scipy import special

from wpgsd_lab.cautions import caution
from wpgsd_lab.design.allocation import Allocation, read_allocation
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.files.datasets import spelling
from wpgsd_lab.files.subjects import DataCut, Selection

# Simple randomisation departs this far from its ratio in 1 trial of 100, and blocks less often.
# A false alarm only puts the true sizes to use, while a miss can give a false rejection.
_LEVEL = 0.01


class ChosenAllocation(NamedTuple):
    """The arms' sizes, or None if they are taken to be equal, and the first cut that uses them.

    Sizes that only a later cut shows to be unequal apply from that cut on, so that they move no
    bound of an earlier analysis.
    """

    sizes: Allocation | None
    first_cut: int = 0

    def at(self, k: int) -> Allocation | None:
        return self.sizes if k >= self.first_cut else None


class Tests(NamedTuple):
    """A data cut, and the hypotheses that are tested on it."""

    cut: DataCut
    selections: Sequence[Selection]

    def sizes(self) -> dict[str, int]:
        """Count the subjects of the arms compared that pass the filters common to all."""
        first, *others = (_population(selection) for selection in self.selections)
        common = {c: v for c, v in first.items() if all(other.get(c) == v for other in others)}
        sizes = self.cut.arm_sizes(common)
        return {arm: sizes.get(arm, 0) for arm in _arms(self.selections)}


def _population(selection: Selection) -> dict[str, tuple[str, ...]]:
    return {column: values for column, values in selection.filters.items() if column != "PARAMCD"}


def _arms(selections: Sequence[Selection]) -> list[str]:
    return sorted({arm for selection in selections for arm in selection.arms})


def _listed(sizes: Mapping[str, Any]) -> str:
    return ", ".join(f"{arm} = {size}" for arm, size in sizes.items())


def _departs(sizes: Sequence[int], ratios: Sequence[Any], level: float) -> bool:
    """Pearson's test that subjects were randomised in these ratios."""
    if not sum(sizes):
        return False
    expected = [sum(sizes) * float(ratio / sum(ratios)) for ratio in ratios]
    statistic = sum((n - mean) ** 2 / mean for n, mean in zip(sizes, expected, strict=True))
    return bool(special.chdtrc(len(sizes) - 1, statistic) < level)


def _from_sizes(held: Sequence[Tests], arms: Sequence[str]) -> ChosenAllocation:
    """Return the sizes at the first cut with unequal arms, so that later ones move nothing."""
    for k, tests in enumerate(held):
        sizes = tests.sizes() if tests.selections else {}
        if not _departs(list(sizes.values()), [1] * len(sizes), _LEVEL):
            continue
        any_test_before = any(earlier.selections for earlier in held[:k])
        since = " from that analysis on" if any_test_before else ""
        # An arm that is not tested here takes its size from the cut's ADSL, or else the mean.
        others, mean = tests.cut.arm_sizes({}), round(sum(sizes.values()) / len(sizes))
        sizes = {arm: sizes.get(arm) or others.get(arm) or max(mean, 1) for arm in arms}
        caution(
            AssumptionWarning(
                f"No allocation is stated, and the arms at {tests.cut.where} are unequal: "
                f"{_listed(sizes)}. These sizes are used as the allocation{since}. State the "
                "trial's own with allocation."
            )
        )
        exact = {arm: sympy.Integer(size) for arm, size in sizes.items()}
        return ChosenAllocation(exact, k if any_test_before else 0)
    return ChosenAllocation(None)


def _contradiction(tests: Tests, allocation: Allocation | None) -> str | None:
    """Describe arms, in all or in one hypothesis's population, that do not fit the allocation."""
    populations = {"": (tests.sizes(), _LEVEL)}
    for selection in tests.selections:
        sizes = tests.cut.arm_sizes(_population(selection))
        own = {arm: sizes.get(arm, 0) for arm in selection.arms}
        populations[f" of {selection.name}"] = own, _LEVEL / (1 + len(tests.selections))
    for whose, (sizes, level) in populations.items():
        ratios = [allocation[arm] if allocation else 1 for arm in sizes]
        if _departs(list(sizes.values()), ratios, level):
            return f"The arms{whose} at {tests.cut.where} have the sizes {_listed(sizes)}"
    return None


def choose_allocation(
    given: Mapping[Any, Any] | None, held: Sequence[Tests], selections: Sequence[Selection]
) -> ChosenAllocation:
    """Return the allocation to count with, and warn if the arms' sizes contradict it."""
    arms = _arms(selections)
    if given is None:
        chosen = _from_sizes(held, arms)
    elif isinstance(given, Mapping):
        chosen = ChosenAllocation(read_allocation({spelling(a): given[a] for a in given}, arms))
    else:
        raise InputError("Give allocation by arm, like { E1 = 1, E2 = 1, C = 2 }.")
    allocation = chosen.sizes
    if allocation and not all(size.is_Rational for size in allocation.values()):
        raise InputError("The allocation of ADaM data must be numbers, like { E = 2, C = 1 }.")
    for tests in held:
        if not tests.selections:
            continue
        if misfit := _contradiction(tests, allocation):
            used = f"the allocation {_listed(allocation)}" if allocation else "equal allocation"
            caution(
                AssumptionWarning(
                    f"{misfit}, which contradict {used}. It is used all the same, and the "
                    "correlations may be wrong. Check allocation, and the column of arms."
                )
            )
            break
    return chosen
