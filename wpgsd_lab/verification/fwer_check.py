"""The checks of the family-wise error rate: by simulation, and by integrating declared bounds.

A scenario is a drift for each hypothesis and a value for any correlation left open. Many are
screened on a few Sobol points, and those near alpha on more. The worst is then tested on fresh,
independent trials. Only that test, or an integral, can fail a procedure.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.exact import labels
from wpgsd_lab.generators.covering import Case
from wpgsd_lab.generators.design_strategies import OVERWHELMING
from wpgsd_lab.numeric.arrays import MOST_STATISTICS, Floats
from wpgsd_lab.numeric.crossing import total_crossing
from wpgsd_lab.verification.findings import Counterexample, ErrorRate
from wpgsd_lab.verification.guarded_procedure import GuardedProcedure
from wpgsd_lab.verification.importance_sampling import (
    Evidence,
    FwerEstimate,
    Points,
    Sampler,
    Scenario,
    add_trials,
)
from wpgsd_lab.verification.scenarios import thorough_scenarios, usual_scenarios

# The probability that simulation fails a valid procedure, summed over all the tests of a run.
_FALSE_ALARM = 5e-7
# The sizes and thresholds below trade running time against the smallest excess that is found. They
# do not affect the false alarm rate. Every scenario first gets this many trials, and the scenarios
# near alpha then get four times as many.
_FIRST = 2**9
# For each later round: its trials, the standard errors above alpha at which a scenario enters the
# round, and the most scenarios that may enter.
_LATER_ROUNDS = ((2**13, 1.5, 3), (2**15, 2.0, 1))
# A slow procedure gets the number of trials divided by this.
_FEWER = 4
_MOST_POINTS = 2**17
# A scenario also enters a later round if its upper limit exceeds alpha by this fraction.
_VAGUE = 0.03
# A simplified counterexample must keep this relative excess, or half of the original excess if that
# is less.
_CLEAR = 0.1
_RESOLUTION = 0.005  # a scenario leaves the first round once an excess this small is ruled out
_PLAIN_TO_SEE = 8.0  # standard errors, at which screening goes straight to the test
_TEST_VALUES = 2**25  # the most p-values that one test on fresh trials may draw
_TEST_Z = 7.0  # about the standard errors that the test needs, at its risk
_NEAR_ALPHA = 0.9  # scenarios further below alpha would flatter the typical precision
# The first designs are small textbook ones. They get the thorough list of scenarios, with at most
# _THOROUGH_SETS sets of true nulls.
_THOROUGH_DESIGNS = 8
_THOROUGH_SETS = 14
# On a generated design, at most this many local tests are integrated, each with at most this many
# statistics.
_QUICK_TESTS, _QUICK_STATISTICS = 8, 6


_SLACK = 2e-4  # an excess this small, relatively, may be the numerical error of a bound


class Screened(NamedTuple):
    """The estimated FWER of one scenario on one design, with its upper 99% confidence limit."""

    case: Case
    scenario: Scenario
    fwer: float
    limit: float
    open: bool  # whether the design leaves a correlation open

    @property
    def ratio(self) -> float:
        return self.fwer / self.case.design.alpha

    @property
    def score(self) -> float:
        """The FWER less one standard error, over alpha. Noisy estimates thus rank lower."""
        return (self.fwer - (self.limit - self.fwer) / 3) / self.case.design.alpha


class FwerCheck:
    """One run of the FWER check. It records every scenario screened, across all designs."""

    name = "fwer"

    def __init__(self, guarded: GuardedProcedure, seed: int, precision: float) -> None:
        self._guarded, self._random = guarded, np.random.default_rng([seed, 1])
        self._points = Points(self._random)
        self._precision = 2 ** round(math.log2(precision))  # a factor on every number of trials
        self.screened: list[Screened] = []
        self.designs = self._tests = self._trials = self._integrals = 0
        self._excess: dict[float, float] = {}  # by alpha: the first relative excess proved
        self.hurried = False  # if so, only a scenario that looks above alpha is followed up

    def suits(self, case: Case) -> bool:
        return True

    def examine(self, case: Case) -> Counterexample | None:
        """Try a design under many effects and correlations, and return any counterexample."""
        sampler = Sampler(self._guarded, case.design)
        if self.hurried or (case.recipe and self.designs >= _THOROUGH_DESIGNS):
            scenarios = usual_scenarios(sampler.law, self._random)
        else:
            scenarios = thorough_scenarios(sampler.law, self._random, _THOROUGH_SETS)
        counterexample = self._integrate(sampler.law, case) or self._screen(
            sampler, case, scenarios
        )
        self.designs += 1
        return counterexample

    def examine_at(self, case: Case, drift: Sequence[float]) -> Counterexample | float:
        """Try one vector of drifts. Return a counterexample, or else the highest `score`."""
        sampler = Sampler(self._guarded, case.design)
        scenarios = [Scenario(tuple(drift), between) for between in sampler.law.extremes]
        counterexample = self._screen(sampler, case, scenarios)
        return counterexample or max(
            screened.score for screened in self.screened[-len(scenarios) :]
        )

    def examine_like(self, case: Case, original: Counterexample) -> Counterexample | None:
        """Try a simplified design, under scenarios that include the counterexample's drifts."""
        sampler, count = Sampler(self._guarded, case.design), len(case.design.hypotheses)
        drift = tuple((original.drift or {}).values())
        scenarios = thorough_scenarios(sampler.law, self._random, 6)
        for kept in (drift[:count], drift[-count:]):
            if len(kept) == count and min(kept) <= 0:
                scenarios += [Scenario(kept, between) for between in sampler.law.extremes]
        # At a new alpha no minimum excess is required, because a counterexample at a usual alpha is
        # preferred even if its excess is small.
        least = min(self._excess.get(case.design.alpha, 0.0) / 2, _CLEAR)
        return self._integrate(sampler.law, case) or self._screen(
            sampler, case, list(dict.fromkeys(scenarios)), least
        )

    def replay(self, original: Counterexample) -> Counterexample | None:
        """Try a counterexample's design again, at its drifts and correlation."""
        sampler, case = Sampler(self._guarded, original.design), Case(original.design, {})
        drift = tuple((original.drift or {}).get(name, 0.0) for name in original.design.hypotheses)
        lowest, highest = sampler.law.extremes[0], sampler.law.extremes[-1]
        scenario = Scenario(drift, min(max(original.between or 0.0, lowest), highest))
        self.designs += 1
        return self._integrate(sampler.law, case) or self._screen(sampler, case, [scenario])

    def _screen(
        self, sampler: Sampler, case: Case, scenarios: Sequence[Scenario], least: float = 0.0
    ) -> Counterexample | None:
        """Look among the scenarios for an FWER above alpha by at least the fraction `least`.

        Rounds of increasing size narrow down the scenarios. One that remains more than 2.5
        standard errors too high is then tested on fresh trials.
        """
        level, slow = case.design.alpha * (1 + least), self._guarded.slow
        estimates = [
            FwerEstimate(mixture, int(self._random.integers(2**32)))
            for mixture in sampler.mixtures(scenarios)
        ]

        def z(estimate: FwerEstimate) -> float:
            return (estimate.fwer - level) / max(estimate.error, 1e-9 * level)

        def follow_up(chosen: list[FwerEstimate], trials: int) -> None:
            if max(map(z, estimates)) < _PLAIN_TO_SEE:
                trials = trials // _FEWER if slow else trials * self._precision
                add_trials(sampler, self._points, chosen, min(trials, _MOST_POINTS))

        add_trials(sampler, self._points, estimates, _FIRST // _FEWER if slow else _FIRST)
        try:
            # Eight replicates can understate an error by much, hence the wide margin.
            near = [e for e in estimates if e.fwer + 4.5 * e.error > level * (1 + _RESOLUTION)]
            follow_up([e for e in near if z(e) > 0.5 or not self.hurried], 4 * _FIRST)
            for trials, threshold, most in _LATER_ROUNDS:
                unsure = [e for e in near if z(e) > threshold or e.limit > level * (1 + _VAGUE)]
                unsure = [e for e in unsure if z(e) > threshold or not self.hurried]
                follow_up(sorted(unsure, key=lambda e: -e.limit)[:most], trials)
        finally:  # what is known so far counts, even if the time has run out
            self._trials += sum(estimate.trials for estimate in estimates)
            self.screened += [
                Screened(case, e.mixture.scenario, e.fwer, e.limit, sampler.law.open)
                for e in estimates
            ]
        suspects = [e for e in estimates if z(e) > 2.5]
        if not suspects:
            return None
        # The excess in standard deviations of one trial says how soon a test would confirm it.
        # Scenarios are listed simplest first, so take the first with half the best value or more.
        clearness = [(e.fwer - e.error - level) / max(e.deviation, 1e-9) for e in suspects]
        worst = next(e for e, c in zip(suspects, clearness, strict=True) if c >= max(clearness) / 2)
        return self._test(sampler, worst)

    def _test(self, sampler: Sampler, suspect: FwerEstimate) -> Counterexample | None:
        """Draw independent trials until they prove an FWER above alpha, or are unlikely to."""
        law, mixture, alpha = sampler.law, suspect.mixture, sampler.law.design.alpha
        # The n-th test gets 1 / (n (n + 1)) of the risk, and these parts sum to 1.
        self._tests += 1
        risk = _FALSE_ALARM / (self._tests * (self._tests + 1))
        most = _TEST_VALUES * self._precision // (law.size + 4)
        fewest = _FIRST // _FEWER if self._guarded.slow else 8 * _FIRST
        evidence, optimistic_fwer, deviation = (
            Evidence(),
            suspect.fwer + suspect.error,
            suspect.deviation,
        )
        # Continue while an optimistic estimate of the FWER could be proved within `most` trials.
        while evidence.trials < most and optimistic_fwer > alpha + _TEST_Z * deviation / math.sqrt(
            most
        ):
            size = min(max(evidence.trials // 2, fewest), sampler.most_per_draw)
            draw = (
                mixture,
                self._random.random(size),
                self._random.standard_normal((law.size, size)),
            )
            evidence.add(*sampler.weighted_errors([draw]))
            self._trials += size
            if (lower := evidence.lower_limit(risk)) > alpha * (1 + _SLACK):
                self._excess.setdefault(alpha, evidence.mean / alpha - 1)
                observed = (
                    f"FWER {evidence.mean:.4g} on {evidence.trials:,} fresh trials; at least "
                    f"{lower:.4g} by an exact confidence bound"
                )
                return _counterexample(law, mixture.scenario, observed, "FWER at most")
            deviation = evidence.deviation
            optimistic_fwer = evidence.mean + 3 * deviation / math.sqrt(evidence.trials)
        return None

    def _integrate(self, law: NormalLaw, case: Case) -> Counterexample | None:
        """Integrate the null probability of crossing the declared bounds of intersections.

        Return a counterexample if a probability exceeds alpha, and otherwise None.
        """
        bounds, names = self._guarded.bounds(law.design), law.design.hypotheses
        if bounds is None:
            return None
        tests = list(
            _local_tests(law, bounds, _QUICK_STATISTICS if case.recipe else MOST_STATISTICS)
        )
        every = 1 + len(tests) // _QUICK_TESTS if case.recipe else 1
        for members, p_bound in tests[::every]:
            self._guarded.budget.left()
            self._integrals += 1
            if excess := _excessive_level(law, p_bound):
                drift = tuple(0.0 if i in members else OVERWHELMING for i in range(len(names)))
                observed = (
                    f"the bounds of {labels.label(members, names)} are crossed with null "
                    f"probability {excess[0]:.6g}, by integration"
                )
                return _counterexample(law, Scenario(drift, excess[1]), observed, "at most")
        return None

    def highest(self) -> ErrorRate | None:
        """Return the scenario with the highest upper limit, relative to alpha."""
        if not self.screened:
            return None
        worst = max(self.screened, key=lambda s: s.limit / s.case.design.alpha)
        drift = dict(zip(worst.case.design.hypotheses, worst.scenario.drift, strict=True))
        between = worst.scenario.between if worst.open else None
        return ErrorRate(worst.fwer, worst.limit, worst.case.design, drift, between)

    def unseen(self) -> float | None:
        """Return the median relative excess not ruled out, among the scenarios near alpha."""
        near = [s.limit / s.case.design.alpha for s in self.screened if s.ratio > _NEAR_ALPHA]
        return max(float(np.median(near)) - 1, 0.0) if near else None

    def summary(self) -> str:
        text = (
            f"Tried {self._trials:,} trials, in {len(self.screened):,} scenario(s) of effects and "
            f"correlation on {self.designs} design(s)."
        )
        if highest := self.highest():
            most = highest.limit / highest.design.alpha - 1
            if most > 0:
                text += (
                    f" An excess of {self.unseen() or 0:.1%} could have gone unseen in the typical "
                    f"scenario near alpha, and of {most:.1%} in the least certain."
                )
        if self._integrals:
            text += (
                f" Integrated {self._integrals:,} local tests: none is over alpha by {_SLACK:.2%} "
                "of it."
            )
        return f"{text} Scenarios not tried could hide any excess."


def _counterexample(
    law: NormalLaw, scenario: Scenario, observed: str, required: str
) -> Counterexample:
    return Counterexample(
        "fwer",
        law.design,
        observed,
        f"{required} alpha = {law.design.alpha}",
        drift=dict(zip(law.design.hypotheses, scenario.drift, strict=True)),
        between=scenario.between if law.open else None,
    )


def _local_tests(
    law: NormalLaw, bounds: Floats, most: int
) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """Yield each intersection's members and p bounds, skipping any with over `most` statistics."""
    listed = labels.intersections(len(law.design.hypotheses))
    tables = np.nan_to_num(bounds[:, law.owner, law.analysis]) * law.observable
    for members, table in zip(listed[::-1], tables[::-1], strict=True):
        inside = (law.owner[:, None] == members).any(axis=1)
        if np.count_nonzero(table * inside) <= most:
            yield members, table * inside


def _excessive_level(law: NormalLaw, p_bound: Floats) -> tuple[float, float] | None:
    """Return the null crossing probability and the correlation between blocks, if above alpha.

    Return None if no extreme of that correlation gives a level that is clearly above alpha.
    """
    limit = law.design.alpha * (1 + _SLACK)
    # By Bonferroni's inequality, such bounds are valid under any correlation.
    if p_bound.sum() <= limit:
        return None
    for between in law.extremes:
        corr, _ = law.root(between)
        for rtol in (1e-3, _SLACK / 3, _SLACK / 40):  # finer only while in doubt
            level, error = total_crossing(p_bound, corr, rtol)
            if level + error <= limit:
                break
        if level - 3 * error > limit:
            return level, between
    return None
