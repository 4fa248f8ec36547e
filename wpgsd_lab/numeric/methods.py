"""The four methods, each defined by its cumulative alpha A_k and its direction v.

One algorithm, in bounds.py, serves all four. At analysis k, the members' nominal p bounds are x *
v. The vector v fixes their proportions, and the scale x is chosen so that the null probability of
any crossing so far is A_k. The labels 3a to 3c are from Anderson et al. (2022).
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

from wpgsd_lab.numeric.spending_formulas import Schedule

MethodName: TypeAlias = Literal["bonferroni", "fixed", "overall", "separate"]
Members: TypeAlias = tuple[int, ...]
Directions: TypeAlias = list[dict[int, float]]  # v by analysis, then by member


def _each_alone(blocks: Sequence[Members]) -> list[Members]:
    """Return every hypothesis of the blocks as a separate group, in order."""
    return sorted((i,) for block in blocks for i in block)


class Method:
    """A method whose members spend by one schedule, with bounds in proportion to their weights.

    Attributes
    ----------
    name, title
        The method's name in a design, and its heading in a report.
    parametric
        Whether the method uses the correlation between hypotheses.
    dominates_bonferroni
        Whether its bounds are known to be at least Bonferroni's.
    spending_key
        The key of a design that specifies the spending under this method.
    """

    name: MethodName
    title: str
    parametric = True
    dominates_bonferroni = False
    spending_key = "spending"

    def __reduce__(self) -> tuple[object, ...]:
        return method_named, (self.name,)

    def tested_jointly(self, blocks: Sequence[Members]) -> Sequence[Members]:
        """Return the groups of hypotheses whose bounds are solved together."""
        return blocks if self.parametric else _each_alone(blocks)

    def sharing_a_schedule(self, blocks: Sequence[Members]) -> Sequence[Members]:
        """Return the groups of hypotheses that share a spending function and spending times."""
        return self.tested_jointly(blocks)

    def cumulative_alpha(
        self, schedules: Sequence[Schedule], weights: Sequence[float], level: float, k: int
    ) -> float:
        """Return A_k, the alpha that may be spent through analysis k. The weights sum to 1."""
        return schedules[0].cumulative(level, k)

    def directions(
        self,
        weights: Sequence[float],
        tested: Sequence[Members],
        bonferroni_bounds: Callable[[], Directions],
    ) -> Directions:
        """Return v at each analysis, for the members whose bound can be above 0.

        `bonferroni_bounds` computes the members' weighted Bonferroni bounds. It is passed as a
        function because only the method `separate` needs that work done.
        """
        return [{j: weights[j] for j in members} for members in tested]


class Bonferroni(Method):
    """Every hypothesis is tested alone, so A_k = f_j(t_jk, w_j * level) and v = 1."""

    name = "bonferroni"
    title = "Weighted Bonferroni (Maurer and Bretz 2013)"
    parametric = False


class Fixed(Method):
    """3a: A_k is a stated fraction of the level, and v_j = w_j."""

    name = "fixed"
    title = "Weighted parametric, with fixed spends (Anderson et al. 2022, 3a)"
    spending_key = "cumulative_alpha"


class Overall(Method):
    """3b: A_k = f(the members' least t_jk, level), and v_j = w_j."""

    name = "overall"
    title = (
        "Weighted parametric, with one spending function for each intersection (Anderson et al. "
        "2022, 3b)"
    )


class Separate(Method):
    """3c: A_k = the sum of f_j(t_jk, w_j * level), and v_j is j's Bonferroni bound.

    The scale x is therefore the paper's inflation factor xi.
    """

    name = "separate"
    title = (
        "Weighted parametric, with a spending function for each hypothesis (Anderson et al. "
        "2022, 3c)"
    )
    dominates_bonferroni = True

    def sharing_a_schedule(self, blocks: Sequence[Members]) -> Sequence[Members]:
        return _each_alone(blocks)

    def cumulative_alpha(
        self, schedules: Sequence[Schedule], weights: Sequence[float], level: float, k: int
    ) -> float:
        pairs = zip(schedules, weights, strict=True)
        return math.fsum(schedule.cumulative(level * w, k) for schedule, w in pairs)

    def directions(
        self,
        weights: Sequence[float],
        tested: Sequence[Members],
        bonferroni_bounds: Callable[[], Directions],
    ) -> Directions:
        return bonferroni_bounds()


BONFERRONI, FIXED, OVERALL, SEPARATE = Bonferroni(), Fixed(), Overall(), Separate()
METHODS = {method.name: method for method in (BONFERRONI, FIXED, OVERALL, SEPARATE)}

METHOD_NAMES = tuple(METHODS)


def method_named(name: MethodName) -> Method:
    return METHODS[name]
