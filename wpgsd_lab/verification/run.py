"""A run of several checks over the same designs.

Each design goes through every check before the next design is made. Its bounds are therefore
solved only once, and if the time limit ends the run early, every check has had a share of the
time.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

from wpgsd_lab.design.design import Design, for_simulation
from wpgsd_lab.errors import InputError
from wpgsd_lab.generators.covering import Case, Covering
from wpgsd_lab.generators.features import OPTIONAL, PLAIN, Choice, Recipe, Value
from wpgsd_lab.procedures.procedure import Procedure
from wpgsd_lab.progress import progress
from wpgsd_lab.verification.adapting import Adapting
from wpgsd_lab.verification.checks import InvariantCheck, NoSuchDesign, why_skipped
from wpgsd_lab.verification.findings import Counterexample, Coverage, Outcome, Report
from wpgsd_lab.verification.fwer_check import FwerCheck
from wpgsd_lab.verification.given_designs import Family, Given, values_among
from wpgsd_lab.verification.guarded_procedure import Budget, GuardedProcedure, ProcedureError
from wpgsd_lab.verification.search import climbs, find_worst, shrink

Check: TypeAlias = FwerCheck | InvariantCheck

_MUST_ANSWER = "an answer of the right form for every design in the domain"
_ONLY_AS_PLANNED = "It is not run on adapted trials. Leave out adapt to run it on the plan."
# Among many designs a fault has many chances to show. A single design gives it only one, so the
# number of trials is multiplied by this factor.
_ONE_DESIGN_PRECISION = 8
# The fractions of the time limit at which the three stages end: the check "dominates", the other
# checks, and the shrinking of counterexamples. The rest lets the procedure's last call return.
_COMPARING, _SEARCHING, _SHRINKING = 0.3, 0.8, 0.92
# Adapted trials seldom get through all the generated designs. They stop after this part of the
# search, so that the climbs still take place.
_ADAPTED_DESIGNS = 0.75
# A user's strategy is drawn from this often for each unit of effort, in at most this part of the
# time that is left for a search.
_DRAWS, _DRAWING = 40, 0.25


class _Finding(NamedTuple):
    """A counterexample, and whether the procedure raised there instead of failing the check."""

    counterexample: Counterexample
    is_error: bool = False


def _covering(
    procedures: Sequence[Procedure], seed: int, budget: Budget, adapting: Adapting | None
) -> tuple[Covering, list[Exception]]:
    """Return a generator of designs that lie in the domain of every procedure.

    The first procedure's domain gives the features. The list that is also returned fills, as
    designs are generated, with any exceptions that the domains' predicates raise.
    """
    domain, raised = procedures[0].domain, []
    # A built-in method is tried on designs made for that method. Of two built-in methods, choose
    # the more restrictive, whose designs the other method can also take.
    built_in = {procedure.method for procedure in procedures}
    methods = [m for m in ("fixed", "overall", "separate", "bonferroni") if m in built_in]
    if methods and methods[0] in domain.methods:
        domain = replace(domain, methods=methods[:1])

    def admits(design: Design) -> bool:
        budget.left()
        if adapting and adapting.excludes(design):
            return False
        try:
            return not any(procedure.domain.excludes(design) for procedure in procedures)
        except Exception as error:  # a predicate need not read every way to write a design down
            raised.append(error)
            return False

    features = adapting.among(domain.features()) if adapting else domain.features()
    return Covering(features, admits, seed), raised


class Run:
    """The state of one verification: the procedure, the time budget and the findings so far."""

    def __init__(
        self,
        procedure: Procedure,
        against: Procedure | None,
        seed: int,
        effort: float,
        limit: float,
        adapting: Adapting | None = None,
    ) -> None:
        self._procedure, self._against, self._seed, self._effort = procedure, against, seed, effort
        self._budget, self._adapting = Budget(limit), adapting
        self._guarded = GuardedProcedure(procedure, self._budget, seed, adapting)
        self._findings: dict[str, _Finding] = {}
        self._unreadable: dict[Choice, str] = {}
        self._unfinished: dict[str, str] = {}  # by check: how far it got in a list of designs

    def _check(self, name: str, remark: bool, one_design: bool) -> Check:
        """Create the check with this name."""
        if name == "fwer":
            precision = max(self._effort, 1.0) ** 0.5 * (_ONE_DESIGN_PRECISION if one_design else 1)
            return FwerCheck(self._guarded, self._seed, precision)
        other = GuardedProcedure(self._against, self._budget, self._seed) if self._against else None
        return InvariantCheck(name, self._guarded, other, self._effort, remark, one_design)

    def replay(self, counterexample: Counterexample) -> Report:
        """Run a counterexample's check on that counterexample alone, and report the outcome."""
        counterexample = replace(counterexample, design=for_simulation(counterexample.design))
        name, design = counterexample.check, counterexample.design
        reason = self._why_skipped(name, design)
        if outside := self._procedure.domain.excludes(design):
            reason = f"The design is outside the domain: {outside}."
        elif self._adapting and (unsuited := self._adapting.excludes(design)):
            raise InputError(unsuited)
        check = self._check(name, remark=False, one_design=True)
        if reason:
            outcome = Outcome(name, "skipped", reason)
        elif again := _attempt(name, design, lambda: check.replay(counterexample)):
            outcome = _outcome(again, False, self._adapting)
        else:
            passed = check.summary() if name == "fwer" else "The counterexample no longer fails."
            outcome = Outcome(name, "passed", passed)
        return Report(self._procedure.name, self._seed, (outcome,))

    def verify(self, names: Sequence[str], remarks: Sequence[str], given: Given | None) -> Report:
        """Run the named checks on the given designs, or on generated designs if there are none.

        The checks in `remarks` are reported, but cannot fail the procedure.
        """
        listed = given if isinstance(given, list) else []

        def why_not(name: str) -> str | None:
            if not listed:
                return self._why_skipped(name, None)
            reasons = [self._why_skipped(name, design) for design in listed]
            return reasons[0] if all(reasons) else None

        skipped = {name: why_not(name) for name in names}
        checks = {n: self._check(n, n in remarks, bool(listed)) for n in names if not skipped[n]}
        standalone, coverage = (
            [check for check in checks.values() if check.name != "dominates"],
            None,
        )
        standalone.sort(key=lambda check: check.name in remarks)
        if self._against and "dominates" in checks:  # on the designs that both procedures take
            parties = [self._procedure, self._against]
            until = _COMPARING if standalone else _SEARCHING
            coverage = self._search([checks["dominates"]], parties, given, until)
        if standalone:
            coverage = self._search(standalone, [self._procedure], given, _SEARCHING)

        def outcome(name: str) -> Outcome:
            if name in self._findings:
                return _outcome(self._findings[name], name in remarks, self._adapting)
            if name in self._unfinished and name not in remarks:
                return Outcome(name, "skipped", self._unfinished[name], out_of_time=True)
            if name in checks and checks[name].designs:
                return Outcome(name, "passed", checks[name].summary())
            if self._budget.cut and not skipped[name]:
                if name in remarks:
                    return Outcome(name, "skipped", "No time was left.")
                detail = "The time ran out before one design was done."
                return Outcome(name, "skipped", detail, out_of_time=True)
            reason = skipped[name] or "No design was found that suits the check and the domains."
            return Outcome(name, "skipped", reason)

        outcomes = tuple(map(outcome, names))
        return Report(self._procedure.name, self._seed, outcomes, coverage, self._budget.cut)

    def _why_skipped(self, name: str, design: Design | None) -> str | None:
        if self._adapting and name != "fwer":
            return _ONLY_AS_PLANNED
        return why_skipped(name, self._procedure, self._against, design)

    def _cases(self, covering: Covering) -> Iterator[Case]:
        """Yield a full covering for each whole unit of effort, and part of one for any fraction."""
        for _ in range(int(self._effort)):
            yield from covering.cases()
        yield from itertools.islice(
            covering.cases(), math.ceil(self._effort % 1 * covering.expected_size)
        )

    def _search(
        self, checks: list[Check], parties: list[Procedure], given: Given | None, until: float
    ) -> Coverage:
        """Put designs through the checks, and return a record of what was tried.

        The search stops when every check has a finding, when the designs run out, or when the
        fraction `until` of the time limit has passed.
        """
        covering, family = None, None
        raised: list[Exception] = []
        if given is None:
            designs = []
            covering, raised = _covering(parties, self._seed, self._budget, self._adapting)
        elif isinstance(given, list):
            designs = given
        else:
            size = math.ceil(_DRAWS * self._effort)
            family = Family(given, parties, size, self._seed, self._budget, self._adapting)
            now = self._budget.elapsed() / self._budget.seconds
            designs = family.draw(now + _DRAWING * (until - now))
        if covering:
            cases, total = self._cases(covering), math.ceil(self._effort * covering.expected_size)
        else:
            cases, total = (Case(design, {}) for design in designs), len(designs)
        fwer = next((check for check in checks if isinstance(check, FwerCheck)), None)
        done: list[Recipe] = []
        with self._budget.stage(until), progress("Checking designs", total) as advance:
            for case in cases:
                if covering and self._adapting and self._budget.is_past(_ADAPTED_DESIGNS * until):
                    break
                if not done:
                    self._guarded.measure_pace(case.design)
                if (self._budget.is_behind(len(done) / total) or self._guarded.slow) and fwer:
                    fwer.hurried = True
                done.append(self._examine(checks, case, covering).recipe)
                advance()
                if all(check.name in self._findings for check in checks):
                    break
            if fwer and fwer.name not in self._findings:
                self._climb(fwer, covering)
        if family:
            for check in checks:
                self._shrink_drawn(check, family)
        elif len(done) < len(designs):
            self._note_unfinished(checks, designs)
        if raised and not done and not self._budget.cut:
            raise InputError(f"The domain's predicate raised {raised[0]!r}.") from raised[0]
        pairs, missed = covering.pairs(done) if covering else (0, [])
        values = {
            name: tuple(_in_order([v for v in values if any(r[name] == v for r in done)]))
            for name, values in (covering.features.items() if covering else ())
        }
        if done and (family or len(designs) > 1):
            source = [f"{len(done)} of the {len(designs)} {'drawn' if family else 'given'}"]
            if family and family.outside:
                source.append(f"leaving out {len(family.outside)} outside the domain")
            values = {"designs": tuple(source), **values_among(designs[: len(done)])}
        rates = (fwer.highest(), fwer.unseen()) if fwer else (None, None)
        return Coverage(len(done), values, pairs, tuple(missed), self._unreadable, *rates)

    def _note_unfinished(self, checks: list[Check], designs: list[Design]) -> None:
        """Record the checks that got only part of the way through the designs that were listed."""
        for check in checks:
            wanted = sum(not self._why_skipped(check.name, design) for design in designs)
            if 0 < check.designs < wanted:
                detail = f"The time ran out after {check.designs} of the {wanted} designs given."
                self._unfinished[check.name] = detail

    def _shrink_drawn(self, check: Check, family: Family) -> None:
        """Replace any finding by one of the same kind on the simplest design of the strategy."""
        if (first := self._findings.get(check.name)) is None:
            return
        found = {first.counterexample.design: first}

        def still_fails(design: Design) -> bool:
            case, again = Case(design, {}), None
            if isinstance(check, FwerCheck) or check.applies_to(design):
                with contextlib.suppress(NoSuchDesign):
                    examine = partial(check.examine_like, case, first.counterexample)
                    again = _attempt(check.name, design, examine)
            if again and again.is_error == first.is_error:
                found[design] = again
            return design in found

        simplest = None
        with self._budget.stage(_SHRINKING):
            simplest = family.shrink(first.counterexample.design, still_fails)
        finding = found[simplest or next(reversed(found))]
        if finding is not first:
            self._keep(check, Case(finding.counterexample.design, {}), None, finding)

    def _examine(self, checks: list[Check], case: Case, covering: Covering | None) -> Case:
        """Put a case through every check that has no finding yet.

        Return the case that was finally used, which lacks any optional features that the procedure
        could not read.
        """
        for check in checks:
            if check.name in self._findings or not check.suits(case):
                continue
            if not covering and self._why_skipped(check.name, case.design):
                continue
            self._budget.left()
            try:
                finding = _attempt(check.name, case.design, partial(check.examine, case))
            except NoSuchDesign:
                continue
            if finding and finding.is_error and covering:
                case, finding = self._without_options(check, case, covering, finding)
            if finding:
                self._keep(check, case, covering, finding)
        return case

    def _without_options(
        self, check: Check, case: Case, covering: Covering, error: _Finding
    ) -> tuple[Case, _Finding | None]:
        """Retry a design on which the procedure raised, with optional features removed.

        Features such as futility are removed, fewest first, and those that the procedure cannot
        handle are recorded. Return the simpler case and its finding, if any. If no removal helps,
        return the original case and error.
        """
        options = [choice for choice in case.recipe.items() if choice in OPTIONAL]
        unreadable = [choice for choice in options if choice in self._unreadable]
        sizes = range(len(options) - len(unreadable) + 1)
        # Later features go first. Removing an earlier one may remove them too, and take the blame.
        others = [choice for choice in reversed(options) if choice not in unreadable]
        # The procedure's error message for each set of further features that was removed.
        raised: dict[frozenset[Choice], str] = {}
        for removed in itertools.chain(*(itertools.combinations(others, size) for size in sizes)):
            left_out = {name: PLAIN[name] for name, _ in (*unreadable, *removed)}
            recipe = covering.nearest(case.recipe, left_out) if left_out else None
            plainer = covering.case(recipe, case.variant) if recipe else None
            if plainer:
                try:
                    counterexample = check.examine(plainer)
                except (ProcedureError, NoSuchDesign) as again:
                    raised[frozenset(removed)] = str(again)
                    continue
                for choice in removed:  # record the error raised when only this feature was kept
                    self._unreadable[choice] = raised.get(
                        frozenset(removed) - {choice}, error.counterexample.observed
                    )
                return plainer, _Finding(counterexample) if counterexample else None
        return case, error

    def _climb(self, check: FwerCheck, covering: Covering | None) -> None:
        """Search near the scenarios with the highest FWER, and record any counterexample."""
        for case, examine in climbs(check, covering, self._effort, self._seed):
            finding = _attempt(check.name, case.design, examine)
            # A procedure may be unable to read an optional feature, which is not an error.
            if finding and (not finding.is_error or OPTIONAL.isdisjoint(case.recipe.items())):
                self._keep(check, case, covering, finding)
                return

    def _keep(self, check: Check, case: Case, covering: Covering | None, finding: _Finding) -> None:
        """Record a finding, and replace it by simpler ones of the same kind while there is time."""
        self._findings[check.name] = finding

        def still_fails(plainer: Case) -> bool:
            latest = self._findings[check.name].counterexample
            again = None
            with contextlib.suppress(NoSuchDesign):
                again = _attempt(
                    check.name, plainer.design, lambda: check.examine_like(plainer, latest)
                )
            if again is None or again.is_error != finding.is_error:
                return False
            self._findings[check.name] = again
            return True

        with self._budget.stage(_SHRINKING):
            if covering:
                shrink(case, covering, still_fails)
            if isinstance(check, InvariantCheck):
                for rounded in check.rounded(self._findings[check.name].counterexample):
                    self._findings[check.name] = _Finding(rounded)
            elif not finding.is_error:
                with contextlib.suppress(ProcedureError):  # the finding stands without it
                    find_worst(check, covering, self._seed)
        if isinstance(check, FwerCheck) and check.worst:
            plainest = self._findings[check.name].counterexample
            self._findings[check.name] = _Finding(replace(plainest, highest=check.worst))


def _in_order(values: list[Value]) -> list[Value]:
    """Sort numeric values, and leave named values in the order given."""
    return values if any(isinstance(value, str) for value in values) else sorted(values)


def _error_finding(name: str, design: Design, error: ProcedureError) -> _Finding:
    return _Finding(Counterexample(name, design, str(error), _MUST_ANSWER), is_error=True)


def _attempt(
    name: str, design: Design, examine: Callable[[], Counterexample | None]
) -> _Finding | None:
    """Call `examine`, and return its counterexample or the procedure's error as a finding."""
    try:
        counterexample = examine()
    except ProcedureError as error:
        return _error_finding(name, design, error)
    return _Finding(counterexample) if counterexample else None


def _outcome(finding: _Finding, remark: bool, adapting: Adapting | None) -> Outcome:
    """Return the outcome of a check that found a counterexample: a remark, error or failure."""
    example = finding.counterexample
    if remark:
        detail = f"No fault in itself, but on one design {example.observed}."
        return Outcome(example.check, "remark", detail, example)
    if finding.is_error:
        example = replace(example, **adapting.facts()) if adapting else example
        return Outcome(example.check, "error", "The procedure gave no usable answer.", example)
    return Outcome(example.check, "failed", "Counterexample:", example)
