"""A run of several checks over the same designs.

Each design goes through every check before the next is made, so its bounds are solved once,
and a run that is cut short has given each check its part.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

from wpgsd_lab.design.design import Design, for_simulation
from wpgsd_lab.errors import InputError
from wpgsd_lab.generators.covering import Case, Covering
from wpgsd_lab.generators.features import OPTIONAL, PLAIN, Choice, Recipe, Value
from wpgsd_lab.procedures.procedure import Procedure
from wpgsd_lab.progress import progress
from wpgsd_lab.verification.checks import InvariantCheck, NoSuchDesign, why_skipped
from wpgsd_lab.verification.findings import OUT_OF_TIME, Counterexample, Coverage, Outcome, Report
from wpgsd_lab.verification.fwer_check import FwerCheck
from wpgsd_lab.verification.guarded_procedure import Budget, ProcedureError, Subject
from wpgsd_lab.verification.search import climb, shrink

Check: TypeAlias = FwerCheck | InvariantCheck

_MUST_ANSWER = "an answer of the right form for every design in the domain"
_CLIMBS = 60
_ONE_DESIGN_PRECISION = 8  # among many designs a fault gets many chances to show
# The fractions of the time limit at which stages end. The rest is for a last call to return.
_COMPARING, _SEARCHING, _SHRINKING = 0.3, 0.8, 0.92


def _covering(
    parties: Sequence[Procedure], seed: int, budget: Budget
) -> tuple[Covering, list[Exception]]:
    """Return the covering of the first party's domain, and what any predicate raises."""
    domain, raised = parties[0].domain, []
    # Draw the designs of a built-in method itself; of two, those of the one that takes fewer.
    own = {party.method for party in parties}
    methods = [m for m in ("fixed", "overall", "separate", "bonferroni") if m in own]
    if methods and methods[0] in domain.methods:
        domain = replace(domain, methods=methods[:1])

    def admits(design: Design) -> bool:
        budget.left()
        try:
            return not any(party.domain.excludes(design) for party in parties)
        except Exception as error:  # a predicate need not read every way to write a design down
            raised.append(error)
            return False

    return Covering(domain.features(), admits, seed), raised


class Run:
    """A procedure, and what its checks have found so far."""

    def __init__(
        self,
        procedure: Procedure,
        against: Procedure | None,
        seed: int,
        effort: float,
        limit: float,
    ) -> None:
        self._procedure, self._against, self._seed, self._effort = procedure, against, seed, effort
        self._budget = Budget(limit)
        self._subject = Subject(procedure, self._budget, seed)
        self._found: dict[str, Counterexample] = {}
        self._unreadable: dict[Choice, str] = {}

    def _check(self, name: str, remark: bool, one_design: bool) -> Check:
        if name == "fwer":
            precision = max(self._effort, 1.0) ** 0.5 * (_ONE_DESIGN_PRECISION if one_design else 1)
            return FwerCheck(self._subject, self._seed, precision)
        other = Subject(self._against, self._budget, self._seed) if self._against else None
        return InvariantCheck(name, self._subject, other, self._effort, remark, one_design)

    def replay(self, found: Counterexample) -> Report:
        found = replace(found, design=for_simulation(found.design))
        name, design = found.check, found.design
        reason = why_skipped(name, self._procedure, self._against, design)
        if outside := self._procedure.domain.excludes(design):
            reason = f"The design is outside the domain: {outside}."
        check = self._check(name, remark=False, one_design=True)
        if reason:
            outcome = Outcome(name, "skipped", reason)
        elif again := _answer(name, design, lambda: check.replay(found)):
            outcome = _finding(again, remark=False)
        else:
            passed = check.summary() if name == "fwer" else "The counterexample no longer fails."
            outcome = Outcome(name, "passed", passed)
        return Report(self._procedure.name, self._seed, (outcome,))

    def verify(self, names: Sequence[str], remarks: Sequence[str], design: Design | None) -> Report:
        skipped = {n: why_skipped(n, self._procedure, self._against, design) for n in names}
        checks = {n: self._check(n, n in remarks, bool(design)) for n in names if not skipped[n]}
        own, coverage = [check for check in checks.values() if check.name != "dominates"], None
        own.sort(key=lambda check: check.name in remarks)
        if self._against and "dominates" in checks:  # on the designs that both procedures take
            parties = [self._procedure, self._against]
            until = _COMPARING if own else _SEARCHING
            coverage = self._search([checks["dominates"]], parties, design, until)
        if own:
            coverage = self._search(own, [self._procedure], design, _SEARCHING)

        def outcome(name: str) -> Outcome:
            if name in self._found:
                return _finding(self._found[name], name in remarks)
            if name in checks and checks[name].designs:
                return Outcome(name, "passed", checks[name].summary())
            if self._budget.cut and not skipped[name]:
                return Outcome(
                    name, "skipped", "No time was left." if name in remarks else OUT_OF_TIME
                )
            reason = skipped[name] or "No design was found that suits the check and the domains."
            return Outcome(name, "skipped", reason)

        outcomes = tuple(map(outcome, names))
        return Report(self._procedure.name, self._seed, outcomes, coverage, self._budget.cut)

    def _cases(self, covering: Covering) -> Iterator[Case]:
        """Yield a covering for each whole unit of effort, and the start of one for the rest."""
        for _ in range(int(self._effort)):
            yield from covering.cases()
        yield from itertools.islice(
            covering.cases(), math.ceil(self._effort % 1 * covering.expected_size)
        )

    def _search(
        self, checks: list[Check], parties: list[Procedure], design: Design | None, until: float
    ) -> Coverage:
        covering, raised = (None, []) if design else _covering(parties, self._seed, self._budget)
        cases = self._cases(covering) if covering else iter([Case(design, {})] if design else [])
        total = math.ceil(self._effort * covering.expected_size) if covering else 1
        fwer = next((check for check in checks if isinstance(check, FwerCheck)), None)
        done: list[Recipe] = []
        with self._budget.stage(until), progress("Checking designs", total) as advance:
            for case in cases:
                if not done:
                    self._subject.measure_pace(case.design)
                if (self._budget.is_behind(len(done) / total) or self._subject.slow) and fwer:
                    fwer.hurried = True
                done.append(self._examine(checks, case, covering).recipe)
                advance()
                if all(check.name in self._found for check in checks):
                    break
            if fwer and fwer.name not in self._found:
                self._climb(fwer, covering)
        if raised and not done and not self._budget.cut:
            raise InputError(f"The domain's predicate raised {raised[0]!r}.") from raised[0]
        pairs, missed = covering.pairs(done) if covering else (0, [])
        values = {
            name: tuple(_in_order([v for v in values if any(r[name] == v for r in done)]))
            for name, values in (covering.features.items() if covering else ())
        }
        rates = (fwer.highest(), fwer.unseen()) if fwer else (None, None)
        return Coverage(len(done), values, pairs, tuple(missed), self._unreadable, *rates)

    def _examine(self, checks: list[Check], case: Case, covering: Covering | None) -> Case:
        """Put a case through the checks, and return it as the procedure could read it."""
        for check in checks:
            if check.name in self._found or not check.suits(case):
                continue
            self._budget.left()
            try:
                found = check.examine(case)
            except NoSuchDesign:
                continue
            except ProcedureError as error:
                found = Counterexample(check.name, case.design, str(error), _MUST_ANSWER)
                if covering:
                    case, found = self._more_plainly(check, case, covering, found)
            if found:
                self._keep(check, case, covering, found)
        return case

    def _more_plainly(
        self, check: Check, case: Case, covering: Covering, error: Counterexample
    ) -> tuple[Case, Counterexample | None]:
        """Try a case on which the procedure raised again, without as few options as will do."""
        options = [choice for choice in case.recipe.items() if choice in OPTIONAL]
        known = [choice for choice in options if choice in self._unreadable]
        sizes = range(len(options) - len(known) + 1)
        others = [choice for choice in options if choice not in known]
        raised: dict[frozenset[Choice], str] = {}  # by the further options left out
        for more in itertools.chain(*(itertools.combinations(others, size) for size in sizes)):
            left_out = {name: PLAIN[name] for name, _ in (*known, *more)}
            recipe = covering.nearest(case.recipe, left_out) if left_out else None
            if plainer := recipe and covering.case(recipe, case.variant):
                try:
                    found = check.examine(plainer)
                except (ProcedureError, NoSuchDesign) as again:
                    raised[frozenset(more)] = str(again)
                    continue
                for choice in more:  # what it raised with this one alone kept
                    self._unreadable[choice] = raised.get(
                        frozenset(more) - {choice}, error.observed
                    )
                return plainer, found
        return case, error

    def _climb(self, check: FwerCheck, covering: Covering | None) -> None:
        def examine(case: Case, drift: tuple[float, ...]) -> Counterexample | float:
            try:
                return check.examine_at(case, drift)
            except ProcedureError as error:
                if not OPTIONAL.isdisjoint(case.recipe.items()):
                    return 0.0
                return Counterexample(check.name, case.design, str(error), _MUST_ANSWER)

        if found := climb(check, covering, examine, math.ceil(_CLIMBS * self._effort), self._seed):
            self._keep(check, found[0], covering, found[1])

    def _keep(
        self, check: Check, case: Case, covering: Covering | None, found: Counterexample
    ) -> None:
        """Record a counterexample, and then plainer ones while there is time."""
        self._found[check.name] = found

        def still_fails(plainer: Case) -> bool:
            latest = self._found[check.name]
            again = None
            with contextlib.suppress(NoSuchDesign):
                again = _answer(
                    check.name, plainer.design, lambda: check.examine_like(plainer, latest)
                )
            if again is None or _is_error(again) != _is_error(found):
                return False
            self._found[check.name] = again
            return True

        with self._budget.stage(_SHRINKING):
            if covering:
                shrink(case, covering, still_fails)
            if isinstance(check, InvariantCheck):
                for rounded in check.rounded(self._found[check.name]):
                    self._found[check.name] = rounded


def _in_order(values: list[Value]) -> list[Value]:
    return values if any(isinstance(value, str) for value in values) else sorted(values)


def _answer(
    name: str, design: Design, examine: Callable[[], Counterexample | None]
) -> Counterexample | None:
    try:
        return examine()
    except ProcedureError as error:
        return Counterexample(name, design, str(error), _MUST_ANSWER)


def _is_error(found: Counterexample) -> bool:
    return found.required == _MUST_ANSWER


def _finding(found: Counterexample, remark: bool) -> Outcome:
    if remark:
        detail = f"No fault in itself, but on one design {found.observed}."
        return Outcome(found.check, "remark", detail, found)
    if _is_error(found):
        return Outcome(found.check, "error", "The procedure gave no usable answer.", found)
    return Outcome(found.check, "failed", "Counterexample:", found)
