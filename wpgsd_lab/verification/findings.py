"""What a verification reports: counterexamples, and each check's outcome."""

import textwrap
from dataclasses import dataclass
from typing import Literal

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.schema import walk
from wpgsd_lab.errors import unknown


@dataclass(frozen=True, repr=False)
class Counterexample:
    """A design on which a check fails. `save_counterexample` and `replay` take it.

    Attributes
    ----------
    check
        The check's name.
    observed, required
        What the procedure did, and what it should have done.
    p
        The nominal p-values by hypothesis, where the failure is on one trial.
    drift
        E[Z] at each hypothesis's last analysis, where the failure is of the error rate.
    between
        The true correlation between blocks, where there are several.
    """

    check: str
    design: Design
    observed: str
    required: str
    p: dict[str, list[float]] | None = None
    drift: dict[str, float] | None = None
    between: float | None = None

    def __repr__(self) -> str:
        facts = {
            "observed": self.observed,
            "required": self.required,
            "p": self.p,
            "drift": self.drift,
            "correlation between blocks": self.between,
        }
        keys = walk(lambda value: repr(value) if callable(value) else value, self.design.to_dict())
        return "\n".join(
            [
                *(f"{name}: {value}" for name, value in facts.items() if value is not None),
                "design:",
                *(f"  {key} = {value}" for key, value in keys.items()),
            ]
        )


@dataclass(frozen=True, repr=False)
class Outcome:
    """The outcome of one check.

    Attributes
    ----------
    status
        "passed", "failed", "skipped" (it does not apply) or "error" (the procedure broke).
    detail
        What was tried, or why the check was skipped.
    """

    check: str
    status: Literal["passed", "failed", "skipped", "error"]
    detail: str
    counterexample: Counterexample | None = None

    def __repr__(self) -> str:
        head = textwrap.fill(
            f"{self.check}: {self.status.upper()}. {self.detail}", 96, subsequent_indent="  "
        )
        return (
            head
            if self.counterexample is None
            else f"{head}\n{textwrap.indent(repr(self.counterexample), '  ')}"
        )


@dataclass(frozen=True, repr=False)
class Report:
    """The outcomes of a verification. ``report["fwer"]`` is that of one check."""

    procedure: str
    seed: int
    outcomes: tuple[Outcome, ...]

    @property
    def passed(self) -> bool:
        """Whether some check ran, and none found a counterexample or an error."""
        return {outcome.status for outcome in self.outcomes} - {"skipped"} == {"passed"}

    @property
    def counterexamples(self) -> tuple[Counterexample, ...]:
        return tuple(o.counterexample for o in self.outcomes if o.counterexample)

    def __bool__(self) -> bool:
        return self.passed

    def __getitem__(self, check: str) -> Outcome:
        for outcome in self.outcomes:
            if outcome.check == check:
                return outcome
        raise unknown("check", check, [outcome.check for outcome in self.outcomes], "the report")

    def __repr__(self) -> str:
        if self.passed:
            verdict = "No counterexample was found. That is evidence, and no guarantee."
        else:
            verdict = "FAILED." if self.counterexamples else "Nothing was checked."
        return "\n".join(
            [
                f"Verification of {self.procedure}, seed {self.seed}",
                *map(repr, self.outcomes),
                verdict,
            ]
        )
