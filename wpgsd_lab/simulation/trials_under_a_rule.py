"""The source of simulated trials for `power` under a rule, and what it checks before it runs."""

from collections.abc import Iterator, Sequence

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.design.scales import SCALES
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.inference.adaptation import Adaptation, Rule, grown
from wpgsd_lab.inference.procedure_calls import name_of
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.simulation.adapted_trials import adapted_z, choose
from wpgsd_lab.simulation.normal_trials import NormalTrials
from wpgsd_lab.simulation.outcomes import Decider, Outcomes, last_tests, unpack
from wpgsd_lab.warning_log import caution

_INDEPENDENT = 1e-5  # a smaller correlation of later data with earlier ones is rounding
_PROBED = 1024  # the trials on which a procedure's interim decisions are compared


def _no_change(_design: Design, _p: Floats) -> Adaptation:
    return Adaptation()


def _has_independent_future(law: NormalLaw, after: int) -> bool:
    """Return True if what the later data add to each score is independent of all that is seen."""
    root = law.rows(np.sqrt(law.design.information))
    with_past = law.covariance[:, law.analysis < after] * root[:, None]
    at_interim = np.zeros((len(law.seen), with_past.shape[1]))
    at_interim[law.owner[law.analysis == after - 1]] = with_past[law.analysis == after - 1]
    excess = np.abs(with_past - at_interim[law.owner]) > _INDEPENDENT * root[:, None]
    return not excess[law.analysis >= after].any()


def _futility_on_estimates(design: Design, futility_z: Floats, after: int) -> Bools:
    """Return whose futility is a threshold on an estimate, so that its Z grows with the data.

    Warn of later bounds that were derived from the plan, since they cannot follow an adaptation.
    """
    on_estimate = np.zeros(len(design.hypotheses), bool)
    for name, rule in design.plan.futility.rules.items() if design.plan.futility else ():
        i = design.hypotheses.index(name)
        if rule.kind in SCALES:
            on_estimate[i] = SCALES[rule.kind].counts is not None
        elif rule.kind != "z" and np.isfinite(futility_z[i, after : last_tests(design)[i]]).any():
            caution(
                AssumptionWarning(
                    "The futility bounds after the adaptation were derived from the plan. They "
                    "are simulated as fixed thresholds on Z, whatever the rule chooses."
                )
            )
    return on_estimate


class TrialsUnderARule(NormalTrials):
    """A source of adapted trials, in which every decider sees the same trials and adaptations.

    `shown` is the design that the rule is given, whose counts a search for a size has scaled.
    """

    def __init__(
        self,
        law: NormalLaw,
        deciders: Sequence[Decider],
        seed: int,
        rule: Rule,
        after: int,
        shown: Design,
    ) -> None:
        super().__init__(law, deciders, seed)
        self._rule, self._after, self._shown = rule, after, shown
        self._mean = law.arranged(law.mean[:, None])[0]
        self._can_grow = _has_independent_future(law, after)
        self._futility = futility = deciders[0].futility
        self._on_estimate = futility and _futility_on_estimates(law.design, futility.z, after)

    def take(self, blocks: int) -> Iterator[list[Outcomes]]:
        """Yield the outcomes of the next blocks, with an entry for each decider."""
        for _ in range(blocks):
            z = self._z(*self._next(1))
            made = choose(self._shown, self._rule, self._as_seen(z), self._after)
            if not self._can_grow and (made.growth != 1).any():
                raise InputError(
                    f"The rule {name_of(self._rule)} changes the size, but under the true "
                    "correlation the later data depend on the earlier ones, so it is not known how "
                    "more of them would behave. Leave out correlation or survival.illness_death, "
                    "and use between; or only drop hypotheses."
                )
            adapted, futility_z = (
                adapted_z(self._law.design, z, self._mean, made),
                self._bounds(made),
            )
            outcomes = [decider.of_z(adapted, made, futility_z) for decider in self._deciders]
            if self._taken == 1:
                self._check_interim(z[:_PROBED], outcomes)
            yield outcomes

    def _as_planned(self, decider: Decider, z: Floats) -> Outcomes:
        """Decide trials in which nothing is changed."""
        return decider.of_z(z, choose(decider.design, _no_change, z, self._after))

    def _as_seen(self, z: Floats) -> Floats:
        """Return the statistics with -inf for those that an earlier stop for futility hides."""
        earlier = self._after - 1
        if self._futility is None or not np.isfinite(self._futility.z[:, :earlier]).any():
            return z
        stopped = self._as_planned(self._deciders[0], z).stopped
        assert stopped is not None
        hidden = np.zeros(z.shape, bool)
        hidden[:, :, 1 : self._after] = unpack(stopped[:, :earlier], len(z)).transpose(2, 0, 1)
        return np.where(hidden & self._law.seen, -np.inf, z)

    def _bounds(self, made: Adaptation) -> Floats | None:
        """Return each trial's futility bounds, or None if they are all as planned."""
        if self._futility is None or self._on_estimate is None or not self._on_estimate.any():
            return None
        information = self._law.design.information
        with np.errstate(invalid="ignore", divide="ignore"):  # an analysis may have no data
            factor = np.nan_to_num(np.sqrt(grown(information, made) / information), nan=1.0)
        return np.asarray(self._futility.z * np.where(self._on_estimate[:, None], factor, 1.0))

    def _check_interim(self, z: Floats, outcomes: Sequence[Outcomes]) -> None:
        """Warn if a function's rejections up to the interim change with the adaptation."""
        for decider, adapted in zip(self._deciders, outcomes, strict=True):
            if decider.procedure:
                planned = self._as_planned(decider, z).rejected[:, : self._after]
                if (planned != adapted.rejected[:, : self._after, : planned.shape[2]]).any():
                    caution(
                        AssumptionWarning(
                            f"The rejections of {name_of(decider.procedure)} up to analysis "
                            f"{self._after} differ with and without the adaptation that follows "
                            "it. No trial could be run that way."
                        )
                    )
