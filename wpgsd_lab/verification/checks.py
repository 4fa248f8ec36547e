"""The table of named checks, and the class that runs a check of single trials on a design."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.generators.covering import Case
from wpgsd_lab.generators.features import work
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.procedures.domain import size_range
from wpgsd_lab.procedures.procedure import Procedure
from wpgsd_lab.verification import invariants
from wpgsd_lab.verification.findings import Counterexample
from wpgsd_lab.verification.guarded_procedure import GuardedProcedure, ProcedureError
from wpgsd_lab.verification.invariants import Probe, Violation, known_to_be_well_ordered

_SIZES = ("hypotheses", "analyses")
# The batches of trials, for each unit of effort, on a design that the user gives.
_BATCHES = 10
# A generated design with more test statistics than this skips the slowest parts of a check.
_SMALL = 6
# A remark cannot fail a procedure, so it gets little time: this many designs for each unit of
# effort, none of which costs more than this on the scale of `work`.
_REMARK_DESIGNS, _REMARK_WORK = 30, 1.5


class NoSuchDesign(InputError):
    """A check needs a variation on a design that no trial could have."""


class _Invariant(NamedTuple):
    """A check on single trials: the function that finds violations, and when it is run.

    `by_default` is the check's role if the user names no checks. `needs` lists what the procedure
    or the design must have for the check to apply.
    """

    find: Callable[[Probe], Iterator[Violation]]
    by_default: Literal["decides", "remarks", "not run"]
    needs: tuple[str, ...] = ()


INVARIANTS = {
    "monotone_in_p": _Invariant(invariants.monotone_in_p, "remarks"),
    "monotone_over_analyses": _Invariant(
        invariants.monotone_over_analyses, "decides", ("analyses",)
    ),
    "monotone_in_alpha": _Invariant(invariants.monotone_in_alpha, "remarks", ("well ordered",)),
    "no_later_data": _Invariant(invariants.no_later_data, "decides", ("analyses",)),
    "relabelling": _Invariant(invariants.relabelling, "remarks", ("hypotheses", "unordered")),
    "bounds_agree": _Invariant(invariants.bounds_agree, "decides", ("bounds",)),
    "well_ordered": _Invariant(invariants.well_ordered, "remarks", ("bounds", "well ordered")),
    "no_later_counts": _Invariant(invariants.no_later_counts, "not run", ("analyses", "counts")),
    "consonance": _Invariant(
        invariants.consonance, "not run", ("hypotheses", "local", "well ordered")
    ),
    "shortcut": _Invariant(
        invariants.shortcut, "not run", ("hypotheses", "bounds", "well ordered")
    ),
    "dominates": _Invariant(invariants.dominates, "not run", ("other",)),
}
CHECKS = ("fwer", *INVARIANTS)
DEFAULT_CHECKS = ("fwer", *(n for n, check in INVARIANTS.items() if check.by_default != "not run"))
REMARKS = tuple(name for name, check in INVARIANTS.items() if check.by_default == "remarks")


def why_skipped(
    name: str, procedure: Procedure, against: Procedure | None, design: Design | None
) -> str | None:
    """Return the reason why a check does not apply, or None if the check applies."""
    needs = INVARIANTS[name].needs if name in INVARIANTS else ()
    for size in _SIZES:
        most: float
        if design:
            most = len(getattr(design, size))
        else:
            _, most = size_range(getattr(procedure.domain, size))
        if size in needs and most < 2:
            return f"It needs designs with several {size}."
    lacking = {
        "bounds": (not procedure.boundaries, "The procedure declares no bounds."),
        "local": (
            not (procedure.boundaries or procedure.local_decisions),
            "The procedure declares no bounds or local tests.",
        ),
        "other": (not against, "No procedure was given to dominate."),
        "counts": (design and not design.counts, "The design has a matrix in place of counts."),
        "unordered": (procedure.domain.ordered, "The domain's hypotheses are ordered."),
    }
    return next((why for need, (lacks, why) in lacking.items() if lacks and need in needs), None)


class InvariantCheck:
    """One run of a check on single trials, which counts the designs and trials tried.

    If `remark` is True, the check cannot fail the procedure and tries only a few small designs.
    """

    def __init__(
        self,
        name: str,
        guarded: GuardedProcedure,
        other: GuardedProcedure | None,
        effort: float,
        remark: bool,
        one_design: bool,
    ) -> None:
        self.name, self._invariant = name, INVARIANTS[name]
        self._guarded, self._other = guarded, other
        self._effort, self._remark, self._one_design = effort, remark, one_design
        self.designs = self._trials = 0

    def suits(self, case: Case) -> bool:
        """Return True if the check should be run on this case."""
        if self._one_design:
            return True
        enough = self.designs >= (1 if self._guarded.budget.cut else _REMARK_DESIGNS * self._effort)
        spared = self._remark and (enough or work(case.recipe) > _REMARK_WORK)
        return not spared and self.applies_to(case.design)

    def applies_to(self, design: Design) -> bool:
        """Return True if the check means something on a design that the user did not pick."""
        needs = self._invariant.needs
        return not (
            any(len(getattr(design, size)) < 2 for size in _SIZES if size in needs)
            or ("counts" in needs and not design.counts)
            # Such claims are known to fail where the design's own bounds can fall as alpha rises.
            or ("well ordered" in needs and not known_to_be_well_ordered(design))
        )

    def examine(self, case: Case) -> Counterexample | None:
        """Try batches of trials on a design, and return the first counterexample, if any."""
        once = not self._one_design or self.name == "well_ordered"
        counterexample = None
        for batch in range(1 if once else math.ceil(_BATCHES * self._effort)):
            p = self._guarded.probing_trials(case.design, batch)
            self._trials += len(p)
            if counterexample := self._on(case.design, p):
                break
        self.designs += 1
        return counterexample

    def examine_like(self, case: Case, original: Counterexample) -> Counterexample | None:
        """Try one batch of trials on a simplified design, while a counterexample is shrunk."""
        return self._on(case.design, self._guarded.probing_trials(case.design, 0))

    def replay(self, original: Counterexample) -> Counterexample | None:
        """Try a counterexample's p-values again, or new trials if it has no p-values."""
        if not original.p:
            return self.examine_like(Case(original.design, {}), original)
        return self._on(
            original.design, np.array([[original.p[h] for h in original.design.hypotheses]])
        )

    def _on(self, design: Design, p: Floats) -> Counterexample | None:
        """Return the first violation among the trials `p` as a counterexample, or None."""
        small = design.tested.sum() <= _SMALL
        analysed = 2 if self._one_design else int(small)
        derived = None if small or self._one_design else 1
        probe = Probe(self._guarded, design, p, self._other, analysed, derived)
        try:
            violation = next(self._invariant.find(probe), None)
        except InputError as error:  # from a derived design; the procedure raises ProcedureError
            raise NoSuchDesign(str(error)) from error
        if violation is None:
            return None
        counterexample = Counterexample(self.name, design, violation.observed, violation.required)
        if violation.trial is None:
            return counterexample
        return replace(
            counterexample, p=dict(zip(design.hypotheses, p[violation.trial].tolist(), strict=True))
        )

    def rounded(self, original: Counterexample) -> Iterator[Counterexample]:
        """Yield simpler counterexamples, rounding each p-value as long as the check fails."""
        if original.p is None:
            return
        p = np.array([list(original.p.values())])
        for i, k in np.argwhere(original.design.tested & (p[0] < 1)):
            for value in dict.fromkeys(_roundings(p[0, i, k])):
                trial = p.copy()
                trial[0, i, k] = value
                with contextlib.suppress(ProcedureError):
                    if still := self._on(original.design, trial):
                        p = trial
                        yield still
                        break

    def summary(self) -> str:
        tried = "up to 7 levels" if self.name == "well_ordered" else f"{self._trials:,} trials"
        return f"Tried {tried} on {self.designs} design(s)."


def _roundings(value: float) -> Iterator[float]:
    """Yield readable replacements for a p-value: 0.5, then roundings to 1 to 6 digits."""
    yield 0.5
    if value == 0:
        return
    for digits in range(1, 7):
        unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
        for rounding in (round, math.floor, math.ceil):
            yield float(f"{rounding(value / unit) * unit:.{digits}g}")
