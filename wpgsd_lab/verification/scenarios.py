"""The true effects and correlations under which a design is tried.

A fault of one intersection shows when just its members are true nulls and the other effects are
overwhelming. A fault of timing needs middling effects, and some faults need harm.
"""

import itertools

import numpy as np

from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.generators.design_strategies import OVERWHELMING
from wpgsd_lab.numeric.arrays import Bools
from wpgsd_lab.verification.importance_sampling import Scenario

# Drifts, as E[Z] at the last analysis: effects that are detected only sometimes, and harms.
_MIDDLING = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0)
_HARM = (-1.0, -3.0, -6.0, -OVERWHELMING)
# On each generated design, this many hypotheses take a turn as the only true null.
_LONE_NULLS = 3


def _scenario(drift: np.ndarray, between: float) -> Scenario:
    """Return a Scenario of plain floats. Adding 0.0 turns any -0.0 into 0.0."""
    return Scenario(tuple((drift + 0.0).tolist()), float(between))


def _proper_subset(count: int, random: np.random.Generator) -> Bools:
    """Draw a mask of some but not all of the hypotheses, with every size equally likely."""
    return np.asarray(random.permutation(count) < random.integers(1, count))


def usual_scenarios(law: NormalLaw, random: np.random.Generator) -> list[Scenario]:
    """Return ten to fifteen scenarios of various kinds, starting with the global null."""
    count, highest = len(law.design.hypotheses), law.extremes[-1]
    scenarios = [_scenario(np.zeros(count), between) for between in law.extremes]
    if count == 1:
        return [*scenarios, _scenario(random.choice(_HARM, 1), 0.0)]
    each = np.arange(count)
    # Choose the lone true nulls. The last hypothesis comes first, because a generated design passes
    # all the weight to it. Hypotheses that skip an analysis, and H1, are favoured next.
    skips = ~law.design.tested.all(axis=1)
    priority = 3 * (each == count - 1) + skips + 0.5 * (each == 0) + random.random(count)
    for null in np.argsort(-priority)[:_LONE_NULLS]:
        scenarios.append(_scenario(OVERWHELMING * (each != null), 0.0))
    if count > 2:
        for false in (each == 0, _proper_subset(count, random)):
            scenarios.append(_scenario(OVERWHELMING * false, random.choice(law.extremes)))
    for passed in range(2, count - 1):  # each step of a stepwise test
        scenarios.append(_scenario(OVERWHELMING * (each < passed), 0.0))
    for false in (each < count - 1, _proper_subset(count, random)):
        scenarios.append(_scenario(random.choice(_MIDDLING) * false, highest))
    # A harmful treatment wastes its weight, so the FWER stays nearest to alpha when the harmed
    # hypothesis has the least weight.
    weights = [to_float(weight) for weight in law.design.graph.weights_without(())]
    for harmed in (count - 1 - np.argmin(weights[::-1]), random.integers(count)):
        scenarios.append(_scenario(random.choice(_HARM[2:]) * (each == harmed), law.extremes[0]))
    mixed = random.choice([*_MIDDLING, *_HARM, OVERWHELMING, OVERWHELMING], count)
    scenarios.append(_scenario(mixed * _proper_subset(count, random), random.choice(law.extremes)))
    return list(dict.fromkeys(scenarios))


def thorough_scenarios(
    law: NormalLaw, random: np.random.Generator, most_sets: int
) -> list[Scenario]:
    """Return scenarios that combine sets of true nulls with other effects of every size.

    Every set of true nulls is used, or a sample of `most_sets` sets if there are more.
    """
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
    scenarios = [_scenario(drift, between) for drift in drifts for between in law.extremes]
    return list(dict.fromkeys([*scenarios, *usual_scenarios(law, random)]))
