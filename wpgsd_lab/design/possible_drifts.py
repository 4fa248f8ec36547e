"""The drifts that can occur together in a design's trial.

A drift is E[Z] at a hypothesis's last test, and the null is true if it is 0 or below. Comparisons
of the same patients are tied: two null subgroups have a null union, and A - C is (A - B) + (B - C).
`cell_effects.py` derives the drifts from free effects. This file finds the linear equations that
they then obey, and solves those.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design import cell_effects
from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.numeric.arrays import Bools, Floats

_ROUNDING = 1e-9  # a smaller singular value, drift or error in an equation counts as 0
_OVERWHELMING = 10.0  # a wish of this size is not made smaller, if that can be avoided
_BARELY_FALSE = 1e-5  # stands for "above 0", and lies far above the rounding
_ABSURD = 1e6  # a drift this large solves an equation only through its rounding
_PENALTY = 1e4  # the weight of an equation, beside the distance from the wish


@dataclass(frozen=True, eq=False)
class PossibleDrifts:
    """The drifts for which `ties @ drift` equals `totals`.

    Attributes
    ----------
    ties
        Orthonormal rows (equation, hypothesis). There are none if any drifts can occur.
    totals
        By equation. They are 0 unless there are margins.
    """

    design: Design
    ties: Floats
    totals: Floats

    @classmethod
    def of(cls, design: Design) -> "PossibleDrifts":
        """Return the drifts that the design's description of its trial allows."""
        require_planned(design, "A search over effects")
        matrix, at_no_effect = cell_effects.drift_map(design)
        lengths = np.linalg.norm(matrix, axis=1)
        vectors, values, _ = np.linalg.svd(matrix / lengths[:, None])
        ties = np.linalg.qr(vectors[:, (values > _ROUNDING).sum() :] / lengths[:, None])[0].T
        ties = _without_rounding(ties, _ROUNDING / 1000)
        return cls(design, ties, _without_rounding(ties @ at_no_effect))

    @property
    def restricted(self) -> bool:
        """Whether some drifts cannot occur."""
        return len(self.ties) > 0

    @property
    def described(self) -> str:
        """The drifts in a few words, for a report."""
        if self.restricted:
            return "the effects that the trial's arms and populations allow"
        return "any effect for each hypothesis"

    def holds(self, drift: ArrayLike) -> bool:
        """Return True if these drifts can occur together."""
        drift = np.asarray(drift, float)
        error = np.abs(self.ties @ drift - self.totals).max(initial=0.0)
        return bool(error <= 10 * _ROUNDING * max(1.0, np.abs(drift).max()))

    def nearest(self, drift: ArrayLike) -> Floats:
        """Return drifts that can occur and are near to a wish, or the wish itself if it can occur.

        As far as the ties allow, and in this order, true nulls stay true, those on their boundary
        stay there, and overwhelming effects grow no smaller. The rest is least squares. A drift can
        thus exceed every wish, and a hypothesis that was wished false can become true.
        """
        wish = np.array(drift, float)
        if self.holds(wish):
            return wish
        demands = list(_demands(wish))
        lower, upper = np.full(len(wish), -np.inf), np.full(len(wish), np.inf)
        for members, least, most in demands:
            # Grant a demand for all of its hypotheses at once, or else for one after another.
            singly = np.eye(len(wish), dtype=bool)[members & (members.sum() > 1)]
            for chosen in [members, *singly] if members.any() else []:
                low = np.where(chosen, np.maximum(lower, least), lower)
                high = np.where(chosen, np.minimum(upper, most), upper)
                if self._any_within(low, high) is not None:
                    lower, upper = low, high
                    if chosen is members:
                        break
        return self._projected(wish, lower, upper)

    def can_be_the_true_nulls(self, true: Bools) -> bool:
        """Return True if these hypotheses can be true while all the others are false."""
        lower, upper = np.where(true, -np.inf, _BARELY_FALSE), np.where(true, 0.0, np.inf)
        return not self.restricted or self._any_within(lower, upper) is not None

    def can_be_the_boundary(self, on_boundary: Bools) -> bool:
        """Return True if these hypotheses can have a drift of 0 while no other has."""
        ties = self.ties[:, ~on_boundary]
        inverse = _inverse(ties)
        others = inverse @ self.totals
        is_forced = np.diagonal(inverse @ ties) > 1 - _ROUNDING / 1000
        solved = np.abs(ties @ others - self.totals).max(initial=0.0) < _ROUNDING
        return bool(solved and not (is_forced & (np.abs(others) < _ROUNDING)).any())

    def contradiction(self, drift: ArrayLike) -> str | None:
        """Return a sentence if the drifts contradict a singular correlation, and otherwise None.

        This concerns only hypotheses whose patients the design does not describe.
        """
        design, information = self.design, self.design.information
        last = np.array([at[-1] for at in design.state.planned.tested_at])
        effect = np.asarray(drift, float) / np.sqrt(information[np.arange(len(last)), last])
        bare = sorted(set(range(len(last))) - cell_effects.described(design))
        for k in sorted(set(last[bare].tolist())):
            for group, correlation in cell_effects.known_correlations(design, bare, k):
                means = effect[group] * np.sqrt(information[group, k])
                values, vectors = np.linalg.eigh(correlation)
                singular = vectors[:, values < _ROUNDING]
                involved = np.abs(singular @ (means @ singular)) > 1e-6
                if involved.any():
                    names = ", ".join(design.hypotheses[i] for i in np.array(group)[involved])
                    return (
                        f"These drifts contradict the singular correlation of {names}, by which "
                        "some of those statistics are sums of the others. Unless their margins "
                        "differ, no trial has such effects. Describe the design by trial, with any "
                        "margins in null, and only effects that can occur will be tried."
                    )
        return None

    def _any_within(self, lower: Floats, upper: Floats) -> Floats | None:
        """Return some possible drifts within these limits, or None if there are none."""
        if (lower > upper).any():
            return None
        drift = _least_squares(self.ties, self.totals, lower, upper)
        error = np.abs(self.ties @ drift - self.totals).max()
        return drift if error < _ROUNDING and np.abs(drift).max() < _ABSURD else None

    def _projected(self, wish: Floats, lower: Floats, upper: Floats) -> Floats:
        """Return the nearest possible drifts within limits that are known to hold some."""
        # A penalty finds which limits are reached. The other drifts are then solved for exactly.
        matrix = np.vstack([_PENALTY * self.ties, np.eye(len(wish))])
        rough = _least_squares(matrix, np.append(_PENALTY * self.totals, wish), lower, upper)
        free = (lower < rough) & (rough < upper)
        drift = np.where(free, wish, rough)
        error = self.totals - self.ties @ drift
        drift[free] += _inverse(self.ties[:, free]) @ error
        drift = np.clip(drift, lower, upper)
        if not self.holds(drift):
            drift = _least_squares(self.ties, self.totals, lower, upper)
        return _without_rounding(np.where(np.abs(drift - wish) < _ROUNDING, wish, drift))


def _demands(wish: Floats) -> Iterator[tuple[Bools, Floats | float, Floats | float]]:
    """Yield sets of hypotheses with the limits that they should keep, the most important first."""
    yield wish <= 0, -np.inf, 0.0
    yield wish == 0, 0.0, 0.0
    yield wish >= _OVERWHELMING, wish, np.inf
    yield wish <= -_OVERWHELMING, -np.inf, wish


def _without_rounding(values: Floats, rounding: float = _ROUNDING) -> Floats:
    """Return the values with exact zeros, since a drift of 1e-16 would make a true null false."""
    return np.where(np.abs(values) < rounding, 0.0, values)


def _inverse(matrix: Floats) -> Floats:
    """Return the pseudo-inverse of some columns of the ties, which may hold only rounding."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > _ROUNDING
    return np.asarray((right[kept].T / values[kept]) @ left[:, kept].T)


def _least_squares(matrix: Floats, target: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the x that brings `matrix @ x` nearest to the target.

    Each entry of x is fixed, or has one limit, or has none.
    """
    from scipy.optimize import nnls  # slow to import

    rises, falls = np.isinf(upper), np.isinf(lower)
    x = np.where(falls, np.where(rises, 0.0, upper), lower)
    moves = np.hstack([np.eye(len(x))[:, rises], -np.eye(len(x))[:, falls]])
    if not moves.size:
        return x
    return np.asarray(x + moves @ nnls(matrix @ moves, target - matrix @ x, maxiter=50 * len(x))[0])
