"""The scales on which an effect is stated, and how each scale is tied to the mean of Z.

To add a scale, define a `Scale` and list it in `SCALES`; futility rules then accept its key. If one
number states an effect on it, list it in `KEYWORD_SCALES` too, and `read_effects` accepts it. Each
public function or command that should take it also needs the keyword.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.rates import restricted_rates


def standard_error(counts: ArrayLike, ratio: ArrayLike) -> Floats:
    """Return 1 / sqrt(n q (1 - q)), for counts n and `ratio` treated patients per control.

    Here q is the treated fraction. With events as the counts, this is the standard error of a log
    hazard ratio (Schoenfeld 1981), and with patients it is that of a standardized difference. It is
    infinite for a count of 0. The arguments broadcast.
    """
    with np.errstate(divide="ignore"):
        return np.asarray(np.add(1, ratio) / np.sqrt(np.multiply(counts, ratio)), float)


def _pooled_sd(treatment: ArrayLike, control: ArrayLike, ratio: ArrayLike) -> Floats:
    """Return the common deviation that gives a contrast the same error as two arms' variances."""
    return np.asarray(np.sqrt(np.add(treatment, np.multiply(ratio, control)) / np.add(1, ratio)))


class Nuisance(NamedTuple):
    """What the variance of a rate or a mean depends on besides the effect; NaN if it is unknown."""

    control_rate: float = math.nan
    treatment_sd: float = math.nan
    control_sd: float = math.nan


UNKNOWN = Nuisance()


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
    better
        1 if a higher value favours the treatment, and -1 if a lower value does.
    """

    key: str
    words: str
    no_effect: float
    limits: tuple[float, float]
    counts: str | None
    benefit: Callable[[ArrayLike, ArrayLike], Floats] = np.subtract
    effect: Callable[[ArrayLike, ArrayLike], Floats] = np.add
    better: int = 1

    def mean_z(
        self,
        effect: ArrayLike,
        counts: ArrayLike,
        ratio: ArrayLike,
        null: ArrayLike,
        nuisance: Nuisance = UNKNOWN,
    ) -> Floats:
        """Return E[Z] under an effect, which is also the Z at which the estimate equals it."""
        return np.asarray(self.benefit(effect, null) / self._error(counts, ratio, nuisance), float)

    def effect_at(
        self,
        z: ArrayLike,
        counts: ArrayLike,
        ratio: ArrayLike,
        null: ArrayLike,
        nuisance: Nuisance = UNKNOWN,
    ) -> Floats:
        """Return the estimate of the effect that gives the statistic `z`."""
        benefit = np.multiply(z, self._error(counts, ratio, nuisance))
        return np.asarray(self.effect(benefit, null), float)

    def deviation(self, effect: float, ratio: float, null: float, nuisance: Nuisance) -> float:
        """Return the standard deviation of Z under an effect."""
        return 1.0

    def _error(self, counts: ArrayLike, ratio: ArrayLike, nuisance: Nuisance) -> Floats:
        return standard_error(counts, ratio) if self.counts else np.ones(np.shape(counts))


class _MeanScale(Scale):
    """A difference of means, in the units of the measurement."""

    def _error(self, counts: ArrayLike, ratio: ArrayLike, nuisance: Nuisance) -> Floats:
        sd = _pooled_sd(nuisance.treatment_sd**2, nuisance.control_sd**2, ratio)
        return sd * standard_error(counts, ratio)


@dataclass(frozen=True)
class RateScale(Scale):
    """A comparison of two rates by the score test (Farrington and Manning 1990).

    Its variance depends on the effect. The control keeps its planned rate, and an effect moves the
    treatment's rate.
    """

    is_ratio: bool = False

    def line(self, effect: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        """Return the slope and the shift with which treatment = slope * control + shift."""
        return (effect, 0.0) if self.is_ratio else (1.0, effect)

    def treatment_rate(self, effect: ArrayLike, control: float) -> Floats:
        """Return the treatment's rate under an effect."""
        slope, shift = self.line(effect)
        return np.asarray(np.multiply(slope, control) + shift, float)

    def _sd(self, p1: ArrayLike, p0: ArrayLike, ratio: ArrayLike, null: ArrayLike) -> Floats:
        """Return one patient's standard deviation in the contrast, at the rates p1 and p0."""
        treatment, control = (np.multiply(p, np.subtract(1, p)) for p in (p1, p0))
        return _pooled_sd(treatment, np.square(self.line(null)[0]) * control, ratio)

    def _null_sd(self, p1: ArrayLike, p0: float, ratio: ArrayLike, null: ArrayLike) -> Floats:
        """Return the standard deviation that the score test uses, when it sees these rates."""
        return self._sd(*restricted_rates(p1, p0, ratio, *self.line(null)), ratio, null)

    def _score(self, p1: ArrayLike, p0: float, ratio: ArrayLike, null: ArrayLike) -> Floats:
        """Return Z times the standard error of a standardized difference."""
        contrast = np.subtract(p1, self.treatment_rate(null, p0))
        return np.asarray(contrast / self._null_sd(p1, p0, ratio, null))

    def mean_z(
        self,
        effect: ArrayLike,
        counts: ArrayLike,
        ratio: ArrayLike,
        null: ArrayLike,
        nuisance: Nuisance = UNKNOWN,
    ) -> Floats:
        """Return E[Z] under an effect, which is also the Z at which the estimate equals it."""
        p0 = nuisance.control_rate
        score = self._score(self.treatment_rate(effect, p0), p0, ratio, null)
        return score / standard_error(counts, ratio)

    def effect_at(
        self,
        z: ArrayLike,
        counts: ArrayLike,
        ratio: ArrayLike,
        null: ArrayLike,
        nuisance: Nuisance = UNKNOWN,
    ) -> Floats:
        """Return the estimate that gives the statistic `z`, or NaN if no treatment rate does."""
        from scipy.optimize import elementwise  # slow to import

        p0 = nuisance.control_rate

        def excess(p1: Floats, score: Floats, ratio: Floats, null: Floats) -> Floats:
            return self._score(p1, p0, ratio, null) - score

        with np.errstate(invalid="ignore"):
            score = np.multiply(z, standard_error(counts, ratio))
            root = elementwise.find_root(excess, (0.0, 1.0), args=(score, ratio, null))
        p1 = np.where(root.success & np.isfinite(score), root.x, np.nan)
        return p1 / p0 if self.is_ratio else p1 - p0

    def deviation(self, effect: float, ratio: float, null: float, nuisance: Nuisance) -> float:
        """Return the true standard deviation of the contrast, over the one that the test uses."""
        p0 = nuisance.control_rate
        p1 = self.treatment_rate(effect, p0)
        return float(self._sd(p1, p0, ratio, null) / self._null_sd(p1, p0, ratio, null))


ANY = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)

DRIFT = Scale("drift", "drift", 0.0, ANY, None)
HAZARD_RATIO = Scale(
    key="hazard_ratio",
    words="hazard ratio",
    no_effect=1.0,
    limits=POSITIVE,
    counts="events",
    benefit=lambda effect, null: np.log(np.divide(null, effect)),
    effect=lambda benefit, null: np.multiply(null, np.exp(np.negative(benefit))),
    better=-1,
)
STANDARDIZED_DIFFERENCE = Scale(
    "standardized_difference", "standardized difference", 0.0, ANY, "patients"
)
DIFFERENCE = _MeanScale("difference", "difference of means", 0.0, ANY, "patients")
RATE_DIFFERENCE = RateScale("rate_difference", "rate difference", 0.0, (-1.0, 1.0), "patients")
RISK_RATIO = RateScale("risk_ratio", "risk ratio", 1.0, POSITIVE, "patients", is_ratio=True)

# One number states an effect on these. The others need the rates or deviations in `effects`.
KEYWORD_SCALES: Mapping[str, Scale] = {
    scale.key: scale for scale in (DRIFT, HAZARD_RATIO, STANDARDIZED_DIFFERENCE)
}
SCALES: Mapping[str, Scale] = {
    **KEYWORD_SCALES,
    **{scale.key: scale for scale in (DIFFERENCE, RATE_DIFFERENCE, RISK_RATIO)},
}
