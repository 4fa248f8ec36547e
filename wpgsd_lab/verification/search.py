"""Where to search for a higher FWER, and the shrinking of a counterexample to a simple design."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from wpgsd_lab.generators.covering import VARIANTS, Case, Covering
from wpgsd_lab.generators.features import Features, Recipe, work
from wpgsd_lab.verification.climb import starts_among
from wpgsd_lab.verification.findings import Counterexample
from wpgsd_lab.verification.fwer_check import FwerCheck, Screened
from wpgsd_lab.verification.guarded_procedure import ProcedureError

# For each unit of effort, the search climbs from this many of the highest scenarios, and from as
# many with a middling effect. It then tries the highest on this many similar designs.
_STARTS, _NEIGHBOURS = 4, 12
_USUAL_HYPOTHESES = 3
# The search does not move to a design that costs more than this, on the scale of `work`.
_MOST_WORK = 3.0
# After a counterexample, this many designs with random changes are tried for a higher FWER.
_CHANGED = 6


def _ranked(screened: list[Screened]) -> list[Screened]:
    return sorted(screened, key=lambda s: s.score, reverse=True)


def _starts(screened: list[Screened], each: int) -> list[Screened]:
    """Return the highest scenarios with a middling effect, then the highest without one.

    A climb takes longer with more hypotheses, so a larger scenario counts as several of `each`.
    """
    starts, used = [], {True: 0.0, False: 0.0}
    for start in _ranked(screened):
        count, kind = len(start.scenario.drift), start.scenario.middling
        if count > 1 and used[kind] < each:
            starts.append(start)
            used[kind] += max(count / _USUAL_HYPOTHESES, 1) ** 1.5
    return sorted(starts, key=lambda start: not start.scenario.middling)


def _random_change(features: Features, most: int, kept: str, random: np.random.Generator) -> Recipe:
    """Draw values for one feature or more, other than `kept`."""
    names = [name for name, values in features.items() if name != kept and len(values) > 1]
    chosen = [names[n] for n in random.permutation(len(names))[: random.integers(most) + 1]]
    return {name: features[name][random.integers(len(features[name]))] for name in chosen}


def _changed(case: Case, change: Recipe, covering: Covering, variant: int) -> Case | None:
    """Return the nearest case with this change, unless there is none or it costs too much."""
    recipe = covering.nearest(case.recipe, change)
    if recipe is None or recipe == case.recipe or work(recipe) > _MOST_WORK:
        return None
    return covering.case(recipe, variant)


def climbs(
    check: FwerCheck, covering: Covering | None, effort: float, seed: int
) -> Iterator[tuple[Case, Callable[[], Counterexample | None]]]:
    """Yield the steps of the search above the highest scenarios: each a case, and a call to make.

    Every design that the user gave is climbed, the most suspect first, and the highest of the
    generated ones.
    """
    each, given = math.ceil(_STARTS * effort), dict[int, list[Screened]]()
    for screened in _ranked(check.screened):
        if not screened.case.recipe:
            given.setdefault(id(screened.case.design), []).append(screened)
    for ranked in given.values():
        starts = starts_among((s.scenario for s in ranked), math.ceil(each / len(given)))
        yield ranked[0].case, partial(check.examine_above, ranked[0].case, starts)
    if not covering:
        return
    for start in _starts(check.screened, each):
        yield start.case, partial(check.examine_above, start.case, [start.scenario])
    random, tops = np.random.default_rng([seed, 2]), _starts(check.screened, each)
    for n in range(math.ceil(_NEIGHBOURS * effort) if tops else 0):
        top = tops[n % len(tops)]
        change = _random_change(covering.features, 2, "hypotheses", random)
        if case := _changed(top.case, change, covering, int(random.integers(VARIANTS))):
            yield case, partial(check.examine_near, case, top)


def find_worst(check: FwerCheck, covering: Covering | None, seed: int) -> None:
    """After a counterexample, search on for the highest FWER, and leave it in `check.worst`.

    The climb starts from the plainest counterexample, and from the highest scenarios of the design
    that looks worst. With generated designs, larger and other designs are tried for that first.
    """
    plainest = check.top_above(*check.failures[-1])
    check.score_worst(plainest.case, plainest.scenario)  # in case the time runs out
    seen = [check.survey(check.failures[0][0], check.failures[0]), *check.screened]
    best = max(seen, key=lambda s: s.score)
    if covering:
        random, features = np.random.default_rng([seed, 3]), covering.features
        # Rates at another alpha would be hard to compare with the counterexample's.
        if best.case.design.alpha != plainest.case.design.alpha:
            change: Recipe = {"alpha": plainest.case.recipe["alpha"]}
            case = _changed(best.case, change, covering, best.case.variant)
            best = check.survey(case, (best.case, best.scenario)) if case else plainest
            best = max(best, plainest, key=lambda s: s.score)
        for size in ("hypotheses", "analyses") * 2 + (None,) * _CHANGED:
            if size is None:
                change = _random_change(features, 4, "alpha", random)
            elif (larger := int(best.case.recipe[size]) + 1) in features[size]:
                change = {size: larger}
            else:
                continue
            with contextlib.suppress(ProcedureError):  # it need not read every design
                if case := _changed(best.case, change, covering, best.case.variant):
                    other = check.survey(case, (best.case, best.scenario))
                    best = max(best, other, key=lambda s: s.score)
    others = [s.scenario for s in _ranked(check.screened) if s.case.design is best.case.design]
    starts = dict.fromkeys([best.scenario, *starts_among(others, 1 if covering else 2)])
    top = max((check.top_above(best.case, start) for start in starts), key=lambda s: s.score)
    if top.score > plainest.limit / plainest.case.design.alpha:
        check.score_worst(top.case, top.scenario)


def _simplifications(recipe: Recipe, features: Features) -> Iterator[Recipe]:
    """Yield changes that simplify a recipe. Alpha goes first, while the fault is clearest."""
    for feature in dict.fromkeys(["alpha", *features]):
        earlier = features[feature][: features[feature].index(recipe[feature])]
        for value in earlier if feature in ("hypotheses", "analyses", "alpha") else earlier[:1]:
            yield {feature: value}
    # A fault that needs uneven weights may show with fewer hypotheses under other such weights.
    if recipe["weights"] != features["weights"][0]:
        fewer = int(recipe["hypotheses"]) - 1
        if fewer in features["hypotheses"]:
            yield from ({"hypotheses": fewer, "weights": w} for w in features["weights"][1:])
    # A faint fault may show at the ordinary alpha on a design with less slack.
    if recipe["alpha"] != (ordinary := features["alpha"][0]):
        for feature in ("correlation", "weights"):
            yield from ({"alpha": ordinary, feature: value} for value in features[feature])


def shrink(case: Case, covering: Covering, still_fails: Callable[[Case], bool]) -> None:
    """Simplify a failing case one feature at a time, until no simpler case fails.

    Nothing is returned: `still_fails` must record each simpler counterexample that it finds.
    """
    tried = [case.recipe]
    in_vain: list[Recipe] = []  # changes to try again only once all the others have had their turn
    while True:
        for change in sorted(_simplifications(case.recipe, covering.features), key=in_vain.count):
            recipe = covering.nearest(case.recipe, change)
            if recipe is None or recipe in tried:
                continue
            tried.append(recipe)
            if (plainer := covering.case(recipe, case.variant)) and still_fails(plainer):
                case = plainer
                break
            in_vain.append(change)
        else:
            return
