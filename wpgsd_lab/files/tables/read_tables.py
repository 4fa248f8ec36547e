"""The public readers of tables of p-values, estimates and counts."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

from scipy import special

from wpgsd_lab.design.adapted_from import SAME_P
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.timing import analysis_number
from wpgsd_lab.errors import AssumptionWarning, InputError, prefixed, unknown
from wpgsd_lab.exact import labels
from wpgsd_lab.files.tables.arm_columns import ArmColumns, read_arm_columns
from wpgsd_lab.files.tables.estimates import lacks_effect, read_estimates, read_facts, shows_benefit
from wpgsd_lab.files.tables.footnotes import unmarked
from wpgsd_lab.files.tables.headings import (
    BY_ARM,
    PRECISIONS,
    RATIOS,
    STAGE_TESTS,
    TWO_SIDED,
    UNREAD,
    meaning_of,
    might_be_count,
    might_be_result,
    speaks_of_two_sides,
    why_no_p_value,
)
from wpgsd_lab.files.tables.layouts import (
    UNTAGGED,
    Entries,
    Entry,
    Members,
    Placed,
    TableLayout,
    grouped,
)
from wpgsd_lab.files.tables.sheets import Sheet, Source, read_sheet
from wpgsd_lab.files.tables.unused_columns import settle_rivals, unrecognised, unused
from wpgsd_lab.files.text import fold
from wpgsd_lab.inference.agreement import p_against_z
from wpgsd_lab.inference.p_value_input import check_p_value
from wpgsd_lab.inference.reported_results import (
    TablePValues,
    p_values_by_arm,
    require_no_margin,
    stated_scale_and_margin,
)
from wpgsd_lab.inference.stagewise_results import combined_p_values
from wpgsd_lab.warning_log import caution, warns_once

_STATISTICS = ("p", "z")
_BOTH_SIDES = "two-sided-p"  # the value of `statistic` that states it
_COUNTS = ("events", "count")
_REMEDY = (
    f"Give one-sided p-values, or set statistic to {_BOTH_SIDES} and give each hazard ratio or "
    "estimate, whose direction converts them."
)


def _statistic_entry(entries: Entries, statistic: str | None) -> Entry | None:
    """Return the entry that holds the test's p-value or Z statistic, or None.

    If the table has both, the p-value is taken unless `statistic` is "z". Raise InputError if the
    heading contradicts `statistic`, or if an unlabelled value might be an estimate.
    """
    if statistic == _BOTH_SIDES:
        return _two_sided_entry(entries)
    first, second = ("z", "p") if statistic == "z" else ("p", "z")
    entry = entries.one(first, UNTAGGED.kind) if entries.one(first) else None
    entry = entry or entries.one(second, UNTAGGED.kind)
    if entry and statistic and entry.meaning.kind == second:
        raise entry.cell.error(
            f"its heading says {second}, but statistic says {statistic}. Change one."
        )
    if entry and entry.meaning == UNTAGGED and not statistic and lacks_effect(entries):
        raise entry.cell.error(
            "this could be a p-value, or the estimate that the standard error or interval belongs "
            "to. Say which in its heading, like 'p' or 'p_H1'."
        )
    return entry


def _two_sided_entry(entries: Entries) -> Entry | None:
    """Return the entry that holds a p-value stated to be two-sided, or None."""
    entry = entries.one(TWO_SIDED) or _statistic_entry(entries, None)
    for e in filter(None, [entry, *(e for e in entries if e.meaning.kind in STAGE_TESTS)]):
        if not e.cell.is_empty and (e.meaning.one_sided or e.meaning.kind in ("z", *STAGE_TESTS)):
            raise e.cell.error(
                f"its heading says {e.heading.text!r}, but statistic says {_BOTH_SIDES}, which is "
                "for two-sided p-values of all data so far. Change one."
            )
    return entry


def _made_one_sided(entries: Entries, entry: Entry, p: float, is_survival: bool) -> float:
    """Return the one-sided p-value for a two-sided one, which is taken out of the `entries`.

    A Z beside a hazard ratio is given its direction, since a Cox model's Z is negative for benefit.
    """
    if not 0 <= p <= 1:
        raise entry.cell.error(f"the two-sided p-value {p:g} is not between 0 and 1.")
    benefit = shows_benefit(entries, entry.cell, is_survival)
    entries.remove(entry)
    if _of_kinds([entries], *RATIOS) and (z := entries.one("z")):
        text = ("" if benefit else "-") + z.cell.digits.lstrip("+-")
        entries[entries.index(z)] = z._replace(cell=z.cell._replace(text=text))
    return p / 2 if benefit else 1 - p / 2


def _of_kinds(cells: Sequence[Entries], *kinds: str) -> list[Entry]:
    """Return the filled cells of these kinds, at any analysis."""
    return [e for each in cells for e in each if e.meaning.kind in kinds and not e.cell.is_empty]


def _read_observed_table(
    source: Source, design: Design, statistic: str | None, sheet: str | None
) -> tuple[dict[str, TablePValues], dict[str, list[Entries]]]:
    """Return each hypothesis's checked p-values by analysis, and its cells by analysis.

    Z statistics are converted to one-sided p-values. An analysis without a p-value has no cells.
    """
    if statistic not in (None, *_STATISTICS, _BOTH_SIDES):
        raise unknown("statistic", statistic, (*_STATISTICS, _BOTH_SIDES))
    names = design.hypotheses
    layout = TableLayout(names, design.analyses, _STATISTICS, pairs=False)
    wanted = f"a column 'analysis', and one for each hypothesis ({', '.join(names)})"
    table = read_sheet(source, layout, (*names, *design.analyses), sheet, wanted)
    by_position = layout.entries(table)
    held = range(1, max(k for _, k in by_position) + 1)
    cells = {
        name: [by_position.get(((i,), k), Entries()) for k in held] for i, name in enumerate(names)
    }
    source_name = table.header[0].source
    unread = [entry.heading.column for entry in _of_kinds(list(by_position.values()), UNREAD)]
    messages = unrecognised(table, layout.unread + unread, might_be_result)
    tests = _of_kinds(list(by_position.values()), "p", "stage_p", UNTAGGED.kind)
    if not statistic and not all(entry.meaning.one_sided for entry in tests):
        messages += [
            f"{source_name}: the p-values are read as one-sided, but the table says {note!r}. "
            f"{_REMEDY} If they are one-sided, set statistic to p."
            for note in filter(speaks_of_two_sides, table.notes)
        ]
    p = {}
    for i, name in enumerate(names):
        messages += settle_rivals(cells[name])
        p[name] = _p_values(design, i, cells[name], statistic, source_name, messages)
    # The messages also travel with the p-values, so that the HTML report lists them.
    for text in dict.fromkeys(messages):
        caution(AssumptionWarning(text))
        p[names[0]].cautions.append(text)
    return p, cells


def _p_values(
    design: Design,
    i: int,
    cells: list[Entries],
    statistic: str | None,
    source_name: str,
    messages: list[str],
) -> TablePValues:
    """Return hypothesis i's checked p-values, and empty its `cells` where it has none.

    If the table states none at any analysis, they are computed from its results by arm. Each
    column of results that is left unused is named in `messages`.
    """
    stated = [_statistic_entry(entries, statistic) for entries in cells]
    p = [entry.cell.number() if entry else None for entry in stated]
    has_pooled = any(value is not None for value in p)
    stages = _stage_results(design, cells, has_pooled)
    if two_sided := [entry for entry in _of_kinds(cells, TWO_SIDED) if entry not in stated]:
        if not (has_pooled or stages or read_arm_columns(cells, needed=False)):
            heading = two_sided[0].heading
            raise heading.error(f"{heading.text!r} holds two-sided p-values. {_REMEDY}")
        messages += unused(two_sided, "It is two-sided, and the table gives a one-sided test.")
    messages += _beside_stages(design, cells, stages)
    if stages:
        with prefixed(source_name):
            values = _from_stages(design, i, stages, stated, statistic)
        cells[:] = [Entries() for _ in cells]  # the other columns are of pooled data
        return values
    by_arm: ArmColumns = {}
    if all(value is None for value in p) and (by_arm := read_arm_columns(cells, needed=True)):
        try:
            p, stated = p_values_by_arm(design, i, by_arm), [None] * len(p)
        except InputError as error:
            raise type(error)(f"{source_name}: {error}") from None
    converted = statistic == _BOTH_SIDES and has_pooled
    if converted:
        with prefixed(source_name):
            require_no_margin(design, i, none=1 if _of_kinds(cells, *RATIOS) else 0)
    for k, (entry, value) in enumerate(zip(stated, p, strict=True)):
        if entry and value is not None and converted:
            is_survival = stated_scale_and_margin(design, i)[0] == "hazard_ratio"
            value = p[k] = _made_one_sided(cells[k], entry, value, is_survival)
        if entry and value is not None and "z" in (entry.meaning.kind, statistic):
            value = p[k] = float(special.ndtr(-value))
        try:
            check_p_value(design, i, k, value)
        except InputError as error:
            fault = str(error)
            if value is not None and not 0 <= value <= 1:
                fault += " If these are Z statistics, set statistic to z."
            if value is None:
                causes = [why_no_p_value(e.heading.text) for e in _of_kinds([cells[k]], UNREAD)]
                causes += [_REMEDY] if _of_kinds([cells[k]], TWO_SIDED) else []
                fault = " ".join(filter(None, [fault, *causes]))
            if entry:
                raise type(error)(str(entry.cell.error(fault))) from None
            raise type(error)(f"{source_name}: {fault}") from None
        if value is None:
            cells[k] = Entries()
    values = _with_facts(design.hypotheses[i], p, cells, statistic)
    values.computed = list(p) if by_arm else None
    values.was_two_sided = converted
    try:
        values.by_arm = by_arm or read_arm_columns(cells, needed=False)
    except InputError as error:  # the stated p-values do not need them
        values.cautions.append(f"The results by arm are left out. {error}")
    if not values.by_arm:
        arms = _of_kinds(cells, *(kind for kind in BY_ARM if not kind.endswith("patients")))
        values.left_out += unused(arms, "The results by arm are not complete.")
        alone = _of_kinds([entries for entries in cells if lacks_effect(entries)], *PRECISIONS)
        values.left_out += unused(alone, "There is no estimate or hazard ratio beside it.")
    return values


def _beside_stages(
    design: Design, cells: Sequence[Entries], stages: dict[str, list[float | None]]
) -> list[str]:
    """Name the results that are unused because stage-wise and pooled ones stand side by side."""
    others = _of_kinds(cells, *(kind for kind in STAGE_TESTS if kind not in stages))
    if not stages:
        return unused(others, "The results of all data so far are used in its place.")
    after = design.adapted_from.history[0].after if design.adapted_from else 0
    others += _of_kinds(cells[after:], *_STATISTICS, UNTAGGED.kind)
    others += _of_kinds(cells, "estimate", *RATIOS, *PRECISIONS, *BY_ARM)
    return unused(others, "Stage-wise results take its place, and are not checked against it.")


def _stage_results(
    design: Design, cells: Sequence[Entries], has_pooled: bool
) -> dict[str, list[float | None]]:
    """Return a hypothesis's stage-wise results. Beside pooled ones, they need an adaptation."""
    if has_pooled and design.adapted_from is None:
        return {}
    first = design.adapted_from.history[0].after if design.adapted_from and has_pooled else 0
    for kind in STAGE_TESTS:
        values = [entry.cell.number() if (entry := each.one(kind)) else None for each in cells]
        if any(value is not None for value in values[first:]):
            return {kind: values}
    return {}


def _from_stages(
    design: Design,
    i: int,
    stages: dict[str, list[float | None]],
    pooled: Sequence[Entry | None],
    statistic: str | None,
) -> TablePValues:
    """Return the p-values of all data that hypothesis i's stage-wise results stand for.

    Pooled results beside them are not used, except that the first must be the first stage's.
    """
    values = TablePValues(combined_p_values(design, i, stages))
    values.stages, values.computed = stages, list(values)
    for k, value in enumerate(values):
        check_p_value(design, i, k, value, noun="stage-wise result")
    if (entry := pooled[0]) and (first := entry.cell.number()) is not None and values[0]:
        first = float(special.ndtr(-first)) if "z" in (entry.meaning.kind, statistic) else first
        if next(iter(stages.values()))[0] is None and abs(first - values[0]) > SAME_P * values[0]:
            raise entry.cell.error(f"the design was adapted on the p-value {values[0]:.9g} here.")
    return values


def _with_facts(
    name: str, p: Sequence[float | None], cells: Sequence[Entries], statistic: str | None
) -> TablePValues:
    """Attach the table's other statistics to one hypothesis's p-values, for `analyze` to check.

    Warn if a p-value disagrees with the Z statistic beside it.
    """
    facts, faults = read_facts(cells)
    tests = zip(facts.get("p", ()), facts.get("z", ()), strict=False)
    for k, (stated, z) in enumerate(tests, 1):
        if stated is not None and z is not None:
            for text in p_against_z(f"{name} at analysis {k}", stated, z):
                caution(AssumptionWarning(text))
    # Unless Z was asked for, the table's p-values are the list itself, and need no comparison.
    if statistic != "z":
        facts.pop("p", None)
    values = TablePValues(p, facts)
    values.left_out = [f"The estimates are left out. {fault}" for fault in faults[:1]]
    return values


def _name_left_out(p: dict[str, TablePValues]) -> None:
    """Warn of columns that are recognised, but too incomplete or contradictory to be used."""
    for values in p.values():
        for text in values.left_out:
            caution(UserWarning(text))


@warns_once
def read_p_values(
    source: Source,
    design: Design,
    *,
    statistic: Literal["p", "z", "two-sided-p"] | None = None,
    sheet: str | None = None,
) -> dict[str, list[float | None]]:
    """Read a table of observed p-values or Z statistics, as p-values for `analyze`.

    Parameters
    ----------
    source : str, path or pandas.DataFrame
        A CSV, TSV or xlsx file, or a DataFrame. It has a column ``analysis`` and one for each
        hypothesis; or a column ``hypothesis`` and one for each analysis; or the columns
        ``hypothesis``, ``analysis`` and ``p`` or ``z``. A hypothesis without p-values may have
        results by arm, as `read_observed` describes, from which they are computed. A column
        ``stage p`` or ``stage z`` holds the result of the data that each analysis added.
    design : Design
        Gives the names of the hypotheses and the analyses, and says which are tested when.
    statistic : {"p", "z", "two-sided-p"}, optional
        What the table holds, where its headings do not say; by default, one-sided p-values.
        A large positive Z is evidence against the null. With "two-sided-p", each p-value becomes
        p / 2 if the hazard ratio or estimate beside it shows benefit, and 1 - p / 2 if it shows
        harm. That is refused where no direction shows, and for a hypothesis with a margin.
    sheet : str, optional
        The worksheet, if it is hidden or several hold such a table.

    Returns
    -------
    dict
        For each hypothesis, its p-value at each analysis held, or None where it has none.

    Raises
    ------
    InputError
        If a value is missing, repeated or ambiguous, or is a formula that was never
        calculated. The message names the cell.

    Warns
    -----
    AssumptionWarning
        If a p-value disagrees with a Z statistic beside it. The lists of p-values keep the table's
        other facts, and `analyze` compares them all, once it knows the margins and the counts.
        Also if a column that might hold a result is not used, or a note says two-sided.
    UserWarning
        If effects or results by arm are left out because they are incomplete or contradictory.

    See Also
    --------
    read_observed : Also reads the estimates or hazard ratios in the table.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"analysis": [1], "H1": [0.02], "H2": [0.01], "z_H3": [0]})
    >>> wl.read_p_values(table, wl.example_design())
    {'H1': [0.02], 'H2': [0.01], 'H3': [0.5]}
    """
    p = _read_observed_table(source, design, statistic, sheet)[0]
    _name_left_out(p)
    return dict(p)


@warns_once
def read_observed(
    source: Source,
    design: Design,
    *,
    statistic: Literal["p", "z", "two-sided-p"] | None = None,
    sheet: str | None = None,
) -> dict[str, dict[str, Any]]:
    """Read a table of p-values together with its estimates or hazard ratios, for `analyze`.

    Parameters
    ----------
    source : str, path or pandas.DataFrame
        A table as for `read_p_values`, with further columns: ``estimate`` and ``se``; or
        ``hr`` with ``lower`` and ``upper``, ``se`` (of its log) or ``events``. In a wide table
        each heading also names its hypothesis, like ``hr_H1`` or ``H1 se``. The usual headings
        of R, SAS and Stata are understood too. Results by arm have the columns ``treatment
        responders``, ``treatment patients`` and the same for ``control``; or ``mean``, ``sd`` and
        ``patients`` for each arm.
    design : Design
        Gives the names of the hypotheses and the analyses, and says which are tested when.
    statistic : {"p", "z", "two-sided-p"}, optional
        What the tests' columns hold, where their headings do not say; by default, p-values.
        Two-sided p-values are converted as in `read_p_values`.
    sheet : str, optional
        The worksheet, if it is hidden or several hold such a table.

    Returns
    -------
    dict
        For each hypothesis, a dict of lists by analysis, with None where there is no value.
        It has ``"p"``. It may also have ``"estimate"`` and ``"standard_error"``; or
        ``"hazard_ratio"`` with one of ``"standard_error"`` (of its log), ``"events"``, or
        ``"lower"``, ``"upper"`` and ``"level"`` (a fraction). Results by arm are in
        ``"responders"`` and ``"patients"``, or ``"means"``, ``"sd"`` and ``"patients"``, each a
        dict of the lists for ``"treatment"`` and ``"control"``.

    Raises
    ------
    InputError
        As `read_p_values` does; and if an effect has no precision, or two columns could give
        the same value or contradict each other.

    Warns
    -----
    AssumptionWarning
        As `read_p_values` does.

    See Also
    --------
    read_p_values : Reads the p-values alone.

    Notes
    -----
    An interval is two-sided, at 95% unless its headings or a column ``level`` say otherwise.
    Where a hazard ratio has several measures of precision, the first of these that is there
    at each analysis is taken: a standard error known to be of the log, the interval, a plain
    ``se``, the events. An effect at an analysis that has no p-value for it is left out.

    A hypothesis with results by arm and no p-values gets those of Miettinen and Nurminen's test
    of rates, or of Welch's test of means, unstratified and against the design's margin.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({
    ...     "hypothesis": ["H1", "H2", "H3"], "analysis": 1, "p": [0.02, 0.01, 0.012],
    ...     "HR (90% CI)": ["0.66 (0.48, 0.92)", None, None],
    ... })
    >>> observed = wl.read_observed(table, wl.example_design())
    >>> observed["H1"]
    {'p': [0.02], 'hazard_ratio': [0.66], 'lower': [0.48], 'upper': [0.92], 'level': [0.9]}
    >>> observed["H2"]
    {'p': [0.01]}
    """
    p, cells = _read_observed_table(source, design, statistic, sheet)
    _name_left_out(p)
    return {
        name: {"p": values, **values.by_arm, **read_estimates(cells[name], bool(values.by_arm))}
        for name, values in p.items()
    }


def _wpgsd_cells(sheet: Sheet, layout: TableLayout, count: int) -> Iterator[Placed] | None:
    """Return the entries of an event table of the R package wpgsd, or None for another layout.

    In that layout, the columns H1 and H2 hold the numbers of a pair's two hypotheses. `count` is
    the number of hypotheses in the design.
    """
    meanings = [meaning_of(cell.text) for cell in sheet.header]
    at = {
        meaning.kind if meaning else fold(unmarked(cell.text)): c
        for c, (cell, meaning) in enumerate(zip(sheet.header, meanings, strict=True))
    }
    counted = [(c, m) for c, m in enumerate(meanings) if m and m.kind in _COUNTS]
    if not (counted and {"h1", "h2", "analysis"} <= at.keys()):
        return None
    layout.unread += [c for c, meaning in enumerate(meanings) if meaning is None]

    def members(c: int, row: int) -> Members:
        cell = sheet.rows[row][c]
        position = analysis_number(unmarked(cell.text), ())
        if position and position > count:
            raise cell.error(f"this is hypothesis {position}, but the design has {count}.")
        return (position - 1,) if position else layout.members(cell)

    return (
        (
            tuple(sorted({*members(at["h1"], n), *members(at["h2"], n)})),
            layout.analysis(row[at["analysis"]]),
            Entry(row[c], meaning, sheet.header[c]),
        )
        for n, row in enumerate(sheet.rows)
        for c, meaning in counted
    )


@warns_once
def read_counts(
    source: Source,
    hypotheses: Sequence[str],
    *,
    analyses: Sequence[str] = (),
    sheet: str | None = None,
) -> dict[str, list[float]]:
    """Read a table of counts, for a design's `counts` or `observed_counts`.

    Parameters
    ----------
    source : str, path or pandas.DataFrame
        A CSV, TSV or xlsx file, or a DataFrame. It is laid out as for `read_p_values`, with
        pairs named like "H1 & H2" and ``events`` in place of ``p``; or it is the event table of
        the R package wpgsd, with the columns H1, H2, Analysis and Event.
    hypotheses : sequence of str
        Their names, in the order by which wpgsd's table numbers them.
    analyses : sequence of str, optional
        Their names, if the table uses any.
    sheet : str, optional
        The worksheet, if it is hidden or several hold such a table.

    Returns
    -------
    dict
        For each hypothesis and pair, its cumulative count at each analysis.

    Raises
    ------
    InputError
        If a count is repeated or ambiguous, or is missing before a later one. The message names
        the cell.

    Warns
    -----
    AssumptionWarning
        If a column that might hold counts is not used.

    See Also
    --------
    adam_counts : Counts the events in ADaM data.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"analysis": [1, 2], "A": [9, 20], "B": [8, 19], "A & B": [5, 11]})
    >>> wl.read_counts(table, ["A", "B"])
    {'A': [9.0, 20.0], 'A & B': [5.0, 11.0], 'B': [8.0, 19.0]}
    """
    names = labels.hypothesis_names(hypotheses)
    layout = TableLayout(names, analyses, _COUNTS, pairs=True)
    wanted = (
        "a column 'analysis', and one for each hypothesis and pair; or H1, H2, Analysis and Event"
    )
    table = read_sheet(source, layout, (*names, *analyses), sheet, wanted)
    placed = _wpgsd_cells(table, layout, len(names))
    by_position = grouped(placed) if placed else layout.entries(table)
    messages = unrecognised(table, layout.unread, might_be_count)
    by_members: dict[Members, list[Entries]] = {}
    for (members, _), entries in by_position.items():
        entries[:] = [e for e in entries if e.meaning.kind in (*_COUNTS, UNTAGGED.kind)]
        by_members.setdefault(members, []).append(entries)
    for by_analysis in by_members.values():
        messages += settle_rivals(by_analysis)
    for text in messages:
        caution(AssumptionWarning(text))
    cells = {
        place: entry.cell
        for place in sorted(by_position)
        if (entry := by_position[place].one(*_COUNTS, UNTAGGED.kind))
    }
    counts: dict[str, list[float]] = {}
    for (members, k), cell in cells.items():
        if (value := cell.number(may_be_thousands=True)) is not None:
            name = labels.label(members, names)
            listed = counts.setdefault(name, [])
            if len(listed) != k - 1:
                raise cell.error(
                    f"{name} has a count here but none at analysis {len(listed) + 1}. Add it."
                )
            listed.append(value)
    filled = max(map(len, counts.values()), default=0)
    for (_, k), cell in cells.items():
        if k > filled:  # dropping it would make the analysis before it the final one
            raise cell.error(f"analysis {k} has no counts. Give them, or remove it from the table.")
    return counts
