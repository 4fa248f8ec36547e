"""The designs that a user gives to `verify`: one, a list, or a Hypothesis strategy."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import hypothesis
from hypothesis import errors
from hypothesis import strategies as st

from wpgsd_lab.design.design import Design, for_simulation, require_design
from wpgsd_lab.errors import InputError, prefixed
from wpgsd_lab.generators.features import Value
from wpgsd_lab.procedures.procedure import Procedure, require_domain
from wpgsd_lab.verification.adapting import Adapting, require_unadapted
from wpgsd_lab.verification.guarded_procedure import Budget, OutOfTime

Given: TypeAlias = list[Design] | st.SearchStrategy[Design]

# Shrinking stops after it has checked this many designs.
_MOST_SHRINKS = 300


def read_designs(
    design: object, parties: Sequence[Procedure], adapting: Adapting | None = None
) -> Given | None:
    """Validate the option `design`. A design or a list must be in every procedure's domain."""
    if design is None or isinstance(design, st.SearchStrategy):
        return design
    listed = [design] if isinstance(design, Design) else design
    if not isinstance(listed, list | tuple):
        raise InputError(
            "design must be a Design, a list of them or a Hypothesis strategy, and it is of type "
            f"{type(design).__name__}. For a file or its keys, see load_design and "
            "Design.from_dict."
        )
    if not listed:
        raise InputError("design is an empty list. Give a design, or leave the option out.")
    for n, one in enumerate(listed, 1):
        place = prefixed(f"Design {n} of {len(listed)}")
        with place if listed is design else contextlib.nullcontext():
            require_unadapted(one, "verify")
            for party in parties:
                require_domain(party.domain, party.name, one)
            if adapting and (reason := adapting.excludes(one)):
                raise InputError(reason)
    return [for_simulation(one) for one in listed]


def values_among(designs: Sequence[Design]) -> dict[str, tuple[Value, ...]]:
    """Return the values that some designs have, of the features that any design states."""
    found: dict[str, set[Value]] = {
        "hypotheses": {len(design.hypotheses) for design in designs},
        "analyses": {len(design.analyses) for design in designs},
        "method": {design.method for design in designs},
        "blocks": {len(design.blocks) for design in designs},
        "alpha": {design.alpha for design in designs},
    }
    return {name: tuple(sorted(values)) for name, values in found.items()}


class _Fails(Exception):
    """Tells Hypothesis that a design fails, so that it shrinks the design."""


class _Stop(BaseException):
    """Ends a run of Hypothesis, which does not catch a BaseException."""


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


class Family:
    """The designs that a strategy draws within the procedures' domains.

    They are all drawn first, and then checked like a list. To shrink one, Hypothesis runs again
    from the same seed, and is told which designs fail.
    """

    def __init__(
        self,
        strategy: st.SearchStrategy[Design],
        parties: Sequence[Procedure],
        size: int,
        seed: int,
        budget: Budget,
        adapting: Adapting | None = None,
    ) -> None:
        self._strategy, self._parties, self._adapting = strategy, parties, adapting
        self._size, self._seed, self._budget = size, seed, budget
        self._drawn: list[Design] = []
        self.outside: dict[Design, str] = {}  # the designs that a domain refused, and why

    def _draw_one(self, data: st.DataObject) -> Design:
        """Draw a design within the domains, or raise an InputError if the strategy is at fault."""
        try:
            design = data.draw(self._strategy)
        except errors.HypothesisException:
            raise
        except Exception as error:
            raise InputError(f"The strategy for design raised {error!r}.") from error
        with prefixed(f"The strategy for design drew a value of type {type(design).__name__}"):
            require_design(design)
        require_unadapted(design, "verify")
        if self._adapting and (reason := self._adapting.excludes(design)):
            self.outside[design] = f"one that cannot be adapted. {reason.rstrip('.')}"
            hypothesis.reject()
        for party in self._parties:
            try:
                reason = party.domain.excludes(design)
            except Exception as error:
                raise InputError(f"The domain's predicate raised {error!r}.") from error
            if reason:
                self.outside[design] = f"outside the domain of {party.name}: {reason}"
                hypothesis.reject()
        return for_simulation(design)

    def _run(self, examine: Callable[[st.DataObject], None], *phases: hypothesis.Phase) -> None:
        """Run a seeded Hypothesis test, which owes nothing to the user's settings or database."""
        abandoned = threading.Event()

        def run() -> None:
            @hypothesis.seed(self._seed)
            @hypothesis.settings(
                parent=hypothesis.settings.get_profile("default"),
                max_examples=self._size,
                database=None,
                deadline=None,
                derandomize=False,
                phases=phases,
                report_multiple_bugs=False,
                suppress_health_check=list(hypothesis.HealthCheck),
                verbosity=hypothesis.Verbosity.quiet,
            )
            @hypothesis.given(st.data())
            def test(data: st.DataObject) -> None:
                if abandoned.is_set():
                    raise OutOfTime
                self._budget.left()
                examine(data)

            test()

        with contextlib.suppress(_Stop):
            _apart_from_any_test(run, abandoned)

    def draw(self, until: float) -> list[Design]:
        """Return the distinct designs drawn before the fraction `until` of the time limit."""
        drawn: dict[Design, None] = {}
        faults: list[InputError] = []

        def keep(data: st.DataObject) -> None:
            try:
                drawn[self._draw_one(data)] = None
            except InputError as error:
                faults.append(error)
                raise _Stop from None

        try:
            with self._budget.stage(until):
                self._run(keep, hypothesis.Phase.generate)
        except errors.Unsatisfiable:
            why = next(iter(self.outside.values()), None)
            cause = f"The first is {why}." if why else "It is empty, or its filters refuse all."
            raise InputError(f"The strategy for design drew no usable design. {cause}") from None
        except errors.HypothesisException as error:
            raise InputError(f"The strategy for design raised {error!r}.") from error
        if faults:
            raise faults[0]
        self._drawn = list(drawn)
        return self._drawn

    def shrink(self, failing: Design, still_fails: Callable[[Design], bool]) -> Design | None:
        """Return the simplest design for which `still_fails` holds, or None if that was cut short.

        Each design is judged once, so that a verdict from simulation cannot change on a replay.
        """
        verdicts = dict.fromkeys(self._drawn[: self._drawn.index(failing)], False) | {failing: True}
        most, latest = len(verdicts) + _MOST_SHRINKS, failing

        def judge(data: st.DataObject) -> None:
            nonlocal latest
            try:
                design = self._draw_one(data)
            except InputError:  # the simplest values need not make a design
                hypothesis.reject()
            if design not in verdicts:
                if len(verdicts) >= most:
                    raise _Stop
                verdicts[design] = still_fails(design)
            if verdicts[design]:
                latest = design
                raise _Fails

        try:
            self._run(judge, hypothesis.Phase.generate, hypothesis.Phase.shrink)
        except _Fails:  # Hypothesis ends by replaying the simplest
            return latest
        except errors.HypothesisException:  # such as Flaky, if the strategy does not repeat itself
            pass
        return None
