"""The checks of the family-wise error rate: by simulation, and by integrating declared bounds.

A scenario is a drift for each hypothesis and a way to fill any correlation left open. Many are
screened on a few Sobol points, and those near alpha on more. The worst is then tested on fresh,
independent trials. Only that test, or an integral, can fail a procedure.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.exact import labels
from wpgsd_lab.generators.covering import Case
from wpgsd_lab.generators.design_strategies import OVERWHELMING
from wpgsd_lab.inference.adaptation import Rule
from wpgsd_lab.numeric.arrays import MOST_STATISTICS, Floats
from wpgsd_lab.numeric.crossing import total_crossing
from wpgsd_lab.verification.adapting import Adapting
from wpgsd_lab.verification.adversary import with_bold_tactics
from wpgsd_lab.verification.climb import Climb
from wpgsd_lab.verification.completions import (
    Completion,
    Filling,
    assumed_law,
    by_pair,
    read_whole,
    root_of,
)
from wpgsd_lab.verification.findings import Counterexample, ErrorRate
from wpgsd_lab.verification.guarded_procedure import GuardedProcedure
from wpgsd_lab.verification.importance_sampling import (
    Evidence,
    FwerEstimate,
    Points,
    Sampler,
    add_trials,
)
from wpgsd_lab.verification.scenarios import (
    Scenario,
    Unknowns,
    thorough_scenarios,
    usual_scenarios,
)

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
_CORNERS = 4  # the extreme completions at which bounds that span blocks are integrated
# The trials for each scenario of a climb, its step lengths, and the trials that score its top.
_CLIMB, _REFINEMENTS, _SCORE = 2**11, 2, 2**16


_SLACK = 2e-4  # an excess this small, relatively, may be the numerical error of a bound


class Screened(NamedTuple):
    """The estimated FWER of one scenario on one design, with its upper 99% confidence limit."""

    case: Case
    scenario: Scenario
    fwer: float
    limit: float
    rule: Rule | None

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
        self.failures: list[tuple[Case, Scenario]] = []  # where an excess was proved, in order
        self.worst: ErrorRate | None = None  # the highest FWER, once a counterexample is found
        self._climbs = 0
        # For the summary, in order: the kinds of effects tried, and what else it should say.
        self._effects: dict[str, None] = {}
        self._open, self._replayed = False, ""
        self.hurried = False  # if so, only a scenario that looks above alpha is followed up

    def suits(self, case: Case) -> bool:
        return True

    def examine(self, case: Case) -> Counterexample | None:
        """Try a design under many effects and correlations, and return any counterexample."""
        sampler = Sampler(self._guarded, case.design)
        unknowns = sampler.unknowns
        # Adapted trials cost more, so the time is better spent on more designs.
        thorough = 0 if sampler.after else _THOROUGH_DESIGNS
        if self.hurried or (case.recipe and self.designs >= thorough):
            scenarios = usual_scenarios(unknowns, self._random)
        else:
            scenarios = thorough_scenarios(unknowns, self._random, _THOROUGH_SETS)
        if sampler.adversary:
            scenarios = with_bold_tactics(scenarios)
        counterexample = self._integrate(sampler, case) or self._screen(sampler, case, scenarios)
        self.designs += 1
        self._effects[unknowns.drifts.described] = None
        self._open |= sampler.law.open
        return counterexample

    def examine_above(self, case: Case, starts: Sequence[Scenario]) -> Counterexample | None:
        """Climb from each of these scenarios of a design, and try the tops."""
        sampler = Sampler(self._guarded, case.design)
        for start in starts:
            climb = self._new_climb(sampler)
            try:
                top = climb.top(start)
            finally:
                self._trials += sum(estimate.trials for estimate in climb.tried.values())
            self._climbs += 1
            if counterexample := self._screen(sampler, case, [top]):
                return counterexample
        return None

    def examine_near(self, case: Case, like: Screened) -> Counterexample | None:
        """Try a design under the scenario of another that has as many hypotheses."""
        sampler = Sampler(self._guarded, case.design)
        return self._screen(sampler, case, _carried(sampler.unknowns, like.case, like.scenario))

    def examine_like(self, case: Case, original: Counterexample) -> Counterexample | None:
        """Try a simplified design, under scenarios that include the latest counterexample's."""
        sampler = Sampler(self._guarded, case.design)
        scenarios = thorough_scenarios(sampler.unknowns, self._random, 6)
        if self.failures:
            scenarios += _carried(sampler.unknowns, *self.failures[-1])
        # At a new alpha no minimum excess is required, because a counterexample at a usual alpha is
        # preferred even if its excess is small.
        least = min(self._excess.get(case.design.alpha, 0.0) / 2, _CLEAR)
        return self._integrate(sampler, case) or self._screen(
            sampler, case, list(dict.fromkeys(scenarios)), least
        )

    def replay(self, original: Counterexample) -> Counterexample | None:
        """Try a counterexample's design again, at its drifts and correlation.

        Drifts that cannot occur are replaced by the nearest that can, and the summary says so.
        """
        sampler, case = Sampler(self._guarded, original.design), Case(original.design, {})
        unknowns = sampler.unknowns
        drift = tuple((original.drift or {}).get(name, 0.0) for name in original.design.hypotheses)
        filling: Filling = original.between or 0.0
        if original.between is None and original.correlation is not None:
            law = assumed_law(original.design, after=original.after)
            found = read_whole(law, original.correlation)
            same = np.array_equal(law.seen, sampler.law.seen)  # a rule may see further statistics
            filling = found if same else unknowns.completions.nearest(found.pairs)
        scenario = unknowns.scenario(drift, unknowns.completions.allowed(filling))
        if scenario.drift != drift:
            self._replayed = (
                " The counterexample's drifts cannot occur in this trial, so the nearest that can "
                f"were tried: {', '.join(f'{value:.4g}' for value in scenario.drift)}."
            )
        self.designs += 1
        return self._integrate(sampler, case) or self._screen(sampler, case, [scenario])

    def survey(self, case: Case, like: tuple[Case, Scenario]) -> Screened:
        """Return a design's highest scenario at a glance, without testing any."""
        sampler = Sampler(self._guarded, case.design)
        scenarios = [
            *_carried(sampler.unknowns, *like),
            *usual_scenarios(sampler.unknowns, self._random),
        ]
        climb = self._new_climb(sampler)
        return _screened(sampler, case, climb.estimate(climb.best(scenarios[0], scenarios[1:])))

    def top_above(self, case: Case, start: Scenario) -> Screened:
        """Return the top of a climb from a scenario, without testing it."""
        sampler = Sampler(self._guarded, case.design)
        climb = self._new_climb(sampler)
        return _screened(sampler, case, climb.estimate(climb.top(start)))

    def score_worst(self, case: Case, scenario: Scenario) -> None:
        """Set `worst` from trials that no search has seen, so that it is not biased upwards."""
        sampler = Sampler(self._guarded, case.design)
        estimate = FwerEstimate(sampler.mixtures([scenario])[0], 0)
        trials = _SCORE // _FEWER**2 if self._guarded.slow else _SCORE
        add_trials(sampler, Points(self._random), [estimate], trials)
        facts = _facts(sampler.law, scenario, sampler.rule(scenario), sampler.after)
        self.worst = ErrorRate(estimate.fwer, estimate.limit, case.design, **facts)

    def _new_climb(self, sampler: Sampler) -> Climb:
        trials = _CLIMB * min(self._precision, 4)
        if self.hurried or self._guarded.slow:
            trials = _CLIMB // _FEWER
        return Climb(sampler, self._points, self._random, trials, _REFINEMENTS)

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
            self.screened += [_screened(sampler, case, estimate) for estimate in estimates]
        suspects = [e for e in estimates if z(e) > 2.5]
        if not suspects:
            return None
        # Drifts that contradict a singular correlation make a doubtful case, so they come last.
        contradiction = sampler.unknowns.drifts.contradiction
        doubtful = [e for e in suspects if contradiction(e.mixture.scenario.drift)]
        for group in ([e for e in suspects if e not in doubtful], doubtful):
            if group and (found := self._test(sampler, case, _clearest(group, level))):
                return found
        return None

    def _test(self, sampler: Sampler, case: Case, suspect: FwerEstimate) -> Counterexample | None:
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
                    f"FWER {evidence.mean:.4g} on {evidence.trials:,} importance-sampled "
                    f"fresh trials; at least {lower:.4g} by an exact confidence bound"
                )
                self.failures.append((case, mixture.scenario))
                return _counterexample(sampler, mixture.scenario, observed, "FWER at most")
            deviation = evidence.deviation
            optimistic_fwer = evidence.mean + 3 * deviation / math.sqrt(evidence.trials)
        return None

    def _integrate(self, sampler: Sampler, case: Case) -> Counterexample | None:
        """Integrate the null probability of crossing the declared bounds of intersections.

        Return a counterexample if a probability exceeds alpha, and otherwise None. That is the
        FWER only if the other hypotheses can have overwhelming effects while the members are on
        their boundary. Any other intersection is left to the simulation, and so is an adapted
        trial, of which the planned bounds say nothing.
        """
        if sampler.after:
            return None
        law, unknowns = sampler.law, sampler.unknowns
        bounds, names = self._guarded.bounds(law.design), law.design.hypotheses
        if bounds is None:
            return None
        tests = list(
            _local_tests(law, bounds, _QUICK_STATISTICS if case.recipe else MOST_STATISTICS)
        )
        every = 1 + len(tests) // _QUICK_TESTS if case.recipe else 1
        for members, p_bound in tests[::every]:
            self._guarded.budget.left()
            inside = np.isin(range(len(names)), members)
            drift = np.array(unknowns.scenario(OVERWHELMING * ~inside).drift)
            if drift[inside].any() or (drift[~inside] < OVERWHELMING / 2).any():
                continue
            self._integrals += 1
            if excess := _excessive_level(unknowns, p_bound, self._random):
                scenario = unknowns.scenario(drift, excess[1])
                observed = (
                    f"the bounds of {labels.label(members, names)} are crossed with null "
                    f"probability {excess[0]:.6g}, by integration"
                )
                self.failures.append((case, scenario))
                return _counterexample(sampler, scenario, observed, "at most")
        return None

    def highest(self) -> ErrorRate | None:
        """Return `worst`, or else the scenario with the highest upper limit, relative to alpha."""
        if self.worst or not self.screened:
            return self.worst
        top = max(self.screened, key=lambda s: s.limit / s.case.design.alpha)
        after = self._guarded.adapting.after if self._guarded.adapting else None
        facts = _facts(assumed_law(top.case.design, after=after), top.scenario, top.rule, after)
        return ErrorRate(top.fwer, top.limit, top.case.design, **facts)

    def unseen(self) -> float | None:
        """Return the median relative excess not ruled out, among the scenarios near alpha."""
        near = [s.limit / s.case.design.alpha for s in self.screened if s.ratio > _NEAR_ALPHA]
        return max(float(np.median(near)) - 1, 0.0) if near else None

    def summary(self) -> str:
        text = (
            f"Tried {self._trials:,} importance-sampled trials, in {len(self.screened):,} "
            f"scenario(s) on {self.designs} design(s).{self._replayed or self._searched()}"
        )
        if adapting := self._guarded.adapting:
            text += f" Trials were adapted: {adapting.in_words()}."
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

    def _searched(self) -> str:
        """Return sentences on which effects and correlations were searched."""
        if not self._effects:
            return ""
        text = (
            " Effects ran from overwhelming harm to overwhelming benefit: "
            f"{', or '.join(sorted(self._effects))}."
        )
        if not self._open:
            text += " No correlation was left open."
        else:
            negative = self._guarded.procedure.domain.negative_correlation
            text += (
                " Open correlations were one number for all pairs, or matrices that pair "
                f"hypotheses across blocks, {'of either sign' if negative else 'never negative'}."
            )
        return f"{text} The search climbed from {self._climbs} of the highest scenarios."


def _screened(sampler: Sampler, case: Case, estimate: FwerEstimate) -> Screened:
    scenario = estimate.mixture.scenario
    return Screened(case, scenario, estimate.fwer, estimate.limit, sampler.rule(scenario))


def _clearest(suspects: Sequence[FwerEstimate], level: float) -> FwerEstimate:
    """Return the plainest scenario among those whose excess a test would soon confirm."""
    # The excess in standard deviations of one trial says how soon. Scenarios are listed simplest
    # first, so take the first with half the best value or more.
    clearness = [(e.fwer - e.error - level) / max(e.deviation, 1e-9) for e in suspects]
    return next(e for e, c in zip(suspects, clearness, strict=True) if c >= max(clearness) / 2)


def _carried(unknowns: Unknowns, case: Case, scenario: Scenario) -> list[Scenario]:
    """Return scenarios like one of another design: for its first hypotheses, and for its last."""
    law, before = unknowns.law, len(scenario.drift)
    count = len(law.design.hypotheses)

    def at(drift: Sequence[float], between: Filling) -> Scenario:
        return unknowns.scenario(drift, between)._replace(tactic=scenario.tactic)

    if count > before:  # the further hypotheses are true nulls
        drift = (*scenario.drift, *[0.0] * (count - before))
        return [at(drift, between) for between in law.extremes]
    source = assumed_law(case.design, after=unknowns.after)
    pairs = by_pair(source, root_of(source, scenario.between)[0])
    scenarios = []
    for kept in (slice(count), slice(before - count, None)):
        if min(scenario.drift[kept]) <= 0:
            fillings = [*law.extremes, unknowns.completions.nearest(pairs[kept, kept])]
            scenarios += [at(scenario.drift[kept], filling) for filling in fillings]
    return list(dict.fromkeys(scenarios))


def _facts(
    law: NormalLaw, scenario: Scenario, rule: Rule | None, after: int | None
) -> dict[str, Any]:
    """Return a scenario as the fields of a `Counterexample` or an `ErrorRate`."""
    one_number = law.open and not isinstance(scenario.between, Completion)
    return {
        "drift": dict(zip(law.design.hypotheses, scenario.drift, strict=True)),
        "between": scenario.between if one_number else None,
        "correlation": root_of(law, scenario.between)[0].tolist() if law.open else None,
        **(Adapting(rule, after).facts() if after else {}),
    }


def _counterexample(
    sampler: Sampler, scenario: Scenario, observed: str, required: str
) -> Counterexample:
    law = sampler.law
    facts = _facts(law, scenario, sampler.rule(scenario), sampler.after)
    required = f"{required} alpha = {law.design.alpha}"
    return Counterexample("fwer", law.design, observed, required, **facts)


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


def _excessive_level(
    unknowns: Unknowns, p_bound: Floats, random: np.random.Generator
) -> tuple[float, Filling] | None:
    """Return the null crossing probability and the correlation between blocks, if above alpha.

    Return None if no extreme of that correlation gives a level that is clearly above alpha.
    """
    law, completions = unknowns.law, unknowns.completions
    limit = law.design.alpha * (1 + _SLACK)

    def excess(parts: Sequence[Floats], filling: Filling) -> float | None:
        """Return the sum of the chances of crossing each part, if it is clearly too high."""
        corr, _ = root_of(law, filling)
        for rtol in (1e-3, _SLACK / 3, _SLACK / 40):  # finer only while in doubt
            level, error = np.sum([total_crossing(part, corr, rtol) for part in parts], axis=0)
            if level + error <= limit:
                break
        return float(level) if level - 3 * error > limit else None

    # By Bonferroni's inequality, over the statistics and then over the blocks, bounds that pass
    # either test are valid under any correlation.
    if p_bound.sum() <= limit:
        return None
    by_block = [p_bound * np.isin(law.owner, block) for block in completions.blocks]
    by_block = [part for part in by_block if part.any()]
    if (level := excess(by_block, 0.0)) is None:
        return None
    if len(by_block) == 1:
        return level, law.extremes[0]
    corners = [completions.corner(random) for _ in range(_CORNERS)]
    opposed = [
        completions.turned(0.0, i, j, -1)
        for i, j in completions.open_pairs()
        if p_bound[law.owner == i].any() and p_bound[law.owner == j].any()
    ]
    for filling in dict.fromkeys([*law.extremes, *opposed[:_CORNERS], *corners]):
        if (level := excess([p_bound], filling)) is not None:
            return level, filling
    return None
