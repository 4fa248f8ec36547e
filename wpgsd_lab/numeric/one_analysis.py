"""The equation for the bounds at one analysis, given the bounds before it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from wpgsd_lab.numeric.integrators.quadrature import Rule, z_bound
from wpgsd_lab.numeric.roots import Evaluation, Root, find_root, polish, refine

EPSILON = 2.3e-16
_NEWTON_STEP = 0.1  # with which a rough search ends


class Analysis(NamedTuple):
    """The solution at one analysis."""

    p_bound: dict[int, float]  # by member; only those above 0
    scale: float  # x, which is the inflation xi where members have their own schedules
    spent: float  # cumulative
    error: float  # relative, of the bounds


class Stage:
    """Bounds x * v must be the first to be crossed with probability `increment`.

    The equation is in u = log x, and in the logarithm of that probability: it is nearly linear.

    Attributes
    ----------
    earlier
        The analyses before, for their errors. It may be left empty if their bounds are exact.
    z
        Their bounds.
    spent
        The cumulative alpha, with the increment.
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
        self.bracket = math.log(self.low) - 0.01, math.log(self.high) + 0.01

    def excess(self, u: float, rtol: float | None = None, with_slope: bool = True) -> Evaluation:
        """Return the log of the spend over the increment. No `rtol` asks for a rough value."""
        x, z = math.exp(u), self.z.copy()
        for vj in self.v:
            z.append(z_bound(x * vj))
        expected = self.increment if x > self.low else self.increment * (x / self.low)
        spend, error, slope = self.rule.spend(z, rtol, expected, with_slope)
        if spend <= 0:
            return -math.inf, 0.0, 0.0
        return math.log(spend / self.increment), slope / spend, error / spend

    def inherited(self, u: float, slope: float, budget: float) -> float:
        """Return the relative error that earlier errors and rounding put into the spend."""
        rounding = EPSILON * self.spent / self.increment
        worst = max([a.error for a in self.earlier], default=0.0)
        # The spend depends on the earlier bounds less than on its own, and less than they spend.
        guess = worst * min(max(slope, 1.0), 1.2 * (self.spent / self.increment - 1))
        if guess <= (0.05 if self.rule.checks_itself else 0.3) * budget:
            return rounding + guess
        # Raising any earlier bound lowers the spend, so the worst case moves them together.
        nudge = 3e-3 / worst
        z = [z_bound(p * (1 - nudge * a.error)) for a in self.earlier for p in a.p_bound.values()]
        nudged = Stage(self.rule, [], z, self.v, self.increment, self.spent)
        change = abs(nudged.excess(u, None, False)[0] - self.excess(u, None, False)[0]) / nudge
        return rounding + (change if change < math.inf else guess)

    def with_error(self, u: float, slope: float, budget: float, rtol: float = 0.0) -> Evaluation:
        """Return the excess with all of its known error, which should be within `budget`."""
        inherited = self.inherited(u, slope, budget)
        rtol = rtol or math.sqrt(max(budget**2 - inherited**2, (0.3 * budget) ** 2))
        excess, _, error = self.excess(u, rtol, False)
        return excess, 0.0, math.hypot(error, inherited) if error else 0.0

    def rough_root(self, u: float, slope: float) -> Root:
        # A rule that measures its own error is run once, and its step rests on this slope.
        step, within = (1e-4, 0.02) if self.rule.checks_itself else (1e-3, 0.2)
        return find_root(self.excess, u, slope, self.bracket, step, _NEWTON_STEP, False, within)

    def finish(self, root: Root, tolerance: float) -> tuple[float, float]:
        """Return u and its error, from a rough root."""
        slope, budget = root.slope, 0.9 * tolerance * root.slope
        if self.rule.checks_itself:
            return polish(
                lambda u: self.with_error(u, slope, budget), root, self.bracket, tolerance
            )

        def excess(u: float, rtol: float, deciding: bool) -> Evaluation:
            return self.with_error(u, slope, budget, rtol) if deciding else self.excess(u, rtol)

        return refine(excess, root, self.bracket, tolerance)
