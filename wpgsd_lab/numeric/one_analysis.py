"""The equation for the bounds at one analysis, given the bounds at the earlier analyses.

A "spend" here is the null probability that the first crossing happens at this analysis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from wpgsd_lab.numeric.integrators.quadrature import Rule, z_bound
from wpgsd_lab.numeric.roots import Evaluation, Root, find_root, polish, refine

# The relative spacing of floats, rounded up.
EPSILON = 2.3e-16
# A rough search ends when its Newton step in log x is this small.
_NEWTON_STEP = 0.1


class Analysis(NamedTuple):
    """The solution at one analysis."""

    p_bound: dict[int, float]  # the nominal p bounds that are above 0, by member
    scale: float  # x, which is the inflation factor xi under the method `separate`
    spent: float  # the cumulative alpha through this analysis
    error: float  # the estimated relative error of the bounds


class BoundEquation:
    """The equation for the scale x at which the nominal p bounds x * v spend `increment`.

    It is solved for u = log x, because the logarithm of the spend is nearly linear in u.

    Attributes
    ----------
    earlier
        The earlier solutions, used for their errors. It may be empty if their bounds are exact.
    z
        The Z bounds of the earlier statistics.
    spent
        The cumulative alpha, including the increment.
    low, high
        Limits on x, from Bonferroni's inequality and from the largest single bound.
    """

    def __init__(
        self,
        rule: Rule,
        earlier: Sequence[Analysis],
        z: list[float],
        v: list[float],
        increment: float,
        spent: float,
    ) -> None:
        self.rule, self.earlier, self.z, self.v = rule, earlier, z, v
        self.increment, self.spent = increment, spent
        self.low, self.high = increment / sum(v), spent / max(v)
        # The bracket is 1% wider than the limits, so that a root on a limit lies inside it.
        self.bracket = math.log(self.low) - 0.01, math.log(self.high) + 0.01

    def excess(self, u: float, rtol: float | None = None, with_slope: bool = True) -> Evaluation:
        """Return log(spend / increment) at u, with its slope in u and its known error.

        `rtol` is the relative accuracy of the integral. None asks for a cheap, rough value.
        """
        x, z = math.exp(u), self.z.copy()
        for vj in self.v:
            z.append(z_bound(x * vj))
        # The rule needs the size of the answer. Below the lower limit, the spend shrinks with x.
        expected = self.increment if x > self.low else self.increment * (x / self.low)
        spend, error, slope = self.rule.spend(z, rtol, expected, with_slope)
        if spend <= 0:
            return -math.inf, 0.0, 0.0
        return math.log(spend / self.increment), slope / spend, error / spend

    def inherited(self, u: float, slope: float, budget: float) -> float:
        """Return the relative error in the spend caused by errors in earlier bounds and rounding.

        `u` is the logarithm of the bounds' scale, and `slope` the derivative of log(spend) by `u`.
        A cheap upper estimate is used if it is a small part of `budget`, the relative error allowed
        in the spend. Otherwise the effect is measured, at the cost of two rough integrals.
        """
        # The increment is a difference of cumulative alphas, which magnifies their rounding.
        rounding = EPSILON * self.spent / self.increment
        worst = max([a.error for a in self.earlier], default=0.0)
        # The spend is less sensitive to the earlier bounds than to the current bounds (`slope`).
        # Nor can it change by more than the alpha spent earlier does, given a margin of 20%.
        guess = worst * min(max(slope, 1.0), 1.2 * (self.spent / self.increment - 1))
        if guess <= (0.05 if self.rule.checks_itself else 0.3) * budget:
            return rounding + guess
        # Raising any earlier bound lowers the spend, so the worst case moves them all together.
        # Move them in proportion to their errors, by at most 0.3%: enough to show in a rough
        # integral, and little enough for the response to be linear.
        nudge = 3e-3 / worst
        z = [z_bound(p * (1 - nudge * a.error)) for a in self.earlier for p in a.p_bound.values()]
        nudged = BoundEquation(self.rule, [], z, self.v, self.increment, self.spent)
        change = abs(nudged.excess(u, None, False)[0] - self.excess(u, None, False)[0]) / nudge
        return rounding + (change if change < math.inf else guess)

    def with_error(self, u: float, slope: float, budget: float, rtol: float = 0.0) -> Evaluation:
        """Return the excess at u, with an error that includes the error from earlier analyses.

        Unless `rtol` is given, the integral may use what the inherited error leaves of `budget`,
        and at least 30% of it. The error is 0 if the rule reports none.
        """
        inherited = self.inherited(u, slope, budget)
        rtol = rtol or math.sqrt(max(budget**2 - inherited**2, (0.3 * budget) ** 2))
        excess, _, error = self.excess(u, rtol, False)
        return excess, 0.0, math.hypot(error, inherited) if error else 0.0

    def rough_root(self, u: float, slope: float) -> Root:
        """Return an approximate root and the slope there, using only rough integrals."""
        # A rule that measures its error is run at full accuracy about once, and the final step then
        # relies on the slope found here. Such a rule therefore gets a tighter rough search.
        step, within = (1e-4, 0.02) if self.rule.checks_itself else (1e-3, 0.2)
        return find_root(self.excess, u, slope, self.bracket, step, _NEWTON_STEP, False, within)

    def finish(self, root: Root, tolerance: float) -> tuple[float, float]:
        """Take a rough root to the tolerance, and return u and the relative error of x."""
        # The spend's error may use 90% of the tolerance, which leaves room for the last step's.
        slope, budget = root.slope, 0.9 * tolerance * root.slope
        if self.rule.checks_itself:
            return polish(
                lambda u: self.with_error(u, slope, budget), root, self.bracket, tolerance
            )

        def excess(u: float, rtol: float, deciding: bool) -> Evaluation:
            return self.with_error(u, slope, budget, rtol) if deciding else self.excess(u, rtol)

        return refine(excess, root, self.bracket, tolerance)
