"""The scales on which an effect is stated, and how each scale is tied to the mean of Z.

To add a scale, define a `Scale` and list it in `SCALES`. Futility rules and `read_effects` then
accept its key. Each public function or command that should take it also needs the keyword.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.numeric.arrays import Floats


def standard_error(counts: ArrayLike, ratio: ArrayLike) -> Floats:
    """Return 1 / sqrt(n q (1 - q)), for counts n and `ratio` treated patients per control.

    Here q is the treated fraction. With events as the counts, this is the standard error of a log
    hazard ratio (Schoenfeld 1981), and with patients it is that of a standardized difference. It is
    infinite for a count of 0. The arguments broadcast.
    """
    with np.errstate(divide="ignore"):
        return np.asarray(np.add(1, ratio) / np.sqrt(np.multiply(counts, ratio)), float)


@dataclass(frozen=True)
class Scale:
    """One way to state an effect.

    Attributes
    ----------
    key
        The name of the keyword argument, and of the key in a file.
    words
        The name in a sentence.
    no_effect
        The value at which the arms do not differ, which is the default null.
    limits
        The open interval in which an effect or a null must lie.
    counts
        What the design's counts must be: "events" or "patients". None for a drift, which is the
        mean of Z itself and so needs no counts, allocation or null.
    benefit
        Maps an effect and its null to the benefit. The benefit is 0 at the null and positive where
        the treatment is better, and its estimate is about normal.
    effect
        The inverse: maps a benefit and the null to the effect.
    """

    key: str
    words: str
    no_effect: float
    limits: tuple[float, float]
    counts: str | None
    benefit: Callable[[ArrayLike, ArrayLike], Floats]
    effect: Callable[[ArrayLike, ArrayLike], Floats]

    def mean_z(
        self, effect: ArrayLike, counts: ArrayLike, ratio: ArrayLike, null: ArrayLike
    ) -> Floats:
        """Return E[Z] under an effect, which is also the Z at which the estimate equals it."""
        return np.asarray(self.benefit(effect, null) / self._error(counts, ratio), float)

    def effect_at(
        self, z: ArrayLike, counts: ArrayLike, ratio: ArrayLike, null: ArrayLike
    ) -> Floats:
        """Return the estimate of the effect that gives the statistic `z`."""
        return np.asarray(self.effect(np.multiply(z, self._error(counts, ratio)), null), float)

    def _error(self, counts: ArrayLike, ratio: ArrayLike) -> Floats:
        return standard_error(counts, ratio) if self.counts else np.ones(np.shape(counts))


DRIFT = Scale(
    key="drift",
    words="drift",
    no_effect=0.0,
    limits=(-math.inf, math.inf),
    counts=None,
    benefit=np.subtract,
    effect=np.add,
)
HAZARD_RATIO = Scale(
    key="hazard_ratio",
    words="hazard ratio",
    no_effect=1.0,
    limits=(0.0, math.inf),
    counts="events",
    benefit=lambda effect, null: np.log(np.divide(null, effect)),
    effect=lambda benefit, null: np.multiply(null, np.exp(np.negative(benefit))),
)
STANDARDIZED_DIFFERENCE = Scale(
    key="standardized_difference",
    words="standardized difference",
    no_effect=0.0,
    limits=(-math.inf, math.inf),
    counts="patients",
    benefit=np.subtract,
    effect=np.add,
)
SCALES: Mapping[str, Scale] = {
    scale.key: scale for scale in (DRIFT, HAZARD_RATIO, STANDARDIZED_DIFFERENCE)
}
