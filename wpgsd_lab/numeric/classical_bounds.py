"""Classical bounds, expressed as the cumulative alpha that they spend by each analysis.

Each class is called like a spending function, but with the number of the analysis (the "look",
counted from 1) in place of the spending time.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.crossing import one_hypothesis_correlation, total_crossing
from wpgsd_lab.numeric.spending_formulas import SpendingFunction

# The relative accuracy of the spends, well within that of the bounds that are solved from them.
_ACCURACY = 1e-9


def _spent(fractions: tuple[float, ...], p_bound: Floats) -> float:
    """Return the null probability of crossing any of `p_bound`, the bounds of the first looks."""
    corr = one_hypothesis_correlation(np.array(fractions[: len(p_bound)]))
    return total_crossing(p_bound, corr, _ACCURACY)[0]


@dataclass(frozen=True)
class WangTsiatis:
    """Z bounds C t^(delta - 1/2), with the C that spends the level (Wang and Tsiatis 1987)."""

    fractions: tuple[float, ...]
    delta: float

    def __call__(self, look: float, level: float) -> float:
        if look < 1 or look >= len(self.fractions) or level <= 0:
            return level if look >= 1 else 0.0
        return min(_spent(self.fractions, _wang_tsiatis(self, level)[: int(look)]), level)


@functools.lru_cache(maxsize=1024)
def _wang_tsiatis(shape: WangTsiatis, level: float) -> Floats:
    """Return the nominal p bounds of this shape that spend exactly `level` in total."""
    from scipy import optimize  # slow to import

    z = np.array(shape.fractions) ** (shape.delta - 0.5)
    z /= z.min()

    def excess(constant: float) -> float:
        return math.log(max(_spent(shape.fractions, special.ndtr(-constant * z)), 1e-300) / level)

    # Bracket the smallest Z bound. At `low`, that look alone spends more than the level. At `high`,
    # all looks together spend less, by Bonferroni's inequality. The margin of 1e-3 keeps the root
    # strictly inside.
    low, high = -special.ndtri(level) - 1e-3, -special.ndtri(level / len(z)) + 1e-3
    # If floats cannot resolve a change of sign, use the conservative end of the bracket.
    if excess(low) * excess(high) > 0:
        return np.asarray(special.ndtr(-high * z))
    return np.asarray(special.ndtr(-optimize.brentq(excess, low, high, xtol=1e-12) * z))


@dataclass(frozen=True)
class NominalLevels:
    """Spending that reproduces stated nominal p bounds until the level is used up.

    A look after the last stated bound spends all that remains of the level. If there is an `inner`
    function, it instead brings the alpha spent up to that function's value at its entry in `times`.
    """

    fractions: tuple[float, ...]
    levels: tuple[float, ...]
    inner: SpendingFunction | None = None
    times: tuple[float, ...] = ()

    @functools.cached_property
    def spends(self) -> list[float]:
        """The cumulative alpha that the stated levels need."""
        looks = range(1, len(self.levels) + 1)
        return [_spent(self.fractions, np.array(self.levels[:look])) for look in looks]

    def __call__(self, look: float, level: float) -> float:
        if look > len(self.levels):
            if self.inner is None:
                return level
            stated = min(max(self.spends, default=0.0), level)
            return max(stated, self.inner(self.times[int(look) - 1], level))
        return min(self.spends[int(look) - 1], level) if look >= 1 else 0.0
