"""The p-value of an intersection from the data of one stage: Bonferroni, parametric or Simes.

The p-values of the members are (trial, member), and their weights are above 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.bounds import Problem
from wpgsd_lab.numeric.crossing import relative_tolerance, total_crossing
from wpgsd_lab.numeric.level_table import level_range
from wpgsd_lab.numeric.methods import OVERALL
from wpgsd_lab.numeric.spending_formulas import Schedule


def simes_p(p: Floats, weights: Floats) -> Floats:
    """Return the least p-value over the total weight of those that are no larger, at most 1."""
    order = np.argsort(p, axis=1)
    ordered = np.take_along_axis(p, order, axis=1)
    return np.asarray((ordered / weights[order].cumsum(axis=1)).min(axis=1, initial=1.0))


def _everything(_time: float, level: float) -> float:
    return level


class Block(NamedTuple):
    """Members that are tested jointly, as columns of the p-values, and their correlation."""

    columns: list[int]
    corr: Floats

    def level(self, p: Floats, shares: Floats, tabulated: bool) -> Floats:
        """Return the null chance of a least p / share as small as each trial's.

        The result is (1, trial), or if it is `tabulated` the ends (2, trial) of a range around it.
        """
        least = (p / shares).min(axis=1)
        if len(shares) == 1:
            return np.asarray(least[None])
        if not tabulated:
            rtol = relative_tolerance(self.corr, None, len(shares))
            exact = [total_crossing(x * shares, self.corr, rtol)[0] for x in least]
            return np.clip(exact, least * shares.max(), least)[None]
        everyone, schedule = tuple(range(len(shares))), Schedule(_everything, (1.0,), True)
        weights, corr = tuple(shares.tolist()), self.corr.tobytes()
        problem = Problem(OVERALL, weights, (everyone,), corr, (schedule,))
        likeliest = np.minimum(least * shares.max(), 1.0)
        return np.clip(level_range(problem, int(shares.argmax()), 0, likeliest), likeliest, least)


def parametric_p(p: Floats, weights: Floats, blocks: Sequence[Block], tabulated: bool) -> Floats:
    """Return the least of the blocks' levels over their weights, as `Block.level` lays them out.

    With each member in a block of its own, this is Bonferroni's test.
    """
    least = np.ones((1, len(p)))
    for block in blocks:
        within = weights[block.columns]
        level = block.level(p[:, block.columns], within / within.sum(), tabulated)
        least = np.minimum(least, level / within.sum())
    return least
