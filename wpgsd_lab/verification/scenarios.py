"""The true effects and correlations under which a design is tried.

A fault of one intersection shows when just its members are true nulls and the other effects are
overwhelming. A fault of timing needs middling effects, and some faults need harm.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.possible_drifts import PossibleDrifts
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.generators.design_strategies import OVERWHELMING
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.verification.adversary_rule import Tactic
from wpgsd_lab.verification.completions import Completions, Filling, assumed_law

# Drifts, as E[Z] at the last analysis: effects that are detected only sometimes, and harms.
_MIDDLING = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0)
_HARM = (-1.0, -3.0, -6.0, -OVERWHELMING)
_LARGEST_MIDDLING = 8.0
# On each generated design, this many hypotheses take a turn as the only true null.
_LONE_NULLS = 3
# In the thorough list, each set of true nulls gets this many extreme correlations beside
# overwhelming effects, and this many draws of an effect for each hypothesis.
_CORNERS, _DRAWS = 2, 3


def is_middling(drift: float) -> bool:
    """Return True if a drift is neither 0 nor so large that its size no longer matters."""
    return 0 < abs(drift) < _LARGEST_MIDDLING


class Scenario(NamedTuple):
    """The true state of a trial: the drift E[Z] of each hypothesis, and any unknown correlation."""

    drift: tuple[float, ...]  # 0 or below for a true null
    between: Filling = 0.0  # the correlation that the design leaves open
    tactic: Tactic = Tactic()  # read only if the adversary adapts the trial

    @property
    def middling(self) -> bool:
        return any(map(is_middling, self.drift))


class Unknowns:
    """What the true state of a design's trial can be: its drifts and its open correlations."""

    def __init__(self, design: Design, negative: bool, after: int | None = None) -> None:
        self.law, self.after = assumed_law(design, negative, after), after
        self.drifts, self.completions = PossibleDrifts.of(design), Completions(self.law)
        self._nearest: dict[bytes, tuple[float, ...]] = {}

    def scenario(self, wish: ArrayLike, between: Filling = 0.0) -> Scenario:
        """Return the scenario whose drifts can occur, and are nearest to those wished."""
        drift = np.asarray(wish, float) + 0.0  # which turns -0.0 into 0.0
        key = drift.tobytes()
        if key not in self._nearest:
            self._nearest[key] = tuple((self.drifts.nearest(drift) + 0.0).tolist())
        return Scenario(self._nearest[key], between)


def _proper_subset(count: int, random: np.random.Generator) -> Bools:
    """Draw a mask of some but not all of the hypotheses, with every size equally likely."""
    return np.asarray(random.permutation(count) < random.integers(1, count))


def _own_effects(false: Bools, random: np.random.Generator) -> Floats:
    """Draw an effect for each false hypothesis: middling for one, and either kind for the rest."""
    overwhelming = random.random(len(false)) < 0.5
    overwhelming[random.choice(np.flatnonzero(false))] = False
    return np.where(overwhelming, OVERWHELMING, random.choice(_MIDDLING, len(false))) * false


def usual_scenarios(unknowns: Unknowns, random: np.random.Generator) -> list[Scenario]:
    """Return ten to fifteen scenarios of various kinds, starting with the global null."""
    law, at = unknowns.law, unknowns.scenario
    count, lowest, highest = len(law.design.hypotheses), law.extremes[0], law.extremes[-1]
    scenarios = [at(np.zeros(count), between) for between in law.extremes]
    if count == 1:
        return [*scenarios, at(random.choice(_HARM, 1))]
    each = np.arange(count)

    def corner() -> Filling:
        return unknowns.completions.corner(random)

    # Choose the lone true nulls. The last hypothesis comes first, because a generated design passes
    # all the weight to it. Hypotheses that skip an analysis, and H1, are favoured next.
    skips = ~law.design.tested.all(axis=1)
    priority = 3 * (each == count - 1) + skips + 0.5 * (each == 0) + random.random(count)
    for null in np.argsort(-priority)[:_LONE_NULLS]:
        scenarios.append(at(OVERWHELMING * (each != null)))
    if count > 2:
        scenarios.append(at(OVERWHELMING * (each == 0), float(random.choice(law.extremes))))
        scenarios.append(at(OVERWHELMING * _proper_subset(count, random), corner()))
    for passed in range(2, count - 1):  # each step of a stepwise test
        scenarios.append(at(OVERWHELMING * (each < passed)))
    scenarios.append(at(random.choice(_MIDDLING) * (each < count - 1), highest))
    scenarios.append(at(_own_effects(_proper_subset(count, random), random), corner()))
    # A harmful treatment wastes its weight, so the FWER stays nearest to alpha when the harmed
    # hypothesis has the least weight.
    weights = [to_float(weight) for weight in law.design.graph.weights_without(())]
    for harmed in (count - 1 - np.argmin(weights[::-1]), random.integers(count)):
        scenarios.append(at(random.choice(_HARM[2:]) * (each == harmed), lowest))
    mixed = random.choice([*_MIDDLING, *_HARM, OVERWHELMING, OVERWHELMING], count)
    scenarios.append(at(mixed * _proper_subset(count, random), corner()))
    return list(dict.fromkeys(scenarios))


def thorough_scenarios(
    unknowns: Unknowns, random: np.random.Generator, most_sets: int
) -> list[Scenario]:
    """Return scenarios that combine sets of true nulls with other effects of every size.

    Every set of true nulls is used, or a sample of `most_sets` sets if there are more. The plainest
    scenarios come first.
    """
    law, at = unknowns.law, unknowns.scenario
    count = len(law.design.hypotheses)
    if 2**count - 2 <= most_sets:
        sets = [np.array(bits) for bits in itertools.product([False, True], repeat=count)][1:-1]
    else:
        lone = random.permutation(count)[: most_sets // 2]
        sets = [np.arange(count) != i for i in lone]
        sets += [_proper_subset(count, random) for _ in range(most_sets - len(lone))]
    drifts = [np.zeros(count)]
    drifts += [size * others for size in (OVERWHELMING, 2.0, 1.0, 3.0) for others in sets]
    drifts += [random.choice(_HARM[1:]) * others for others in sets]
    scenarios = [at(drift, between) for drift in drifts for between in law.extremes]
    varied = drifts[: 1 + len(sets)] * _CORNERS
    varied += [_own_effects(others, random) for others in sets * _DRAWS]
    scenarios += [at(drift, unknowns.completions.corner(random)) for drift in varied]
    return list(dict.fromkeys([*scenarios, *usual_scenarios(unknowns, random)]))
