"""The report: one self-contained HTML page for a data monitoring committee or an analysis plan.

The private functions gather the tables and pictures for the sections of the template report.html,
which `report` then fills in.
"""

from __future__ import annotations

import base64
import dataclasses
import io
import itertools
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2
import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from wpgsd_lab.atomic import PathLike, writable, write_text
from wpgsd_lab.design import summary
from wpgsd_lab.design.adaptation_in_words import (
    adaptations,
    dropped_after,
    graph_in_force,
    interim_of,
    versions,
)
from wpgsd_lab.design.between import Between
from wpgsd_lab.design.design import Design, first_plan, require_design, require_planned
from wpgsd_lab.design.effects import (
    ByHypothesis,
    Effect,
    Effects,
    has_own_effects,
    states_an_effect,
)
from wpgsd_lab.design.normal_law import tests_and_futility_looks
from wpgsd_lab.design.summary import count_text, planned_analyses
from wpgsd_lab.design.survival.timeline import Timeline
from wpgsd_lab.design.wording import listed
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.entangled import EntangledGraph
from wpgsd_lab.inference.analysis import adjusted_p_of, analysis_of
from wpgsd_lab.inference.p_value_input import Observed
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result, version
from wpgsd_lab.numeric.methods import BONFERRONI
from wpgsd_lab.planning.power import power
from wpgsd_lab.reports import result_tables
from wpgsd_lab.reports.adaptation_tables import conditional_error_tables
from wpgsd_lab.reports.explanation import explanation_of, futile_at, with_observed_nulls
from wpgsd_lab.reports.formatting import rounded, to_places
from wpgsd_lab.reports.graph_plot import plot_graph
from wpgsd_lab.reports.plots import plot_bounds, plot_events, plot_forest, plot_spending
from wpgsd_lab.reports.power_tables import page_table
from wpgsd_lab.reports.protocol import planned_bounds, protocol_effects, protocol_frame
from wpgsd_lab.reports.protocol_layout import protocol_tables
from wpgsd_lab.reports.result_tables import effect_tables
from wpgsd_lab.text_table import TextTable
from wpgsd_lab.warning_log import collecting, ignoring, pass_on, warns_once

# A correlation table with more columns than this is split, so that it fits a printed page.
_COLUMNS = 9
_RISES = (
    "A hypothesis's power can rise at an analysis that does not test it, because its earlier "
    "p-value may suffice once another hypothesis has passed on its alpha."
)


def _correlation_tables(design: Design) -> list[TextTable]:
    """Return the correlation matrix of each block's statistics, split if it is too wide."""
    tables, dropped = [], dropped_after(design)
    for block in design.blocks:
        statistics = [(h, k) for h, k in design.correlation.statistics if h in block]
        shown = [n for n, (h, k) in enumerate(statistics) if k <= dropped.get(h, k)]
        names = [f"{statistics[n][0]}, {design.analyses[statistics[n][1] - 1]}" for n in shown]
        if len(names) <= 1:  # a single statistic has no correlation to show
            continue
        matrix = design.correlation.to_numpy(block)[np.ix_(shown, shown)]
        for start in range(0, len(names), _COLUMNS):
            columns = slice(start, start + _COLUMNS)
            rows = [
                [name, *(to_places(r, 3) for r in row[columns])]
                for name, row in zip(names, matrix, strict=True)
            ]
            title = f"Correlation among {', '.join(block)}{' (continued)' if start else ''}"
            tables.append(TextTable(title, ["", *names[columns]], rows))
    return tables


def _timeline_tables(design: Design, timeline: Timeline) -> list[TextTable]:
    """Return tables of a survival design's expected dates, patients, events and hazard ratios."""
    model = timeline.model
    looks = tests_and_futility_looks(design)[:, list(design.state.planned_positions)]
    names = planned_analyses(design)
    enrolled = model.forecast.enrolment.by(timeline.dates).sum(axis=-1)
    dates = [
        [name, rounded(date, 3), count_text(patients)]
        for name, date, patients in zip(names, timeline.dates, enrolled, strict=True)
    ]
    expected = [
        [
            design.hypotheses[i],
            names[k],
            count_text(timeline.patients[i, k]),
            count_text(timeline.events[i, k]),
            to_places(timeline.average_hazard_ratio[i, k], 3),
        ]
        for i in timeline.covered
        for k in np.flatnonzero(looks[i]).tolist()
    ]
    note = (
        f"Dates count from the start of enrolment, in the model's unit of time. Enrolment of "
        f"{count_text(model.patients)} patients ends at {rounded(model.forecast.enrolment.end, 3)}."
    )
    return [
        TextTable("Expected dates", ["analysis", "date", "patients enrolled"], dates, 1, [note]),
        TextTable(
            "What the survival model leads one to expect",
            ["hypothesis", "analysis", "patients", "events", "average hazard ratio"],
            expected,
            2,
        ),
    ]


def _picture(figure: Figure) -> str:
    """Return a figure as an SVG data URL, so that the page needs no other file."""
    svg = io.BytesIO()
    # A fixed salt and the absence of a date make the same input give the same page.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "report"}):
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _bonferroni_comparison(
    design: Design, p: Observed, tolerance: float | None
) -> tuple[Result | None, str | None]:
    """Analyse the same data by weighted Bonferroni, to compare with a parametric method.

    Return the result and None, or None and the reason why Bonferroni could not be run. Both are
    None if the design's method is not parametric, or if it was adapted under that method.
    """
    if not design.plan.method.parametric or design.adapted_from:
        return None, None
    try:
        # The comparison decides nothing, so its warnings are dropped.
        with collecting():
            return adjusted_p_of(design.replace(method=BONFERRONI.name), p, tolerance), None
    except InputError as error:
        return None, str(error)


def _findings(
    result: Result, p: Observed, assumed: Effects, tolerance: float | None
) -> dict[str, Any]:
    """Return the template's variables for the observed results: decisions, estimates, reasons."""
    design = result.design
    bonferroni, why_not = _bonferroni_comparison(design, p, tolerance)
    effects = effect_tables(result)
    to_come = (design.tested & ~design.stopped & ~design.state.void)[:, result.analyses :]
    return {
        "held": design.analyses[result.analyses - 1],
        "decisions": result_tables.decision_table(result, bonferroni),
        "compared": bonferroni is not None,
        "why_not_compared": why_not,
        "dropped": dropped_after(design),
        "futile": futile_at(result, assumed),
        "next_tests": {
            name: design.analyses[result.analyses + int(later.argmax())]
            for name, later in zip(design.hypotheses, to_come, strict=True)
            if later.any()
        },
        "effects": effects,
        "forest": _picture(plot_forest(result.dataset())) if effects else None,
        "intersections": result_tables.intersection_table(result),
        "explanation": explanation_of(result, assumed, tolerance),
    }


def _chance(value: float) -> str:
    """Return a simulated chance as a percentage, which is never shown as a certainty."""
    text = f"{value:.1%}"
    return {"100.0%": "above 99.9%", "0.0%": "below 0.1%"}.get(text, text)


def _headlines(design: Design, assumed: Effects, powers: xr.Dataset) -> dict[str, str]:
    """Return the power of each hypothesis in words, and that of the trial if it has several."""
    final, lines = powers.isel(analysis=-1), {}
    for name, is_null in zip(design.hypotheses, assumed.true_nulls(design), strict=True):
        chance = _chance(float(final.power.sel(hypothesis=name)))
        lines[name] = f"{chance} power"
        if is_null:
            lines[name] = f"{chance} chance of a false rejection, since no benefit is assumed"
    return lines


def _sizes(design: Design, powers: xr.Dataset) -> Iterator[str]:
    """Yield sentences on the power of the whole trial, and on its size and length."""
    final = powers.isel(analysis=-1)
    if len(design.hypotheses) > 1:
        yield (
            f"The power to reject at least one hypothesis is {_chance(float(final.power_any))}, "
            f"and to reject all of them {_chance(float(final.power_all))}."
        )
    if design.plan.futility:
        yield "These figures assume that the futility rules are obeyed."
    if survival := design.plan.information.survival:
        yield (
            f"The plan enrols {float(survival.model.patients):.0f} patients, and its last analysis "
            f"is expected {rounded(survival.timeline.dates[-1], 3)} units of time after the start."
        )
    expected = []
    if "expected_duration" in powers:
        expected.append(f"duration is {rounded(float(powers.expected_duration), 3)} units")
    if "expected_patients" in powers:
        expected.append(f"number of patients is {float(powers.expected_patients):.0f}")
    if expected:
        yield (
            "If the trial ends once every hypothesis is decided, "
            f"{listed(f'the expected {size}' for size in expected)}."
        )


def _outlook(
    plan: Result, assumed: Effects, effects: dict[str, Any], tolerance: float | None
) -> dict[str, Any]:
    """Return the tables of bounds by level, and the power if an alternative is stated."""
    design = plan.design
    outlook = {"protocol": protocol_tables(protocol_frame(plan, assumed, tolerance)), "power": None}
    if not assumed.has_alternative:
        return outlook
    powers = power(design, **effects)
    table = page_table(design, powers)
    if (np.diff(powers.power.transpose(*BY_HYPOTHESIS)) > 0)[~design.tested[:, 1:]].any():
        table = dataclasses.replace(table, notes=[*table.notes, _RISES])
    return outlook | {
        "power": table,
        "powers": _headlines(design, assumed, powers),
        "sizes": list(_sizes(design, powers)),
    }


def _design_sections(design: Design) -> dict[str, Any]:
    """Return the template's variables that describe the design, and need no observed p-values."""
    plan = first_plan(design)
    survival, weights = plan.plan.information.survival, plan.graph.intersection_weights()
    if survival:
        survival.check_normality(design.alpha, design.plan.information.tested_at)
    spends_by_time = len(design.analyses) > 1 and not design.adapted_from
    return {
        "summary": summary.summary(design),
        "allocation": summary.allocation_sentence(design),
        "departures": [
            *adaptations(design),
            *summary.departures(design),
            *summary.observations(design),
        ],
        "trial": summary.trial_table(design),
        "counted": summary.counted_table(design),
        "assumptions": summary.assumption_table(plan),
        "futility": summary.futility_table(design),
        "timeline": _timeline_tables(plan, survival.timeline) if survival else [],
        "events_picture": _picture(plot_events(plan)) if survival else None,
        "graph": plan.graph,
        "entangled": isinstance(plan.graph, EntangledGraph),
        "counts": summary.count_table(plan),
        "spending": summary.spending_table(design),
        "spending_picture": _picture(plot_spending(design)) if spends_by_time else None,
        "correlations": _correlation_tables(plan),
        "weights": summary.exact_table("Weights of each intersection", weights),
    }


def _adaptation_section(design: Design, tolerance: float | None) -> dict[str, Any] | None:
    """Return the template's variables for what the adaptations changed, and what they kept."""
    if design.adapted_from is None:
        return None
    each = versions(design)
    return {
        "tables": [
            summary.interim_table(design, with_changes=False),
            *conditional_error_tables(design, tolerance),
            *summary.count_tables(design)[1:],
            *(
                dataclasses.replace(table, title=f"As adapted. {table.title}")
                for table in _correlation_tables(design)
            ),
        ],
        "graphs": [
            (interim_of(new), graph_in_force(new))
            for old, new in itertools.pairwise(each)
            if graph_in_force(new) != graph_in_force(old)
        ],
    }


def _contents(
    design: Design, p: Observed | None, effects: dict[str, Any], tolerance: float | None
) -> dict[str, Any]:
    """Run the computations for the page, and return its tables and pictures by name.

    `effects` holds the keyword arguments for `power` that the caller of `report` gave.
    """
    result = None if p is None else analysis_of(design, p, tolerance)
    design = result.design if result else design  # with any variances that the results gave
    assumed = protocol_effects(design, effects)
    in_force = with_observed_nulls(result, assumed) if result else assumed
    plan = planned_bounds(design, in_force, tolerance)
    shown, observed, error = plan.dataset(), None, plan["error"].max()
    if result:
        shown = shown.assign(nominal_p=result.dataset().nominal_p)
        observed, error = result["nominal_p"], max(error, result["error"].max())
    looks_ahead = (effects or not result) and not design.adapted_from
    return {
        **_design_sections(design),
        "adaptation": _adaptation_section(design, tolerance),
        "findings": _findings(result, p, in_force, tolerance) if result and p is not None else None,
        "outlook": _outlook(plan, assumed, effects, tolerance) if looks_ahead else None,
        "bounds_picture": _picture(plot_bounds(shown)),
        "bounds": [
            *result_tables.futility_tables(plan),
            result_tables.bound_table(plan, observed=observed),
            result_tables.bound_table(plan, z=True),
        ],
        "error": rounded(error, 1),
    }


def _refuse_unused_arguments(effects: dict[str, Any], with_data: bool) -> None:
    """Raise InputError for arguments that would be ignored because no alternative is stated.

    Without observed data, an allocation or a null is allowed: the table of bounds by level uses
    them for the hazard ratio at each bound.
    """
    if "between" in effects:
        raise InputError("between serves the power. Give drift or another effect beside it.")
    if effects and with_data:
        key = next(iter(effects))
        raise InputError(
            f"{key} serves the alternative, and none is given. For an estimate, put it among that "
            f'hypothesis\'s observed values, like {{"p": ..., "hazard_ratio": ..., "{key}": 1.3}}.'
        )


@warns_once
# The browser sets the figures' text, so a glyph that matplotlib's font lacks is no loss.
@ignoring("Glyph .* missing", module=r"wpgsd_lab\.reports\.")
def report(
    design: Design,
    p: Observed | None = None,
    *,
    path: PathLike | None = None,
    title: str | None = None,
    tolerance: float | None = None,
    drift: Effect | None = None,
    hazard_ratio: Effect | None = None,
    standardized_difference: Effect | None = None,
    allocation: ByHypothesis | None = None,
    null: ByHypothesis | None = None,
    between: Between | None = None,
) -> str:
    """Make the report of a trial, as one HTML page that loads nothing and runs no script.

    Parameters
    ----------
    design : Design
        A design without free symbols.
    p : mapping or pandas.DataFrame, optional
        As for `analyze`, with any estimates. Without it, the page is the appendix of an analysis
        plan: it leads with the power, and has the table of `protocol_table`. The page of an
        adapted design has the changes and the conditional errors in place of those two.
    path : str or path, optional
        Where to write it. A file there is replaced whole or not at all, and keeps its permissions.
    title : str, optional
        Its heading.
    tolerance : float, optional
        As for `boundaries`.
    drift, hazard_ratio, standardized_difference : optional
        The alternative, as for `power`. The page then has the chances of crossing under it, and
        the power. By default it is the design's, from `effects` or `survival`.
    allocation, null, between : optional
        As for `power`. They serve the alternative; the null values of estimates go in `p`.

    Returns
    -------
    str
        The page.

    Raises
    ------
    InputError
        For whatever `analyze` or `power` refuses, or if the file cannot be written.

    Warns
    -----
    AccuracyWarning, AssumptionWarning
        As `analyze` and `power` do. The page states these too, with the design's own cautions.

    See Also
    --------
    explain : The reasons for the decisions, as text.
    save_table : Single tables, for a paper.

    Examples
    --------
    >>> p = {"H1": [0.015, 0.015], "H2": [0.01, 0.012], "H3": [0.01, 0.01]}
    >>> "Decisions through analysis 2" in wl.report(wl.example_design(), p)
    True
    """
    require_design(design)
    if path is not None:
        writable(path)
    arguments = {
        "drift": drift,
        "hazard_ratio": hazard_ratio,
        "standardized_difference": standardized_difference,
        "allocation": allocation,
        "null": null,
        "between": between,
    }
    effects = {key: value for key, value in arguments.items() if value is not None}
    if effects:
        require_planned(design, "A report of the power")
    if not has_own_effects(design) and not states_an_effect(effects):
        _refuse_unused_arguments(effects, with_data=p is not None)
    with collecting() as logged:
        contents = _contents(design, p, effects, tolerance)
    pass_on(logged)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = (resources.files(__package__) / "report.html").read_text("utf-8")
    subject = "power and boundaries" if (contents["outlook"] or {}).get("power") else "boundaries"
    if design.adapted_from:
        subject = "adapted boundaries"
    page = environment.from_string(template).render(
        title=title or f"Multiplicity: {subject if p is None else 'results'}",
        design=design,
        graph_picture=lambda graph: _picture(plot_graph(graph)),
        cautions=dict.fromkeys([*summary.cautions_of(design), *map(str, logged)]),
        version=version(),
        **contents,
    )
    if path is not None:
        write_text(path, page)
    return page
