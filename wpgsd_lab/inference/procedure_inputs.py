"""The inputs that a procedure may ask for by name, and how they follow from the p-values."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.design.adapted_from import seen_at_interim
from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.inference.adaptation import Adaptation, checked_adaptation, grown, of_trials
from wpgsd_lab.numeric.arrays import LARGEST_Z, Bools, Floats, Ints
from wpgsd_lab.numeric.closure import p_among

_NO_GAIN = 1e-12  # a smaller relative gain in information is rounding
_MATRIX_ROUNDING = 1e-6  # how far a given correlation may be from that of independent increments


class Trials:
    """The inputs of some trials, by name. Each is derived when it is first asked for.

    An input in `supplied` is used as it is, in place of what the p-values imply. If it has an
    `adaptation`, the p-values are those of all data so far, and the stages allow for its growth.

    A stage also ends where the trial was adapted, even for a hypothesis that has no test there.
    `seen` (hypothesis, analysis) marks the tests and those further statistics. `interim_p` holds
    the p-values of the latter in the shape of `p`, and NaN elsewhere.
    """

    def __init__(self, design: Design, p: Floats, supplied: Mapping[str, Any]) -> None:
        self.design, self.p = design, p
        arrays = dict(supplied)
        self.adaptation = self._checked_adaptation(arrays.pop("adaptation", None))
        self.seen, self.interim_p = self._interim()
        self.supplied = {name: self._checked(name, value) for name, value in arrays.items()}
        self._known = dict(self.supplied)

    def _checked_adaptation(self, given: Any) -> Adaptation | None:
        if given is None:
            return None
        require_planned(self.design, "A further adaptation by a rule")
        shape = np.asarray(getattr(given, "p", None)).shape
        if len(shape) != 3 or shape[:2] != self.p.shape[:2] or not 0 < shape[2] <= self.p.shape[2]:
            raise InputError(
                "adaptation must be an Adaptation whose p holds the p-values that the rule saw, "
                "as (trial, hypothesis, analysis)."
            )
        return checked_adaptation(given, np.asarray(given.p, float))

    def _interim(self) -> tuple[Bools, Floats]:
        design, held = self.design, self.p.shape[2]
        extra, interim_p = np.zeros_like(design.tested), np.broadcast_to(np.nan, self.p.shape)
        if origin := design.adapted_from:
            recorded = origin.p[None]
            extra[:, : origin.after] = ~np.isnan(origin.p)
        elif self.adaptation:
            recorded, extra = (
                self.adaptation.p,
                seen_at_interim(design.state, self.adaptation.after),
            )
        extra = extra & ~design.tested
        if extra.any():
            interim_p = interim_p.copy()
            for i, k in np.argwhere(extra[:, :held]):
                interim_p[:, i, k] = recorded[:, i, k]
                if np.isnan(interim_p[:, i, k]).any():
                    raise InputError(
                        f"The adaptation has no p-value of {design.hypotheses[i]} at analysis "
                        f"{k + 1}. Its stages need it, even though it is not tested there."
                    )
        return design.tested | extra, interim_p

    def _checked(self, name: str, value: Any) -> Floats:
        if name not in INPUTS:
            raise unknown("input", name, INPUT_NAMES)
        array = np.asarray(value)
        if array.shape != self.p.shape or array.dtype.kind not in "fiu":
            raise InputError(
                f"{name} must be numbers in the shape of p, (trial, hypothesis, analysis) = "
                f"{self.p.shape}; it is {array.dtype} of shape {array.shape}."
            )
        lowest, highest = INPUTS[name].limits
        absent = np.isnan(self.p) & (np.isnan(self.interim_p) | (name == "z"))
        if not ((array >= lowest) & (array <= highest) | absent).all():
            also = (
                "" if name == "z" or absent.sum() == np.isnan(self.p).sum() else " and adaptation"
            )
            raise InputError(f"{name} must be from {lowest:g} to {highest:g} at every test{also}.")
        return np.where(absent, np.nan, array)

    def __getitem__(self, name: str) -> Floats:
        if name not in self._known:
            self._known[name] = INPUTS[name].derive(self)
        return self._known[name]

    def copy_of(self, name: str, copy: Callable[[Floats], Floats]) -> Any:
        """Return an input for a user's function, as `copy` makes it of each array by hypothesis."""
        if name != "adaptation":
            return copy(self[name])
        if (made := self.adaptation) is None:
            return None
        p = copy(made.p)
        if p.shape[2] < made.after:  # a test of an earlier analysis may not see a later choice
            return None
        return Adaptation(copy(made.keep[..., None])[..., 0], made.growth.copy(), p=p)

    def part(self, batch: slice | Ints) -> "Trials":
        """Return some of the trials."""
        supplied = {name: value[batch] for name, value in self.supplied.items()}
        adaptation = self.adaptation and of_trials(self.adaptation, batch)
        trials = Trials(self.design, self.p[batch], {**supplied, "adaptation": adaptation})
        trials.interim_p = self.interim_p[batch]
        return trials

    def among(self, chosen: Bools) -> "Trials":
        """Return the trials with the tests of all but the chosen hypotheses called off."""
        supplied = {
            name: np.where(chosen[:, None], value, INPUTS[name].called_off)
            for name, value in self.supplied.items()
        }
        p = p_among(self.p, chosen)
        trials = Trials(self.design, p, {**supplied, "adaptation": self.adaptation})
        trials.interim_p = p_among(self.interim_p, chosen)
        return trials


def require_increments(design: Design) -> None:
    """Raise an InputError if the design's correlation matrix has no independent increments.

    They are independent if a statistic correlates with all earlier ones only through the previous
    statistic of its own hypothesis. Counts always give such a matrix.
    """
    if not design.plan.information.matrix:
        return
    corr, information = design.correlation.to_numpy(), design.information
    analysis, owner = np.nonzero(design.tested.T)
    for i, name in enumerate(design.hypotheses):
        for before, now in itertools.pairwise(np.flatnonzero(owner == i)):
            old, new = information[i, analysis[[before, now]]]
            fault = ""
            if min(old, new) == 0:
                fault = f"an interim statistic of {name} is uncorrelated with its last"
            else:
                implied = corr[before] * np.sqrt(old / new)
                wrong = np.abs(corr[now] - implied) > _MATRIX_ROUNDING
                for s in np.flatnonzero(wrong & (analysis <= analysis[before]))[:1]:
                    fault = (
                        f"{name} at analysis {analysis[now] + 1} and {design.hypotheses[owner[s]]} "
                        f"at analysis {analysis[s] + 1} have the correlation {corr[now, s]:.7g}, "
                        f"where independent increments give {implied[s]:.7g}"
                    )
            if fault:
                raise InputError(
                    "stage_z and stage_p need independent increments, and the design's "
                    f"correlation matrix has none: {fault}. If it was rounded, give more digits "
                    "or counts."
                )


def _stage_z(trials: Trials) -> Floats:
    """Return the standardised increment of each score, Z times the root of its information.

    An increment runs from the hypothesis's latest statistic that had new data and a p-value below
    1. One without these has the increment -inf, as a test that is called off has the p-value 1.
    """
    if "stage_p" in trials.supplied:
        return np.asarray(-special.ndtri(trials["stage_p"]))
    design, z = trials.design, trials["z"]
    require_increments(design)
    if (trials.seen != design.tested).any():
        z = np.where(np.isnan(z), -special.ndtri(trials.interim_p), z)
    stages, cumulative = np.full_like(z, np.nan), design.information
    if trials.adaptation:
        cumulative = grown(cumulative, trials.adaptation)
    for i, tested in enumerate(trials.seen[:, : z.shape[2]]):
        score, reached = np.zeros(len(z)), np.zeros(len(z))
        for k in np.flatnonzero(tested):
            information = cumulative[..., i, k]
            now, gain = (
                np.minimum(z[:, i, k], LARGEST_Z) * information**0.5,
                information - reached,
            )
            held = (gain > _NO_GAIN * information) & (now > -np.inf)
            stages[:, i, k] = np.where(held, now - score, -np.inf) / np.where(held, gain, 1) ** 0.5
            score, reached = np.where(held, now, score), np.where(held, information, reached)
    return stages


class Input(NamedTuple):
    """An array (trial, hypothesis, analysis) that a procedure may ask for."""

    derive: Callable[[Trials], Floats]
    called_off: float  # its value at a test that is called off
    limits: tuple[float, float] = (-np.inf, np.inf)


INPUTS: Mapping[str, Input] = {
    "z": Input(lambda trials: -special.ndtri(trials.p), -np.inf),
    "stage_z": Input(_stage_z, -np.inf),
    "stage_p": Input(lambda trials: special.ndtr(-trials["stage_z"]), 1.0, (0.0, 1.0)),
}
STAGE_INPUTS = ("stage_z", "stage_p")
INPUT_NAMES = (*INPUTS, "adaptation")
