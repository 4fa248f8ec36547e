"""Sentences and tables that describe a design, for a notebook and for the report.

Nothing here solves for bounds, so the design may hold symbols. `Design` calls `design_html` to
display itself. The functions therefore take a `DesignView`, which every `Design` satisfies, and
this module does not import `design.py`.
"""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any, Protocol

import numpy as np
import sympy

from wpgsd_lab.design.counts import CountLists, pair_label
from wpgsd_lab.design.information import shares_plain_events
from wpgsd_lab.design.observations import Observations
from wpgsd_lab.design.plan import AnyGraph, Plan
from wpgsd_lab.design.spending import Spending, is_classical, is_named
from wpgsd_lab.design.survival.model import SurvivalModel
from wpgsd_lab.design.survival.survival_keys import AnalysisRule
from wpgsd_lab.design.trial import Comparison, Trial
from wpgsd_lab.design.trial_state import TrialState
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.printing import Printable
from wpgsd_lab.numeric.arrays import Bools
from wpgsd_lab.text_table import MISSING, Numeral, TextTable

SMALL_COUNT = 10  # below this a count is probably a fraction of the information


class DesignView(Protocol):
    """The attributes of a `Design` that this module reads. `Design` documents them."""

    @property
    def plan(self) -> Plan: ...
    @property
    def observed(self) -> Observations: ...
    @property
    def state(self) -> TrialState: ...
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
    def look_back(self) -> bool: ...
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
    if design.look_back:
        rule = "An intersection rejected at one analysis stays rejected (look-back)."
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
    if design.allocation:
        sizes = ":".join(count_text(size) for size in design.allocation.values())
        used = f"The allocation used is {':'.join(design.allocation)} = {sizes}."
        ratios = [ratio for ratio in design.state.ratios if ratio is not None]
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
        if design.stopped[i].any():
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


def status(design: DesignView, i: int, k: int) -> str | None:
    """Return why hypothesis i has no test at analysis k, or None if it is tested there."""
    if not design.tested[i, k]:
        return "not tested"
    if design.stopped[i, k]:
        return "stopped"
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
    rows = [
        [pair_label(pair, design.hypotheses), *map(count_text, row)]
        for pair, row in design.counts.items()
    ]
    title = "Cumulative counts by analysis: own and shared"
    return TextTable(title, ["hypotheses", *columns], rows, 1, notes)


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


def _spending_text(spending: Spending) -> str:
    """Return a short label for a spending function, such as "hsd, gamma=-4"."""
    if not is_named(spending):
        return f"Python function {getattr(spending.family, '__name__', '')}"
    return repr(spending).removeprefix("Spending(").removesuffix(")").replace("'", "")


def spending_table(design: DesignView) -> TextTable:
    """Return the table of each hypothesis's spending function and spending times."""

    def time(i: int, k: int) -> str:
        t = design.state.spending_time[i][k]
        if not t.is_number:
            return Numeral(str(t), t)
        capped = min(numbers.to_float(t), 1.0)
        return Numeral(f"{capped:.4f}", capped)

    names, rows, notes = design.hypotheses, [], []
    for i, function in enumerate(design.spending):
        times = [status(design, i, k) or time(i, k) for k in range(len(design.analyses))]
        rows.append([names[i], _spending_text(function), *times])
    rules = design.plan.information.time_rules
    minimum = [name for name, rule in zip(names, rules, strict=True) if rule == "minimum"]
    if minimum:
        notes.append(
            f"Minimum spending for {', '.join(minimum)}: an interim's spending time is the lesser "
            "of its planned and its observed fraction of the final count."
        )
    if any(map(is_classical, design.spending)):
        notes.append(
            "Classical bounds have no spending function. Their shape or their stated levels fix "
            "what each analysis spends."
        )
    title = "Spending functions, and spending times by analysis"
    return TextTable(title, ["hypothesis", "function", *design.analyses], rows, 2, notes)


def _stated(value: Any) -> str:
    """Format a value of a design file as text, without quotation marks."""
    if isinstance(value, Mapping):
        return ", ".join(
            f"{key} = {f'({_stated(inner)})' if isinstance(inner, Mapping) else _stated(inner)}"
            for key, inner in value.items()
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_stated, value))}]"
    value = numbers.plain(value) if isinstance(value, sympy.Expr) else value
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def futility_table(design: DesignView) -> TextTable | None:
    if design.plan.futility is None:
        return None
    rows = [[name, _stated(rule.keys())] for name, rule in design.plan.futility.rules.items()]
    return TextTable("Futility rules, which are not binding", ["hypothesis", "rule"], rows, 2)


def _rule_text(rule: AnalysisRule) -> str:
    """Return the timing rule of an analysis in words, such as "300 events of H1"."""
    for kind in ("latest", "earliest"):
        if kind in rule:
            return f"the {kind} of ({'; '.join(map(_rule_text, rule[kind]))})"
    whose = f" of {rule['hypothesis']}" if "hypothesis" in rule else ""
    if "endpoint" in rule:
        whose = f" of {rule['endpoint']} in all patients"
    if "events" in rule:
        return f"{_stated(rule['events'])} events{whose}"
    if "fraction" in rule:
        return f"the fraction {_stated(rule['fraction'])} of the final events{whose}"
    if "follow_up" in rule:
        return f"a follow-up of {_stated(rule['follow_up'])} for the last patient"
    return f"date {_stated(rule['date'])}"


def planned_analyses(design: DesignView) -> Sequence[str]:
    """Return the names of the analyses, without any that were unplanned."""
    planned = design.plan.information
    return planned.analysis_names or [str(k + 1) for k in range(planned.analyses)]


def assumption_table(design: DesignView) -> TextTable | None:
    """Return the table of the survival model's assumptions, or None if there is no model."""
    if design.survival is None:
        return None
    keys = design.survival.to_dict(exact=True)
    apart = ("endpoints", "analyses")
    rows = [[key.replace("_", "-"), _stated(keys[key])] for key in keys if key not in apart]
    for endpoint, table in keys["endpoints"].items():
        rows += [[f"{endpoint}: {k.replace('_', ' ')}", _stated(v)] for k, v in table.items()]
    rules = zip(planned_analyses(design), design.survival.analyses, strict=True)
    rows += [[f"analysis {name}", f"at {_rule_text(rule)}"] for name, rule in rules]
    note = "Medians and hazards are the control's. A list goes by period."
    return TextTable("Assumptions of the survival model", ["about", "assumed"], rows, 2, [note])


def design_tables(design: DesignView) -> list[TextTable]:
    """Return all the tables that apply to the design, in the order in which they are shown."""
    tables = [
        exact_table("Weights and transitions", design.graph),
        trial_table(design),
        assumption_table(design),
        spending_table(design),
        futility_table(design),
        count_table(design),
        counted_table(design),
    ]
    return [table for table in tables if table]


def design_html(design: DesignView) -> str:
    """Return the design as a notebook shows it. Nothing is solved, so it may hold symbols."""
    sentences = [summary(design), allocation_sentence(design), *departures(design)]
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
