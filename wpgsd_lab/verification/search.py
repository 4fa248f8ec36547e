"""The local search for a higher FWER, and the shrinking of a counterexample to a simple design."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import hypothesis
from hypothesis import strategies as st

from wpgsd_lab.generators.covering import VARIANTS, Case, Covering
from wpgsd_lab.generators.design_strategies import OVERWHELMING, effects
from wpgsd_lab.generators.features import Features, Recipe, work
from wpgsd_lab.verification.findings import Counterexample
from wpgsd_lab.verification.fwer_check import FwerCheck, Screened
from wpgsd_lab.verification.guarded_procedure import OutOfTime

Drawn = TypeVar("Drawn", bound=Hashable)

# The search starts from this many of the highest scenarios, and as many with a moderate effect.
_STARTS = 4
# The changes that one step may make to a moderate drift.
_NUDGES = (0.0, 0.25, -0.25, 0.5, -0.5, 1.0, -1.0)
# The search does not move to a design that costs more than this, on the scale of `work`.
_MOST_WORK = 3.0


class _Found(BaseException):
    """Ends the search at a counterexample. Hypothesis does not catch a BaseException."""


def _apart_from_any_test(call: Callable[[], None], abandoned: threading.Event) -> None:
    """Run `call`, on another thread if the caller is itself a Hypothesis test.

    Hypothesis refuses to nest tests on one thread. `abandoned` is set when the caller stops
    waiting, as after Ctrl-C, so that the other thread can stop too.
    """
    if not hypothesis.currently_in_test_context():
        call()
        return
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(contextvars.copy_context().run, call).result()
        finally:
            abandoned.set()


def _maximise(
    cases: st.SearchStrategy[Drawn], score: Callable[[Drawn], float], examples: int, seed: int
) -> None:
    """Let Hypothesis climb a score. Each case is scored once, however often it is drawn."""
    scores: dict[Drawn, float] = {}
    abandoned = threading.Event()

    def run() -> None:
        @hypothesis.seed(seed)
        @hypothesis.settings(
            parent=hypothesis.settings.get_profile("default"),
            max_examples=examples,
            database=None,
            deadline=None,
            derandomize=False,
            phases=[hypothesis.Phase.generate, hypothesis.Phase.target],
            suppress_health_check=list(hypothesis.HealthCheck),
            verbosity=hypothesis.Verbosity.quiet,
        )
        @hypothesis.given(cases)
        def test(case: Drawn) -> None:
            if abandoned.is_set():
                raise OutOfTime
            if case not in scores:
                scores[case] = score(case)
            hypothesis.target(scores[case])

        test()

    _apart_from_any_test(run, abandoned)


def _starts(screened: list[Screened]) -> list[Screened]:
    """Return the highest scenarios with a moderate effect to adjust, then the highest of all."""
    ranked = sorted(screened, key=lambda s: s.score, reverse=True)
    middling = [s for s in ranked if any(0 < drift < OVERWHELMING for drift in s.scenario.drift)]
    return [*middling[:_STARTS], *ranked[:_STARTS]]


def climb(
    check: FwerCheck,
    covering: Covering | None,
    examine: Callable[[Case, tuple[float, ...]], Counterexample | float],
    examples: int,
    seed: int,
) -> tuple[Case, Counterexample] | None:
    """Vary the effects and features of the highest scenarios, in search of a higher FWER.

    `examine` returns a counterexample or a score to maximise. Return the first counterexample with
    its case, or None if none is found in `examples` steps.
    """
    starts, failures = _starts(check.screened), []
    features = covering.features if covering else {}
    choices = [(name, value) for name, values in features.items() for value in values]

    # Every draw is from a short list. Hypothesis mixes constants from whatever modules are
    # loaded into wider draws, and then a seed would not repeat.
    @st.composite
    def nearby(draw: st.DrawFn) -> tuple[int, tuple[int, ...], int, tuple[float, ...]]:
        start = draw(st.sampled_from(range(len(starts))))
        changes = (
            draw(st.lists(st.sampled_from(range(len(choices))), max_size=2)) if choices else []
        )
        drift = starts[start].scenario.drift
        if draw(st.sampled_from([False, False, True])):
            drift = tuple(draw(effects(starts[start].case.design)).tolist())
        nudged = [
            max(d + draw(st.sampled_from(_NUDGES)), 0.25) if 0 < d < OVERWHELMING else d
            for d in drift
        ]
        variant = draw(st.sampled_from(range(VARIANTS))) if changes else 0
        return start, tuple(changes), variant, tuple(nudged)

    def score(drawn: tuple[int, tuple[int, ...], int, tuple[float, ...]]) -> float:
        start, changes, variant, drift = drawn
        case = starts[start].case
        recipe = {**case.recipe, **dict(choices[n] for n in changes), "hypotheses": len(drift)}
        if covering and changes and work(recipe) <= _MOST_WORK:
            case = covering.case(recipe, variant) or case
        verdict = examine(case, drift)
        if isinstance(verdict, Counterexample):
            failures.append((case, verdict))
            raise _Found
        return verdict

    if starts:
        with contextlib.suppress(_Found):
            _maximise(nearby(), score, examples, seed)
    return failures[0] if failures else None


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
