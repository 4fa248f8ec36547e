"""Classical bounds as spending schedules: the alpha that a shape of bounds spends by each look.

Each is called like a spending function, with the number of the look in place of the time.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.crossing import total_crossing

_ACCURACY = 1e-9  # relative, well within that of the bounds that are solved from these spends


def _spent(fractions: tuple[float, ...], p_bound: Floats) -> float:
    """Return the null probability that one hypothesis crosses any of its first bounds."""
    t = np.array(fractions[: len(p_bound)])
    corr = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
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
    from scipy import optimize  # slow to import

    z = np.array(shape.fractions) ** (shape.delta - 0.5)
    z /= z.min()

    def excess(constant: float) -> float:
        return math.log(max(_spent(shape.fractions, special.ndtr(-constant * z)), 1e-300) / level)

    # One look alone spends at least the level at the first, and all together at most at the second.
    low, high = -special.ndtri(level) - 1e-3, -special.ndtri(level / len(z)) + 1e-3
    if excess(low) * excess(high) > 0:  # beyond what floats can tell apart
        return np.asarray(special.ndtr(-high * z))
    return np.asarray(special.ndtr(-optimize.brentq(excess, low, high, xtol=1e-12) * z))


@dataclass(frozen=True)
class NominalLevels:
    """Stated p-value bounds for as long as the level lasts. A look beyond them spends the rest."""

    fractions: tuple[float, ...]
    levels: tuple[float, ...]

    @functools.cached_property
    def spends(self) -> list[float]:
        """The cumulative alpha that the stated levels need."""
        looks = range(1, len(self.levels) + 1)
        return [_spent(self.fractions, np.array(self.levels[:look])) for look in looks]

    def __call__(self, look: float, level: float) -> float:
        if look > len(self.levels):
            return level
        return min(self.spends[int(look) - 1], level) if look >= 1 else 0.0
