"""Sentences and tables that describe a design, for a notebook and for the report.

Nothing here solves for bounds, so the design may hold symbols. `Design` calls `design_html` to
display itself. The functions therefore take a `DesignView`, which every `Design` satisfies, and
this module does not import `design.py`.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Protocol

import numpy as np
import sympy

from wpgsd_lab.design.adaptation_in_words import (
    adaptations,
    dropped_after,
    graph_in_force,
    interim_of,
    versions,
)
from wpgsd_lab.design.adapted_from import AdaptedFrom
from wpgsd_lab.design.counts import CountLists, pair_label
from wpgsd_lab.design.information import shares_plain_events
from wpgsd_lab.design.observations import Observations
from wpgsd_lab.design.plan import AnyGraph, Plan
from wpgsd_lab.design.plan_in_words import (
    effects_in_words,
    futility_in_words,
    observed_in_words,
    planned_names,
    spending_in_words,
    time_rule_in_words,
)
from wpgsd_lab.design.spending import Spending, follows_stated_levels, is_classical
from wpgsd_lab.design.survival.model import SurvivalModel
from wpgsd_lab.design.survival.model_in_words import allocation_in_words, model_in_words
from wpgsd_lab.design.timing import TimeRule
from wpgsd_lab.design.trial import Comparison, Trial
from wpgsd_lab.design.trial_state import TrialState
from wpgsd_lab.design.wording import at_analyses, listed
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.printing import Printable
from wpgsd_lab.numeric.arrays import Bools
from wpgsd_lab.text_table import MISSING, Numeral, TextTable

SMALL_COUNT = 10  # below this a count is probably a fraction of the information
_MAY_BE_LOGRANK = ("hazard_ratio", "drift")  # the scales that do not rule out a time to an event


class DesignView(Protocol):
    """The attributes of a `Design` that this module reads. `Design` documents them."""

    @property
    def plan(self) -> Plan: ...
    @property
    def observed(self) -> Observations: ...
    @property
    def state(self) -> TrialState: ...
    @property
    def adapted_from(self) -> AdaptedFrom | None: ...
    @property
    def alpha(self) -> float: ...
    @property
    def graph(self) -> AnyGraph: ...
    @property
    def hypotheses(self) -> tuple[str, ...]: ...
    @property
    def analyses(self) -> tuple[str, ...]: ...
    @property
    def analyses_held(self) -> int: ...
    @property
    def blocks(self) -> tuple[tuple[str, ...], ...]: ...
    @property
    def tested(self) -> Bools: ...
    @property
    def stopped(self) -> Bools: ...
    @property
    def spending(self) -> tuple[Spending, ...]: ...
    @property
    def trial(self) -> Trial | None: ...
    @property
    def survival(self) -> SurvivalModel | None: ...
    @property
    def allocation(self) -> Mapping[str, sympy.Expr] | None: ...
    @property
    def counts(self) -> CountLists: ...
    @property
    def symbols(self) -> tuple[str, ...]: ...


def exact_table(title: str, printable: Printable) -> TextTable:
    """Return the table of an exact object, such as a graph, with its entries in exact form."""
    corner, columns, rows = printable._table()
    cells = [
        [name, *(MISSING if value is None else Numeral(str(value), value) for value in values)]
        for name, values in rows
    ]
    return TextTable(title, [corner, *columns], cells)


def count_text(count: sympy.Expr | float) -> Numeral:
    """Format a count. Expected counts and counts adjusted for the allocation need not be whole."""
    if isinstance(count, sympy.Expr) and not count.is_number:
        return Numeral(str(count), count)
    value = float(count)
    if abs(value) < SMALL_COUNT:
        return Numeral(f"{value:.4g}", value)
    return Numeral(f"{value:.1f}".removesuffix(".0"), value)


def _counted(number: int, singular: str, plural: str) -> str:
    return f"{number} {singular if number == 1 else plural}"


def summary(design: DesignView) -> str:
    """Return sentences that state the method, the error rate and the look-back rule."""
    looks_back = dict(zip(design.hypotheses, design.plan.look_back, strict=True))
    if all(looks_back.values()):
        rule = "An intersection rejected at one analysis stays rejected (look-back)."
    elif any(looks_back.values()):
        rule = (
            f"An earlier crossing by {listed((h for h in looks_back if looks_back[h]), 'or')} "
            "still counts at later analyses (look-back). One by "
            f"{listed((h for h in looks_back if not looks_back[h]), 'or')} counts later only if it "
            "led to the rejection of a hypothesis."
        )
    else:
        rule = (
            "An earlier crossing counts later only if it led to the rejection of a hypothesis "
            "(no look-back)."
        )
    return (
        f"{design.plan.method.title}. The one-sided family-wise error rate is controlled at "
        f"{design.alpha}, over {_counted(len(design.hypotheses), 'hypothesis', 'hypotheses')} and "
        f"{_counted(len(design.analyses), 'analysis', 'analyses')}. {rule}"
    )


def cautions_of(design: DesignView) -> list[str]:
    """Return the warnings about the design's counts and about the data that were counted."""
    counted = design.observed.counted
    return [*design.state.cautions, *(counted.cautions if counted else ())]


def _comparisons_of(design: DesignView) -> dict[str, Comparison]:
    """Return each hypothesis's comparison, from the design's trial or else the counted data."""
    if design.trial:
        return dict(design.trial.comparisons)
    return dict(design.observed.counted.comparisons) if design.observed.counted else {}


def _share_some_arms(design: DesignView) -> bool:
    """Return True if two comparisons have an arm in common but are not the same contrast."""
    arms = [c.arms for c in _comparisons_of(design).values() if c.arms]
    return any(one.overlaps_partly(other) for one in arms for other in arms)


def allocation_sentence(design: DesignView) -> str | None:
    """State the allocation used, or that equal allocation is assumed; None if it is irrelevant."""
    if design.trial and design.trial.allocation_by_stratum:
        return allocation_in_words(design.trial.allocation_by_stratum)
    if design.allocation:
        sizes = ":".join(count_text(size) for size in design.allocation.values())
        which = "planned allocation" if design.adapted_from else "allocation used"
        used = f"The {which} is {':'.join(design.allocation)} = {sizes}."
        stated = design.plan.information.stated.effects
        ratios = [
            ratio
            for i, ratio in enumerate(design.state.ratios)
            if ratio is not None and (i not in stated or stated[i].scale in _MAY_BE_LOGRANK)
        ]
        more_treated = any(numbers.is_negative(1 - ratio) for ratio in ratios)
        if design.survival or not more_treated:  # a survival design warns by itself
            return used
        return (
            f"{used} With more patients on treatment than on control, a logrank test errs more "
            "often than its level says: about 0.029 for 0.025, at 2:1 with 60 events."
        )
    if not design.plan.method.parametric or not design.counts:
        return None
    if _share_some_arms(design):
        return (
            "No allocation is stated, so equal allocation is assumed. Comparisons share an arm, "
            "and if the arms are unequal, the correlation and the bounds are wrong."
        )
    sharing = any(i != j and any(row) for (i, j), row in design.counts.items())
    if sharing and not _comparisons_of(design):
        return (
            "The design names no arms. If any shared counts are the events of a common control "
            "arm, equal allocation is assumed."
        )
    return None


def _analyses(design: DesignView, positions: Sequence[int] | np.ndarray) -> str:
    """Return a phrase such as "analyses IA1, IA2" for the analyses at these positions."""
    names = [design.analyses[k] for k in positions]
    return f"{'analysis' if len(names) == 1 else 'analyses'} {', '.join(names)}"


def departures(design: DesignView) -> Iterator[str]:
    """Yield a sentence for each stopped hypothesis, and for unplanned and void analyses."""
    for i, name in enumerate(design.hypotheses):
        if design.stopped[i].any() and name not in dropped_after(design):
            last = _analyses(design, [design.observed.stopped_after[i] - 1])
            yield f"{name} was stopped after {last}. It has no later p-values, and no bound moves."
    extra = [k for k in range(len(design.analyses)) if k not in design.state.planned_positions]
    if extra:
        yield f"The plan did not have {_analyses(design, extra)}, which is an unplanned look."
    for name, void in zip(design.hypotheses, design.state.void, strict=True):
        if void.any():
            yield (
                f"For {name}, an earlier analysis has overtaken "
                f"{_analyses(design, np.flatnonzero(void))}, which is void: it has no new data, "
                "and spends no alpha."
            )


def observations(design: DesignView) -> Iterator[str]:
    """Yield sentences on the observed dates, and on the observed rates and deviations."""
    if design.observed.dates:
        dates = zip(design.analyses, design.observed.dates, strict=False)
        yield f"The time since enrolment began was {at_analyses(dict(dates))}."
    for i, observed in design.observed.effects.items():
        yield observed_in_words(design.hypotheses[i], observed, design.analyses)


def status(design: DesignView, i: int, k: int) -> str | None:
    """Return why hypothesis i has no test at analysis k, or None if it is tested there."""
    if not design.tested[i, k]:
        return "not tested"
    if design.stopped[i, k]:
        return "dropped" if design.hypotheses[i] in dropped_after(design) else "stopped"
    return "void" if design.state.void[i, k] else None


def _population_notes(trial: Trial) -> list[str]:
    """Return sentences that say which populations are nested, disjoint or unions of strata."""
    populations = trial.populations
    return [
        *(
            f"Each population lies within the next: {', '.join(chain)}."
            for chain in populations.nested
        ),
        *(f"These share no patient: {', '.join(group)}." for group in populations.disjoint),
        *(
            f"The population {name} is made of: {', '.join(strata)}."
            for name, strata in populations.strata.items()
            if strata != (name,)
        ),
    ]


def trial_table(design: DesignView) -> TextTable | None:
    """Return the table of each hypothesis's endpoint, arms and population, if any are named."""
    compared = {name: c.keys() for name, c in _comparisons_of(design).items()}
    keys = list(dict.fromkeys(key for comparison in compared.values() for key in comparison))
    if not keys:
        return None

    def pooled(names: str | list[str]) -> str:
        return names if isinstance(names, str) else " + ".join(names)

    rows = [[name, *(pooled(c.get(key, "-")) for key in keys)] for name, c in compared.items()]
    notes = _population_notes(design.trial) if design.trial else []
    if others := [name for name in design.hypotheses if name not in compared]:
        notes.append(f"The design gives only the counts of {listed(others)}.")
    columns = ["hypothesis", *keys]
    return TextTable("What each hypothesis compares", columns, rows, len(columns), notes)


def count_table(design: DesignView) -> TextTable | None:
    """Return the table of cumulative counts by hypothesis and pair, if the design has counts."""
    if not design.counts or (design.survival and design.survival.symbols):
        return None
    held, columns, notes = design.analyses_held, list(design.analyses), []
    if held:
        columns = [
            f"{name} ({'observed' if k < held else 'projected'})" for k, name in enumerate(columns)
        ]
    counted = design.observed.counted
    if not shares_plain_events(design.trial, counted) and _share_some_arms(design):
        notes.append(
            "Where two comparisons share only some arms, their shared count allows for the "
            "allocation, and is not a number of events."
        )
    dropped = dropped_after(design)
    rows = []
    for pair, row in design.counts.items():
        last = min(dropped.get(design.hypotheses[i], len(row)) for i in pair)
        cells = [count_text(n) if k < last else MISSING for k, n in enumerate(row)]
        rows.append([pair_label(pair, design.hypotheses), *cells])
    title = "Cumulative counts by analysis: own and shared"
    return TextTable(title, ["hypotheses", *columns], rows, 1, notes)


def _titled(table: TextTable, design: DesignView) -> TextTable:
    """Say in a table's title whether it is of the plan, or of the design after an adaptation."""
    when = f"As adapted after {interim_of(design)}" if design.adapted_from else "As planned"
    return dataclasses.replace(table, title=f"{when}. {table.title}")


def count_tables(design: DesignView) -> list[TextTable]:
    """Return the table of counts; or those of the plan and of each adaptation, if there is any."""
    tables = [(count_table(each), each) for each in versions(design)]
    return [_titled(t, each) if design.adapted_from else t for t, each in tables if t]


def graph_tables(design: DesignView) -> list[TextTable]:
    """Return the table of the graph; or those of the plan and of each adaptation that moved it."""
    tables, last = [], None
    for each in versions(design):
        if (graph := graph_in_force(each)) != last:
            table, last = exact_table("Weights and transitions", graph), graph
            tables.append(_titled(table, each) if design.adapted_from else table)
    return tables


def interim_table(design: DesignView, with_changes: bool = True) -> TextTable | None:
    """Return the p-values on which a trial was adapted, with the changes as notes."""
    origin = design.adapted_from
    if origin is None:
        return None
    rows = [
        [name, *(MISSING if np.isnan(p) else Numeral(f"{p:.6g}", p) for p in row.tolist())]
        for name, row in zip(design.hypotheses, origin.p, strict=True)
    ]
    notes = list(adaptations(design)) if with_changes else []
    if origin.design.analyses_held < origin.after:
        notes.append(
            f"No observed counts were given for {interim_of(design)}, so the conditional error "
            "rests on the projected ones."
        )
    columns = ["hypothesis", *(f"analysis {name}" for name in design.analyses[: origin.after])]
    return TextTable("Nominal p-values on which the trial was adapted", columns, rows, 1, notes)


def counted_table(design: DesignView) -> TextTable | None:
    """Return the table of events and subjects by arm that were counted in subject-level data."""
    counted = design.observed.counted
    if counted is None:
        return None
    rows = []
    for name in (name for name in design.hypotheses if name in counted.subjects):
        for arm, subjects in counted.subjects[name].items():
            pairs = zip(counted.events[name][arm], subjects, strict=True)
            rows.append([name, arm, *(f"{d} / {n}" if n else "" for d, n in pairs)])
    width = max(map(len, rows), default=2)
    rows = [row + [""] * (width - len(row)) for row in rows]
    names = [*design.analyses, *map(str, range(len(design.analyses) + 1, width))]
    title = "Events / subjects counted in the data, by analysis"
    return TextTable(title, ["hypothesis", "arm", *names[: width - 2]], rows, 2)


def spending_table(design: DesignView) -> TextTable:
    """Return the table of each hypothesis's spending function and spending times.

    For an adapted design they are those of the plan, as far as the first adaptation.
    """
    origin = design.adapted_from.history[0] if design.adapted_from else None
    design = origin.design if origin else design

    def time(i: int, k: int) -> str:
        if origin and k >= origin.after:
            return "adapted"
        t = design.state.spending_time[i][k]
        if not t.is_number:
            return Numeral(str(t), t)
        capped = min(numbers.to_float(t), 1.0)
        return Numeral(f"{capped:.4f}", capped)

    names, rows, notes = design.hypotheses, [], []
    for i, function in enumerate(design.spending):
        times = [status(design, i, k) or time(i, k) for k in range(len(design.analyses))]
        rows.append([names[i], spending_in_words(function), *times])
    by_rule: dict[TimeRule, list[str]] = {}
    for name, rule in zip(names, design.plan.information.time_rules, strict=True):
        by_rule.setdefault(() if isinstance(rule, tuple) else rule, []).append(name)
    if len(design.analyses) > 1:
        notes += [time_rule_in_words(rule, listed(whose), names) for rule, whose in by_rule.items()]
    if any(is_classical(f) and not follows_stated_levels(f) for f in design.spending):
        notes.append(
            "Classical bounds have no spending function. Their shape or their stated levels fix "
            "what each analysis spends."
        )
    if origin:
        notes.append(
            "These are the plan's. After an adaptation, each intersection spends the conditional "
            "error that the plan left it, and the new counts have no spending times."
        )
    title = "Spending functions, and spending times by analysis"
    return TextTable(title, ["hypothesis", "function", *design.analyses], rows, 2, notes)


def futility_table(design: DesignView) -> TextTable | None:
    """Return the table of each hypothesis's futility rule in words, if there are any."""
    if design.plan.futility is None:
        return None
    rows = [
        [name, futility_in_words(rule, design.plan.information, design.hypotheses.index(name))]
        for name, rule in design.plan.futility.rules.items()
    ]
    return TextTable("Futility rules, which are not binding", ["hypothesis", "rule"], rows, 2)


def planned_analyses(design: DesignView) -> Sequence[str]:
    """Return the names of the analyses, without any that were unplanned."""
    return planned_names(design.plan.information)


def assumption_table(design: DesignView) -> TextTable | None:
    """Return the table of the survival model, effects and margins in words, if there are any."""
    topics: list[tuple[str, str]] = []
    notes = []
    if design.survival:
        topics += model_in_words(design.survival, planned_analyses(design))
        notes.append("Dates, medians, hazards and enrolment all use the same unit of time.")
    topics += [(f"hypothesis {h}", text) for h, text in effects_in_words(design.plan.information)]
    rows = [list(topic) for topic in topics]
    title = "Assumptions of the plan" if design.adapted_from and design.survival else "Assumptions"
    return TextTable(title, ["about", "assumed"], rows, 2, notes) if rows else None


def design_tables(design: DesignView) -> list[TextTable]:
    """Return all the tables that apply to the design, in the order in which they are shown."""
    tables = [
        interim_table(design),
        *graph_tables(design),
        trial_table(design),
        assumption_table(design),
        spending_table(design),
        futility_table(design),
        *count_tables(design),
        counted_table(design),
    ]
    return [table for table in tables if table]


def design_html(design: DesignView) -> str:
    """Return the design as a notebook shows it. Nothing is solved, so it may hold symbols."""
    sentences = [summary(design), allocation_sentence(design), *departures(design)]
    sentences += observations(design)
    if len(design.blocks) > 1 and design.plan.method.parametric:
        groups = "; ".join(", ".join(block) for block in design.blocks)
        sentences.append(f"The correlation is used within each of: {groups}.")
    if design.symbols:
        sentences.append(f"Free symbols: {', '.join(design.symbols)}.")
    sentences += [f"Caution: {text}" for text in cautions_of(design)]
    parts = [f"<p>{escape(sentence)}</p>" for sentence in sentences if sentence]
    parts += [table.html() for table in design_tables(design)]
    # Jupyter would otherwise typeset what lies between two dollar signs in users' names.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])
