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
from wpgsd_lab.verification.guarded_procedure import Subject
from wpgsd_lab.verification.importance_sampling import (
    Evidence,
    FwerEstimate,
    Points,
    Sampler,
    Scenario,
    add_trials,
)
from wpgsd_lab.verification.scenarios import thorough_scenarios, usual_scenarios

FALSE_ALARM = 5e-7  # over all of a run's tests on fresh trials
_FIRST = 2**9  # trials of every scenario; those near alpha then get four times as many
# Then: the trials, the standard errors above alpha that earn them, and how many scenarios can.
_LATER_ROUNDS = ((2**13, 1.5, 3), (2**15, 2.0, 1))
_FEWER = 4  # times fewer trials for a slow procedure
_MOST_POINTS = 2**17
_VAGUE = 0.03  # an upper limit this far above alpha earns more trials too
_CLEAR = 0.1  # a plainer counterexample keeps this excess, or half of the first one's
_RESOLUTION = 0.005  # a scenario leaves the first round once an excess this small is ruled out
_PLAIN_TO_SEE = 8.0  # standard errors, at which screening goes straight to the test
_TEST_VALUES = 2**25  # the most p-values that one test on fresh trials may draw
_TEST_Z = 7.0  # about the standard errors that the test needs, at its risk
_NEAR_ALPHA = 0.9  # scenarios further below alpha would flatter the typical precision
_THOROUGH_DESIGNS = 8  # the first designs, which are the small textbook ones
_THOROUGH_SETS = 14
_QUICK_TESTS, _QUICK_STATISTICS = 8, 6  # the most that are integrated on a generated design


class Screened(NamedTuple):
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
        """The ratio to alpha, less about a standard error, so that noise does not lead."""
        return (self.fwer - (self.limit - self.fwer) / 3) / self.case.design.alpha


class FwerCheck:
    """One run of the check, which keeps what it has screened and counts its tests."""

    name = "fwer"

    def __init__(self, subject: Subject, seed: int, precision: float) -> None:
        self._subject, self._random = subject, np.random.default_rng([seed, 1])
        self._points = Points(self._random)
        self._precision = 2 ** round(math.log2(precision))  # a factor on every number of trials
        self.screened: list[Screened] = []
        self.designs = self._tests = self._trials = self._integrals = 0
        self._excess: dict[float, float] = {}  # by alpha: the first relative excess proved
        self.hurried = False  # if so, only a scenario that looks above alpha is followed up

    def suits(self, case: Case) -> bool:
        return True

    def examine(self, case: Case) -> Counterexample | None:
        """Try a design under scenarios of every kind."""
        sampler = Sampler(self._subject, case.design)
        if self.hurried or (case.recipe and self.designs >= _THOROUGH_DESIGNS):
            scenarios = usual_scenarios(sampler.law, self._random)
        else:
            scenarios = thorough_scenarios(sampler.law, self._random, _THOROUGH_SETS)
        found = self._integrate(sampler.law, case) or self._screen(sampler, case, scenarios)
        self.designs += 1
        return found

    def examine_at(self, case: Case, drift: Sequence[float]) -> Counterexample | float:
        """Try some effects alone, and return the score for a search to climb."""
        sampler = Sampler(self._subject, case.design)
        scenarios = [Scenario(tuple(drift), between) for between in sampler.law.extremes]
        found = self._screen(sampler, case, scenarios)
        return found or max(screened.score for screened in self.screened[-len(scenarios) :])

    def examine_like(self, case: Case, found: Counterexample) -> Counterexample | None:
        """Try a design that resembles a counterexample's, with its effects among the others."""
        sampler, count = Sampler(self._subject, case.design), len(case.design.hypotheses)
        drift = tuple((found.drift or {}).values())
        scenarios = thorough_scenarios(sampler.law, self._random, 6)
        for kept in (drift[:count], drift[-count:]):
            if len(kept) == count and min(kept) <= 0:
                scenarios += [Scenario(kept, between) for between in sampler.law.extremes]
        # At a new alpha nothing is asked: an ordinary one is worth even a faint excess.
        least = min(self._excess.get(case.design.alpha, 0.0) / 2, _CLEAR)
        return self._integrate(sampler.law, case) or self._screen(
            sampler, case, list(dict.fromkeys(scenarios)), least
        )

    def replay(self, found: Counterexample) -> Counterexample | None:
        sampler, case = Sampler(self._subject, found.design), Case(found.design, {})
        drift = tuple((found.drift or {}).get(name, 0.0) for name in found.design.hypotheses)
        lowest, highest = sampler.law.extremes[0], sampler.law.extremes[-1]
        scenario = Scenario(drift, min(max(found.between or 0.0, lowest), highest))
        self.designs += 1
        return self._integrate(sampler.law, case) or self._screen(sampler, case, [scenario])

    def _screen(
        self, sampler: Sampler, case: Case, scenarios: Sequence[Scenario], least: float = 0.0
    ) -> Counterexample | None:
        """Look for an error rate above alpha by at least the fraction `least`."""
        level, slow = case.design.alpha * (1 + least), self._subject.slow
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
        # Take the first, and so the plainest, of those that a test would soon confirm.
        clearness = [(e.fwer - e.error - level) / max(e.deviation, 1e-9) for e in suspects]
        worst = next(e for e, c in zip(suspects, clearness, strict=True) if c >= max(clearness) / 2)
        return self._test(sampler, worst)

    def _test(self, sampler: Sampler, suspect: FwerEstimate) -> Counterexample | None:
        """Draw fresh trials until they prove an excess, or plainly will not."""
        law, mixture, alpha = sampler.law, suspect.mixture, sampler.law.design.alpha
        # The n-th test gets 1 / (n (n + 1)) of the risk, and these parts sum to 1.
        self._tests += 1
        risk = FALSE_ALARM / (self._tests * (self._tests + 1))
        most = _TEST_VALUES * self._precision // (law.size + 4)
        fewest = _FIRST // _FEWER if self._subject.slow else 8 * _FIRST
        evidence, hope, deviation = Evidence(), suspect.fwer + suspect.error, suspect.deviation
        while evidence.trials < most and hope > alpha + _TEST_Z * deviation / math.sqrt(most):
            size = min(max(evidence.trials // 2, fewest), sampler.most_per_draw)
            draw = (
                mixture,
                self._random.random(size),
                self._random.standard_normal((law.size, size)),
            )
            evidence.add(*sampler.weighted_errors([draw]))
            self._trials += size
            if (lower := evidence.lower_limit(risk)) > alpha * (1 + SLACK):
                self._excess.setdefault(alpha, evidence.mean / alpha - 1)
                observed = (
                    f"FWER {evidence.mean:.4g} on {evidence.trials:,} fresh trials; at least "
                    f"{lower:.4g} by an exact confidence bound"
                )
                return _counterexample(law, mixture.scenario, observed, "FWER at most")
            deviation = evidence.deviation
            hope = evidence.mean + 3 * deviation / math.sqrt(evidence.trials)
        return None

    def _integrate(self, law: NormalLaw, case: Case) -> Counterexample | None:
        bounds, names = self._subject.bounds(law.design), law.design.hypotheses
        if bounds is None:
            return None
        tests = list(
            local_tests(law, bounds, _QUICK_STATISTICS if case.recipe else MOST_STATISTICS)
        )
        every = 1 + len(tests) // _QUICK_TESTS if case.recipe else 1
        for members, p_bound in tests[::every]:
            self._subject.budget.left()
            self._integrals += 1
            if excess := excessive_level(law, p_bound):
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
                f" Integrated {self._integrals:,} local tests: none is over alpha by {SLACK:.2%} "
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


SLACK = 2e-4  # an excess this small, relatively, may be the numerical error of a bound


def local_tests(
    law: NormalLaw, bounds: Floats, most: int
) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """Yield the members and the bounds by statistic of tests with up to `most` statistics."""
    listed = labels.intersections(len(law.design.hypotheses))
    tables = np.nan_to_num(bounds[:, law.owner, law.analysis]) * law.observable
    for members, table in zip(listed[::-1], tables[::-1], strict=True):
        inside = (law.owner[:, None] == members).any(axis=1)
        if np.count_nonzero(table * inside) <= most:
            yield members, table * inside


def excessive_level(law: NormalLaw, p_bound: Floats) -> tuple[float, float] | None:
    """Return a level above alpha that the bounds have, and the open correlation that gives it."""
    limit = law.design.alpha * (1 + SLACK)
    if p_bound.sum() <= limit:
        return None
    for between in law.extremes:
        corr, _ = law.root(between)
        for rtol in (1e-3, SLACK / 3, SLACK / 40):  # finer only while in doubt
            level, error = total_crossing(p_bound, corr, rtol)
            if level + error <= limit:
                break
        if level - 3 * error > limit:
            return level, between
    return None
