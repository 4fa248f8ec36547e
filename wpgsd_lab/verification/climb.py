"""The local search for a higher FWER on one design, over the effects and the open correlations.

`verify` and `worst_fwer` share it. It only proposes scenarios: its estimates favour the lucky, so
whatever is reported of a scenario comes from fresh trials.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from wpgsd_lab.generators.design_strategies import OVERWHELMING
from wpgsd_lab.verification.adversary import other_tactics
from wpgsd_lab.verification.completions import Completion, Filling
from wpgsd_lab.verification.importance_sampling import FwerEstimate, Points, Sampler, add_trials
from wpgsd_lab.verification.scenarios import Scenario, is_middling

_EFFECTS = (0.0, OVERWHELMING, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, -1.0, -3.0, -OVERWHELMING)
_EFFECTS_WHEN_TURNED = (1.0, 2.0, 3.0, OVERWHELMING)
# The step lengths in drift. They become small because under a correlation of 1 the peak is sharp.
_STEPS = 0.25 / 2 ** np.arange(7)
_MOST_MOVES = 8  # at one step length
# One step tries at most this many pairs of hypotheses, and this many random correlations.
_MOST_PAIRS, _RANDOM_MOVES = 8, 4
# Candidates first get this fraction of the trials, but no fewer than _FEWEST. Then this many of the
# best get them all.
_GLANCE, _FEWEST, _FINALISTS = 8, 2**7, 3
_TIE = 1e-4  # a relative gain that is not worth a move


class Climb:
    """A coordinate search. Scenarios share their Sobol points, so differences have little noise.

    `trials` is a power of 2, and `refinements` is the number of step lengths. With
    `fixed_correlation`, each scenario keeps the correlation that it starts with.
    """

    def __init__(
        self,
        sampler: Sampler,
        points: Points,
        random: np.random.Generator,
        trials: int,
        refinements: int = len(_STEPS),
        fixed_correlation: bool = False,
    ) -> None:
        self._sampler, self._points, self._random = sampler, points, random
        self._trials, self._steps = max(trials, _FEWEST), _STEPS[:refinements].tolist()
        self._unknowns, self._completions = sampler.unknowns, sampler.unknowns.completions
        self._pairs = [] if fixed_correlation else self._completions.open_pairs()
        self.tried: dict[Scenario, FwerEstimate] = {}

    def _estimates(self, scenarios: Sequence[Scenario], trials: int) -> list[FwerEstimate]:
        new = [scenario for scenario in scenarios if scenario not in self.tried]
        for mixture in self._sampler.mixtures(new):
            self.tried[mixture.scenario] = FwerEstimate(mixture, 0)
        estimates = [self.tried[scenario] for scenario in scenarios]
        add_trials(self._sampler, self._points, estimates, trials)
        return estimates

    def estimate(self, scenario: Scenario) -> FwerEstimate:
        """Return a scenario's estimate on all of the climb's trials."""
        return self._estimates([scenario], self._trials)[0]

    def best(self, first: Scenario, others: Iterable[Scenario]) -> Scenario:
        """Return the scenario with the highest FWER, or the earliest that is all but as high."""
        listed = [s for s in dict.fromkeys(others) if s != first and min(s.drift) <= 0]
        if not listed:
            return first
        if len(listed) > _FINALISTS:
            glanced = self._estimates(listed, max(self._trials // _GLANCE, _FEWEST))
            ranks = np.argsort([-estimate.fwer for estimate in glanced], kind="stable")
            listed = [listed[n] for n in sorted(ranks[:_FINALISTS])]
        estimates = self._estimates([first, *listed], self._trials)
        highest = max(estimate.fwer for estimate in estimates)
        return next(e for e in estimates if e.fwer >= highest * (1 - _TIE)).mixture.scenario

    def top(self, scenario: Scenario) -> Scenario:
        """Return a local maximum of the FWER, found from this scenario.

        The correlation is tried across its range, and each hypothesis at effects of every size.
        Ever smaller steps then refine both. The correlation goes first, since a middling effect
        that is harmless at one correlation would otherwise be given up at once.
        """
        start = scenario = self.worst_tactic(self._across_correlations(scenario))
        for i in range(len(scenario.drift)):
            scenario = self.best(scenario, self._other_effects(scenario, i))
        if scenario != start:
            scenario = self._across_correlations(scenario)
        for step in self._steps:
            for _ in range(_MOST_MOVES if len(self._steps) == len(_STEPS) else 2):
                before, scenario = scenario, self.best(scenario, self._nearby(scenario, step))
                if scenario == before:
                    break
        return scenario if scenario == start else self.worst_tactic(scenario)

    def worst_tactic(self, scenario: Scenario) -> Scenario:
        """Return the scenario with the adversary's best tactic, if there is an adversary."""
        for _ in range(len(scenario.tactic) if self._sampler.adversary else 0):
            scenario = self.best(scenario, other_tactics(scenario))
        return scenario

    def worst_correlation(self, scenario: Scenario) -> Scenario:
        """Return the scenario with the correlation that gives these drifts the highest FWER."""
        return self._across_correlations(self._across_correlations(scenario))

    def _some_pairs(self, scenario: Scenario) -> list[tuple[int, int]]:
        """Return open pairs in a random order, those with a true null first."""
        pairs = [self._pairs[n] for n in self._random.permutation(len(self._pairs))]
        pairs = [pair[::-1] if self._random.random() < 0.5 else pair for pair in pairs]
        return sorted(pairs, key=lambda pair: min(scenario.drift[i] for i in pair) > 0)[
            :_MOST_PAIRS
        ]

    def _across_correlations(self, scenario: Scenario) -> Scenario:
        """Try one number for all pairs, extreme completions, and each pair at its extremes."""
        if not self._pairs:
            return scenario
        completions, extremes = self._completions, self._unknowns.law.extremes
        fillings: list[Filling] = [0.0, *np.linspace(extremes[0], extremes[-1], 5).tolist()]
        fillings += [completions.corner(self._random) for _ in range(2 * _RANDOM_MOVES)]
        fillings += [
            completions.turned(scenario.between, i, j, value)
            for i, j in self._some_pairs(scenario)
            for value in (*completions.signs, 0)
        ]
        return self.best(scenario, (scenario._replace(between=filling) for filling in fillings))

    def _with_drift(self, scenario: Scenario, i: int, drift: float) -> Scenario:
        wish = (*scenario.drift[:i], drift, *scenario.drift[i + 1 :])
        return scenario._replace(drift=self._unknowns.scenario(wish).drift)

    def _other_effects(self, scenario: Scenario, i: int) -> Iterator[Scenario]:
        """Yield hypothesis i at effects of every size, alone and then tied to a true null.

        An effect and a correlation can each be harmless without the other, so they move together.
        """
        yield from (self._with_drift(scenario, i, drift) for drift in _EFFECTS)
        others = [j for pair in self._pairs if i in pair for j in pair if j != i]
        nulls = [j for j in others if scenario.drift[j] <= 0]
        for j in self._random.permutation(nulls)[:2].tolist():
            for sign in self._completions.signs:
                tied = scenario._replace(
                    between=self._completions.turned(scenario.between, j, i, sign)
                )
                yield from (self._with_drift(tied, i, drift) for drift in _EFFECTS_WHEN_TURNED)

    def _nearby(self, scenario: Scenario, step: float) -> Iterator[Scenario]:
        """Yield scenarios one step away in a middling drift, or in the correlation."""
        for move in (step, -step):
            for i, drift in enumerate(scenario.drift):
                if is_middling(drift):
                    yield self._with_drift(scenario, i, drift + move)
        if not self._pairs or step < 0.05:
            return
        completions, now = self._completions, scenario.between
        fillings: list[Filling] = []
        if not isinstance(now, Completion):
            fillings += [completions.allowed(now + move / 2) for move in (step, -step)]
        if len(self._pairs) > 1:
            for i, j in self._some_pairs(scenario)[:_RANDOM_MOVES]:
                fillings += [completions.nudged(now, i, j, move) for move in (step, -step)]
            fillings += [
                completions.shaken(now, 2 * step, self._random) for _ in range(_RANDOM_MOVES)
            ]
        yield from (scenario._replace(between=filling) for filling in fillings)


def starts_among(ranked: Iterable[Scenario], each: int) -> list[Scenario]:
    """Return the first scenarios without a middling effect, and as many with one.

    Those of one kind differ in their true nulls, so that the climbs explore different slopes.
    """
    kinds: list[dict[tuple[bool, ...], Scenario]] = [{}, {}]
    for scenario in ranked:
        kinds[scenario.middling].setdefault(tuple(d <= 0 for d in scenario.drift), scenario)
    return [scenario for kind in kinds for scenario in list(kind.values())[:each]]
