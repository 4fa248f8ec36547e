"""The dates of a survival design's analyses, and the patients and events expected at each."""

from __future__ import annotations

from typing import TYPE_CHECKING

from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.design.effects import read_effects
from wpgsd_lab.design.schema import keys_of
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result, Variables
from wpgsd_lab.simulation.illness_death import planned_timeline
from wpgsd_lab.warning_log import collecting, warns_once

if TYPE_CHECKING:
    import xarray as xr


def timeline_of(design: Design) -> Result:
    """Return `timeline` as plain arrays."""
    require_planned(design, "The expected timeline")
    planned = planned_timeline(design)
    if design.analyses_held or design.observed.effects:
        with collecting():  # the plan's cautions were given when the design was made
            design_as_planned = design.replace(**dict.fromkeys(keys_of("observations")))
    else:
        design_as_planned = design
    if len(planned.dates) != len(design.analyses):
        design = design_as_planned
    effects = read_effects(design_as_planned, {}, partial=True)
    sizes = {"patients": planned.patients.copy(), "events": planned.events.copy()}
    for i, scale in enumerate(effects.scales):
        if i not in planned.covered and scale and scale.counts:
            sizes[scale.counts][i] = [float(n) for n in design.plan.information.counts[i, i]]
    entered = planned.model.forecast.enrolment.by(planned.dates).sum(axis=1)
    variables: Variables = {
        "date": (("analysis",), planned.dates.copy()),
        "enrolled": (("analysis",), entered),
        "patients": (BY_HYPOTHESIS, sizes["patients"]),
        "events": (BY_HYPOTHESIS, sizes["events"]),
        "average_hazard_ratio": (BY_HYPOTHESIS, planned.average_hazard_ratio.copy()),
        "drift": (BY_HYPOTHESIS, effects.mean),
    }
    return Result(design, len(planned.dates), variables)


@warns_once
def timeline(design: Design) -> xr.Dataset:
    """Compute the dates of a survival design's analyses, and what is expected at each.

    Parameters
    ----------
    design : Design
        A design with a `survival` model, and without free symbols.

    Returns
    -------
    xarray.Dataset
        By analysis, the `date` and the patients `enrolled`. By hypothesis and analysis, its
        `patients`, `events`, `average_hazard_ratio` and `drift`. A hypothesis that the model does
        not cover has its counts as `patients` or as `events`, if the design's `effects` say which
        they are, and the drift of its effect. Its other entries are NaN.

    Raises
    ------
    InputError
        If the design has no survival model.

    See Also
    --------
    SurvivalModel : The assumptions, and the rules that time the analyses.
    simulate_patients : How dates and events vary from trial to trial.

    Notes
    -----
    This is the plan: observed counts do not move it. The drift E[Z] is Schoenfeld's
    approximation, log(null / hazard ratio) sqrt(d q (1 - q)), for d events and the treated
    fraction q. The hazard ratio is the model's average, unless `effects` states another.

    Examples
    --------
    >>> survival = {
    ...     "enrolment": {"durations": [18], "rates": [30]},
    ...     "allocation": {"C": 1, "E": 1},
    ...     "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": 0.7}}},
    ...     "analyses": [{"events": 200}, {"events": 380}],
    ... }
    >>> design = wl.Design(
    ...     wl.Graph.holm(1),
    ...     alpha=0.025,
    ...     method="bonferroni",
    ...     spending=wl.Spending("ldof"),
    ...     survival=survival,
    ... )
    >>> wl.timeline(design).date.values.round(1)
    array([19.2, 34.9])
    """
    require_planned(design, "The timeline of the plan")
    return timeline_of(design).dataset()
