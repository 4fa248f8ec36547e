"""The search for a counterexample with Hypothesis."""

import contextlib
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import hypothesis
from hypothesis.strategies import SearchStrategy

from wpgsd_lab.design.design import Design
from wpgsd_lab.progress import progress
from wpgsd_lab.verification.findings import Counterexample

Case = TypeVar("Case", bound=Hashable)

_SHRINK_STEPS = 250


class _Found(Exception):
    """Tells Hypothesis to shrink."""


class _Enough(BaseException):
    """Stops the shrinking; Hypothesis lets a BaseException through."""


def search(
    cases: SearchStrategy[Case],
    examine: Callable[[Case], Counterexample | float | None],
    examples: int,
    seed: int,
    description: str,
    tired: Callable[[], bool] = lambda: False,
) -> tuple[Counterexample | None, int]:
    """Return a shrunk counterexample, if any, and the number of cases tried before it.

    `examine` returns a counterexample, or a score that the search climbs, or None. Each case
    is examined once, so a random verdict cannot change when Hypothesis repeats it.
    Shrinking stops early once `tired`.
    """
    verdicts: dict[Case, Counterexample | float | None] = {}
    found: list[Counterexample] = []
    tried = 0

    with progress(description, examples) as advance, contextlib.suppress(_Found, _Enough):

        @hypothesis.seed(seed)
        @hypothesis.settings(
            parent=hypothesis.settings.get_profile("default"),
            max_examples=examples,
            database=None,
            deadline=None,
            derandomize=False,
            phases=[hypothesis.Phase.generate, hypothesis.Phase.target, hypothesis.Phase.shrink],
            suppress_health_check=list(hypothesis.HealthCheck),
            report_multiple_bugs=False,
            verbosity=hypothesis.Verbosity.quiet,
        )
        @hypothesis.given(cases)
        def test(case: Case) -> None:
            nonlocal tried
            advance()
            if case not in verdicts:
                if found and (len(verdicts) > tried + _SHRINK_STEPS or tired()):
                    raise _Enough
                tried += not found
                verdicts[case] = examine(case)
            verdict = verdicts[case]
            if isinstance(verdict, Counterexample):
                found.append(verdict)
                raise _Found
            if verdict is not None:
                hypothesis.target(verdict)

        test()
    return (found[-1] if found else None), tried


def reduce(
    found: Counterexample,
    simpler: Callable[[Design], Iterable[Design]],
    examine: Callable[[Design], object],
) -> Counterexample:
    """Move to a simpler design for as long as one fails too.

    Hypothesis seldom manages to drop a hypothesis or an analysis, as that moves all later draws.
    """
    for verdict in map(examine, simpler(found.design)):
        if isinstance(verdict, Counterexample):
            return reduce(verdict, simpler, examine)
    return found
