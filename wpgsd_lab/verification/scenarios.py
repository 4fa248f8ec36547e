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

_MIDDLING = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0)
_HARM = (-1.0, -3.0, -6.0, -OVERWHELMING)
_LONE_NULLS = 3  # on each generated design


def _scenario(drift: np.ndarray, between: float) -> Scenario:
    return Scenario(tuple((drift + 0.0).tolist()), float(between))


def _some(count: int, random: np.random.Generator) -> Bools:
    """Choose at least one of several hypotheses, and not all; every number as often."""
    return np.asarray(random.permutation(count) < random.integers(1, count))


def usual_scenarios(law: NormalLaw, random: np.random.Generator) -> list[Scenario]:
    """Return ten to fifteen scenarios, of every kind, the plainest first."""
    count, highest = len(law.design.hypotheses), law.extremes[-1]
    found = [_scenario(np.zeros(count), between) for between in law.extremes]
    if count == 1:
        return [*found, _scenario(random.choice(_HARM, 1), 0.0)]
    each = np.arange(count)
    # The last hypothesis of a generated design gathers all the weight. Then come those that
    # skip an analysis, and often the first.
    skips = ~law.design.tested.all(axis=1)
    priority = 3 * (each == count - 1) + skips + 0.5 * (each == 0) + random.random(count)
    for null in np.argsort(-priority)[:_LONE_NULLS]:
        found.append(_scenario(OVERWHELMING * (each != null), 0.0))
    if count > 2:
        for false in (each == 0, _some(count, random)):
            found.append(_scenario(OVERWHELMING * false, random.choice(law.extremes)))
    for passed in range(2, count - 1):  # each step of a stepwise test
        found.append(_scenario(OVERWHELMING * (each < passed), 0.0))
    for false in (each < count - 1, _some(count, random)):
        found.append(_scenario(random.choice(_MIDDLING) * false, highest))
    # A harmful treatment wastes its weight, so the one with the least leaves the least slack.
    weights = [to_float(weight) for weight in law.design.graph.weights_without(())]
    for harmed in (count - 1 - np.argmin(weights[::-1]), random.integers(count)):
        found.append(_scenario(random.choice(_HARM[2:]) * (each == harmed), law.extremes[0]))
    mixed = random.choice([*_MIDDLING, *_HARM, OVERWHELMING, OVERWHELMING], count)
    found.append(_scenario(mixed * _some(count, random), random.choice(law.extremes)))
    return list(dict.fromkeys(found))


def thorough_scenarios(
    law: NormalLaw, random: np.random.Generator, most_sets: int
) -> list[Scenario]:
    """Return each set of true nulls, or `most_sets` of them, beside effects of every size."""
    count = len(law.design.hypotheses)
    if 2**count - 2 <= most_sets:
        sets = [np.array(bits) for bits in itertools.product([False, True], repeat=count)][1:-1]
    else:
        lone = random.permutation(count)[: most_sets // 2]
        sets = [np.arange(count) != i for i in lone]
        sets += [_some(count, random) for _ in range(most_sets - len(lone))]
    drifts = [np.zeros(count)]
    drifts += [size * others for size in (OVERWHELMING, 2.0, 1.0, 3.0) for others in sets]
    drifts += [random.choice(_HARM[1:]) * others for others in sets]
    found = [_scenario(drift, between) for drift in drifts for between in law.extremes]
    return list(dict.fromkeys([*found, *usual_scenarios(law, random)]))
