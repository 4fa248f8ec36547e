"""The results of a verification: counterexamples, error rates, coverage and the report.

The result classes come first, from the smallest to the `Report` that holds them. The functions at
the end build their tables.
"""

import html
import itertools
import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.possible_drifts import PossibleDrifts
from wpgsd_lab.design.schema import walk
from wpgsd_lab.errors import unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.generators.features import Choice, Value
from wpgsd_lab.inference.adaptation import Rule
from wpgsd_lab.text_table import TextTable
from wpgsd_lab.verification.completions import Completions, assumed_law, by_pair

Status = Literal["passed", "failed", "remark", "skipped", "error"]

# Printed reports are wrapped at this many characters, and list only a few of the missed pairs.
_WIDTH = 96
_MOST_PAIRS_LISTED = 6
_LONG_FACTS = ("correlation between blocks", "caution", "highest FWER found", "adaptation")


def _printed_keys(design: Design) -> dict[str, Any]:
    """Return the design's keys as they are printed in a counterexample.

    A negative shared count encodes a negative correlation and would puzzle a reader, so the
    correlations are then printed in place of the shared counts.
    """
    keys = design.to_dict()
    if "trial" in keys:
        keys.pop("counts", None)
    printed = {}
    for key, value in keys.items():
        printed[key] = walk(lambda item: repr(item) if callable(item) else item, value)
        if key not in ("counts", "observed_counts") or design.symbols:
            continue
        shared = {label: row for label, row in value.items() if " & " in label}
        counts = itertools.chain(*shared.values())
        if any(numbers.is_negative(numbers.exact(count, "A count")) for count in counts):
            printed[key] = {label: row for label, row in value.items() if label not in shared}
            printed["correlation, by analysis"] = _correlations(design)
    return printed


def _correlations(design: Design) -> dict[str, list[float]]:
    """Return the known correlation of each pair of hypotheses at each analysis, to three places."""
    corr = design.correlation.to_numpy()
    by_pair: dict[str, list[float]] = {}
    for (a, (first, k)), (b, (second, h)) in itertools.combinations(
        enumerate(design.correlation.statistics), 2
    ):
        if k == h and not math.isnan(corr[a, b]):
            by_pair.setdefault(f"{first} & {second}", []).append(round(float(corr[a, b]), 3))
    return by_pair


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ")


def _describe(facts: Mapping[str, object], design: Design) -> str:
    """Return a line for each fact that is not None, followed by the design's keys."""
    lines = [f"{name}: {value}" for name, value in facts.items() if value is not None]
    lines = [_wrapped(line) if line.startswith(_LONG_FACTS) else line for line in lines]
    keys = [f"  {key} = {value}" for key, value in _printed_keys(design).items()]
    return "\n".join([*lines, "design:", *keys])


def _open_correlation(found: "Counterexample | ErrorRate") -> str | None:
    """Return the correlation between blocks in words: one number, or one for each open pair."""
    if found.between is not None or found.correlation is None:
        return None if found.between is None else f"{found.between:.4g}"
    law, names = assumed_law(found.design, after=found.after), found.design.hypotheses
    pairs = by_pair(law, np.array(found.correlation)).round(3) + 0.0
    listed = [f"{names[i]} & {names[j]} {pairs[i, j]:g}" for i, j in Completions(law).open_pairs()]
    when = ", at the last analysis of each pair" if len(law.design.analyses) > 1 else ""
    return ", ".join(listed) + when


def _scenario_facts(found: "Counterexample | ErrorRate") -> dict[str, object]:
    """Return the lines that give the true state of the trial, and any doubt about it."""
    if not found.drift:
        return {"adaptation": found.adaptation}
    drift = [found.drift.get(name, 0.0) for name in found.design.hypotheses]
    return {
        "drift": {name: float(f"{value:.4g}") for name, value in found.drift.items()},
        "correlation between blocks": _open_correlation(found),
        "caution": PossibleDrifts.of(found.design).contradiction(drift),
        "adaptation": found.adaptation,
    }


@dataclass(frozen=True, repr=False)
class ErrorRate:
    """The FWER in one scenario, as the search estimated it.

    Attributes
    ----------
    fwer, limit : float
        The estimate, and its approximate upper 99% confidence limit. Beside a counterexample they
        come from fresh trials. After a pass they are the highest of many, and so biased upwards.
    design : Design
        Where it was found.
    drift, between, correlation
        The true state of the trial, as in a `Counterexample`.
    adaptation, rule, after
        How the trial was adapted, as in a `Counterexample`.
    """

    fwer: float
    limit: float
    design: Design
    drift: dict[str, float]
    between: float | None
    correlation: list[list[float]] | None = None
    adaptation: str | None = None
    rule: Rule | None = None
    after: int | None = None

    def _place(self) -> str:
        """Return the scenario in one line."""
        place = f"drift {', '.join(f'{drift:.4g}' for drift in self.drift.values())}"
        between = _open_correlation(self)
        return f"{place}, correlation between blocks {between}" if between else place

    def _design_in_brief(self) -> str:
        count, analyses = self.design.tested.shape
        return f"hypotheses {count}, analyses {analyses}, {self.design.method}"

    def __repr__(self) -> str:
        figure = f"{self.fwer:.4g}, upper limit {self.limit:.4g}"
        return _describe({"FWER": figure, **_scenario_facts(self)}, self.design)


@dataclass(frozen=True, repr=False)
class Counterexample:
    """A design on which a check fails. `save_counterexample` and `replay` take it.

    Attributes
    ----------
    check : str
        The check's name.
    design : Design
        The simplest design found on which it fails.
    observed, required : str
        What the procedure did, and what it should have done.
    p : dict or None
        The nominal p-values by hypothesis, where the failure is on one trial.
    drift : dict or None
        E[Z] at each hypothesis's last analysis, where the failure is of the error rate.
    between : float or None
        The true correlation between blocks, where one number serves for every pair.
    correlation : list of lists or None
        The whole true correlation, where the design leaves some of it open. The statistics go as
        in ``design.correlation``. `replay` uses it if `between` is None.
    highest : ErrorRate or None
        The highest FWER that the search went on to find, relative to alpha, with its design and
        scenario. It is estimated on fresh trials, and is not saved to a file.
    adaptation : str or None
        How the trial was adapted, in words, if it was.
    rule : callable or None
        The rule that adapted it, as `power` takes it for `adapt`. A file holds the verifier's own
        rule, but not a user's.
    after : int or None
        The analysis after which it was adapted. `correlation` then also covers the statistics that
        the rule saw there without a test.

    See Also
    --------
    verify, replay, save_counterexample

    Examples
    --------
    >>> report = wl.verify(lambda design, p: wl.reject(design, p / 2), ["fwer"])
    >>> report.counterexamples[0].drift
    {'H1': 0.0}
    """

    check: str
    design: Design
    observed: str
    required: str
    p: dict[str, list[float]] | None = None
    drift: dict[str, float] | None = None
    between: float | None = None
    correlation: list[list[float]] | None = None
    highest: ErrorRate | None = field(default=None, compare=False)
    adaptation: str | None = None
    rule: Rule | None = None
    after: int | None = None

    def _highest_in_words(self) -> str | None:
        if not (rate := self.highest):
            return None
        where = "on this design"
        if rate.design is not self.design:
            where = f"on another design ({rate._design_in_brief()}; see .highest)"
        return (
            f"{rate.fwer:.4g} on fresh trials, or {rate.fwer / rate.design.alpha:.3f} times alpha "
            f"= {rate.design.alpha}, {where}, at {rate._place()}"
        )

    def __repr__(self) -> str:
        facts = {
            "observed": self.observed,
            "required": self.required,
            "p": self.p,
            **_scenario_facts(self),
            "highest FWER found": self._highest_in_words(),
        }
        return _describe(facts, self.design)


@dataclass(frozen=True, repr=False)
class Coverage:
    """What a verification tried. It prints as a short table.

    Attributes
    ----------
    designs : int
        The number of designs that were tried.
    values : dict
        The values tried of each feature of a design. Empty if a design was given.
    pairs : int
        The number of pairs of values, of two features, that the domain allows.
    missed : tuple
        The pairs not reached, each as ((feature, value), (feature, value)).
    unreadable : dict
        What the procedure raised, by (feature, value), where it could not read one way to write
        a design down. It was tried without that value, whose pairs are among those missed.
    highest : ErrorRate or None
        The scenario with the highest upper limit of the FWER, relative to alpha. If the check
        failed, it is the counterexample's `highest`.
    unseen : float or None
        The relative excess over alpha that is not ruled out in the typical scenario: the median
        over the scenarios with an FWER above 0.9 alpha.
    """

    designs: int
    values: dict[str, tuple[Value, ...]]
    pairs: int
    missed: tuple[tuple[Choice, Choice], ...]
    unreadable: dict[Choice, str]
    highest: ErrorRate | None
    unseen: float | None

    def rows(self) -> list[tuple[str, str]]:
        """Return the table.

        Returns
        -------
        list of (str, str)
            Each row's heading and text.
        """
        rows = [(name, ", ".join(map(str, values))) for name, values in self.values.items()]
        if self.pairs:
            reached = f"{self.pairs - len(self.missed):,} of {self.pairs:,}"
            rows.append(("pairs of values", f"{reached}, on {self.designs} designs"))
        if self.missed:
            listed = [f"{a} {x} with {b} {y}" for (a, x), (b, y) in self.missed]
            more = ["..."] if len(listed) > _MOST_PAIRS_LISTED else []
            rows.append(("not reached", "; ".join(listed[:_MOST_PAIRS_LISTED] + more)))
        for (feature, value), error in self.unreadable.items():
            rows.append(("not covered", f"{feature} {value}, where the procedure raised {error}"))
        if rate := self.highest:
            place = f"{rate._design_in_brief()}, {rate._place()}"
            figure = f"{rate.fwer:.4g} at alpha = {rate.design.alpha}, upper limit {rate.limit:.4g}"
            rows.append(("highest FWER", f"{figure} ({place})"))
        return rows

    def __repr__(self) -> str:
        rows = _coverage_table(self).rows
        width = max((len(heading) for heading, _ in rows), default=0) + 2
        return "\n".join(
            textwrap.fill(heading.ljust(width) + text, _WIDTH, subsequent_indent=" " * width)
            for heading, text in rows
        )

    def _repr_html_(self) -> str:
        return _html_table((name, html.escape(text)) for name, text in _coverage_table(self).rows)


@dataclass(frozen=True, repr=False)
class Outcome:
    """The outcome of one check.

    Attributes
    ----------
    check : str
        The check's name.
    status : str
        "passed", "failed", "skipped" (it does not apply), "error" (the procedure broke), or
        "remark" (a property that a valid procedure may lack, and that was not asked for by name).
    detail : str
        What was tried, or why the check was skipped.
    counterexample : Counterexample or None
        For a failure, an error or a remark.
    out_of_time : bool
        Whether the check could have failed the procedure, but was skipped for lack of time.
    """

    check: str
    status: Status
    detail: str
    counterexample: Counterexample | None = None
    out_of_time: bool = False

    def __repr__(self) -> str:
        head = _wrapped(f"{self.check}: {self.status.upper()}. {self.detail}")
        if self.counterexample is None or self.status == "remark":
            return head
        return f"{head}\n{textwrap.indent(repr(self.counterexample), '  ')}"


@dataclass(frozen=True, repr=False)
class Report:
    """The outcomes of a verification. ``report["fwer"]`` is that of one check.

    Attributes
    ----------
    procedure : str
        The procedure's name.
    seed : int
        Repeats the search, unless it was cut.
    outcomes : tuple of Outcome
        One for each check.
    coverage : Coverage or None
        What the search tried; None for a replay.
    cut : bool
        Whether the time limit made the search smaller.

    See Also
    --------
    verify
    """

    procedure: str
    seed: int
    outcomes: tuple[Outcome, ...]
    coverage: Coverage | None = None
    cut: bool = False

    @property
    def passed(self) -> bool:
        """Whether some check passed, and none failed, met an error or was left without time."""
        if any(outcome.out_of_time for outcome in self.outcomes):
            return False
        return {outcome.status for outcome in self.outcomes} - {"skipped", "remark"} == {"passed"}

    @property
    def counterexamples(self) -> tuple[Counterexample, ...]:
        """The counterexamples of the checks that failed or met an error."""
        return tuple(
            o.counterexample for o in self.outcomes if o.counterexample and o.status != "remark"
        )

    @property
    def remarks(self) -> tuple[Counterexample, ...]:
        """The counterexamples to properties that a valid procedure may lack."""
        return tuple(
            o.counterexample for o in self.outcomes if o.counterexample and o.status == "remark"
        )

    def __bool__(self) -> bool:
        return self.passed

    def __getitem__(self, check: str) -> Outcome:
        for outcome in self.outcomes:
            if outcome.check == check:
                return outcome
        raise unknown("check", check, [outcome.check for outcome in self.outcomes], "the report")

    @property
    def _title(self) -> str:
        return f"Verification of {self.procedure}, seed {self.seed}"

    @property
    def _verdict(self) -> list[str]:
        """The closing lines of the printed report."""
        lines = []
        if self.cut:
            lines.append("The time limit cut the search short. Raise time_limit for all of it.")
        if self.counterexamples:
            return [*lines, "FAILED."]
        if not self.passed:
            return [*lines, "Too little was checked." if self.cut else "Nothing was checked."]
        what = "No counterexample to validity" if self.remarks else "No counterexample"
        return [*lines, f"{what} was found. That is evidence, and no guarantee."]

    def __repr__(self) -> str:
        lines = [self._title, *map(repr, self.outcomes)]
        if self.passed and self.coverage and self.coverage.rows():
            lines += ["Covered:", textwrap.indent(repr(self.coverage), "  ")]
        return "\n".join([*lines, *self._verdict])

    def _repr_html_(self) -> str:
        rows = []
        for (check, status, detail), outcome in zip(
            _outcome_table(self).rows, self.outcomes, strict=True
        ):
            cell = f"<strong>{status}</strong> {html.escape(detail)}"
            if outcome.counterexample:
                cell += f"<pre>{html.escape(repr(outcome.counterexample))}</pre>"
            rows.append((check, cell))
        parts = [
            f"<p><strong>{html.escape(self._title)}</strong></p>",
            f"<p>{' '.join(self._verdict)}</p>",
            _html_table(rows),
        ]
        if self.passed and self.coverage and self.coverage.rows():
            table = self.coverage._repr_html_()
            parts.append(f"<details><summary>Covered</summary>{table}</details>")
        return f"<div>{''.join(parts)}</div>"


def _coverage_table(coverage: Coverage) -> TextTable:
    return TextTable("What the verification covered", ["about", "tried"], coverage.rows(), 2)


def _outcome_table(report: Report) -> TextTable:
    verdict = "passed" if report.passed else "not passed"
    return TextTable(
        f"{report._title}: {verdict}",
        ["check", "outcome", "detail"],
        [[outcome.check, outcome.status, outcome.detail] for outcome in report.outcomes],
        3,
        ["The time limit cut the search short."] if report.cut else [],
    )


def verification_tables(result: Report | Coverage) -> list[TextTable]:
    """Return the tables of a report (its outcomes, then its coverage), or of a coverage alone."""
    if isinstance(result, Coverage):
        return [_coverage_table(result)]
    tables = [_outcome_table(result)]
    if result.coverage and result.coverage.rows():
        tables.append(_coverage_table(result.coverage))
    return tables


def _html_table(rows: Iterable[tuple[str, str]]) -> str:
    """Return an HTML table of (heading, cell) rows. The caller must have escaped the cells."""
    style = 'style="text-align: left; vertical-align: top"'
    lines = [
        f"<tr><th {style}>{html.escape(heading)}</th><td {style}>{cell}</td></tr>"
        for heading, cell in rows
    ]
    return f"<table>{''.join(lines)}</table>"
