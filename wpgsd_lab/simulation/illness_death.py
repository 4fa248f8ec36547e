"""What a design's survival model says of its analyses: dates, effects and correlation."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from wpgsd_lab.design.design import Design, require_design
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.design.resizing import more_patients
from wpgsd_lab.design.survival.timeline import Timeline
from wpgsd_lab.errors import InputError
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result, Variables
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.progress import progress
from wpgsd_lab.simulation.patients import simulate
from wpgsd_lab.warning_log import warns_once

if TYPE_CHECKING:
    import xarray as xr

_TRIALS = 8192  # a correlation near 0.6 then has a standard error of 0.007
_ENOUGH_EVENTS = 300  # for each hypothesis; a larger trial has the same correlation, and costs more


def planned_timeline(design: Design) -> Timeline:
    """Return the dates, events and effects that a design plans for."""
    require_design(design)
    planned = design.plan.information.survival
    if planned is None:
        raise InputError(
            "The design has no survival model. Give it the table survival, in place of its counts."
        )
    return planned.timeline


def timeline_of(design: Design) -> Result:
    """Return `timeline` as plain arrays."""
    planned = planned_timeline(design)
    if len(planned.dates) != len(design.analyses):
        design = design.replace(observed_counts=None, observed_events=None, unplanned=None)
    entered = planned.model.forecast.enrolment.by(planned.dates).sum(axis=1)
    variables: Variables = {
        "date": (("analysis",), planned.dates.copy()),
        "enrolled": (("analysis",), entered),
        "patients": (BY_HYPOTHESIS, planned.patients.copy()),
        "events": (BY_HYPOTHESIS, planned.events.copy()),
        "average_hazard_ratio": (BY_HYPOTHESIS, planned.average_hazard_ratio.copy()),
        "drift": (BY_HYPOTHESIS, planned.drift.copy()),
    }
    return Result(design, len(planned.dates), variables)


@warns_once
def timeline(design: Design) -> xr.Dataset:
    """Compute the dates of a survival design's analyses, and what is expected at each.

    Parameters
    ----------
    design : Design
        One with a `survival` model, and without free symbols.

    Returns
    -------
    xarray.Dataset
        By analysis, the `date` and the patients `enrolled`. By hypothesis and analysis, its
        `patients`, `events`, `average_hazard_ratio` and `drift`.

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
    approximation, -log(average hazard ratio) sqrt(d q (1 - q)), for d events and the treated
    fraction q.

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
    return timeline_of(design).dataset()


@functools.lru_cache(maxsize=32)
def _simulated_covariance(planned: Timeline) -> Floats:
    """Return that of every hypothesis's statistic at every analysis, analysis by analysis."""
    null = np.ones(len(planned.hypotheses))
    if (factor := _ENOUGH_EVENTS / planned.events[:, -1].min()) < 1:
        planned = dataclasses.replace(planned, model=more_patients(planned, factor))
    with progress("Simulating PFS and OS", None):
        z = simulate(planned, null, _TRIALS, np.random.default_rng(0)).z
    return np.cov(z.transpose(2, 1, 0).reshape(-1, len(z)))


def _matrix_power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10  # statistics can coincide, or be sums of others
    return np.asarray((vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T)


def with_illness_death(law: NormalLaw, like: Design | None = None) -> NormalLaw:
    """Return the law with the correlation of PFS and OS filled in, if a model gives it.

    It is for power, and never for a bound. It comes from simulated patients, those of `like` if
    that is given. Each endpoint's statistics are mapped onto the correlation that the design
    assumes among them, which keeps the whole matrix positive semidefinite.
    """
    design, assumed = law.design, law.covariance
    if not law.open or design.survival is None or design.survival.forecast.illness_death is None:
        return law
    planned = planned_timeline(like or design)
    if len(planned.dates) != len(design.analyses):  # an unplanned analysis has no date
        return law
    tested = np.flatnonzero(law.seen.T)
    endpoint = np.tile([c.endpoint for c in planned.comparisons], len(planned.dates))[tested]
    pfs, os = (np.flatnonzero(endpoint == e) for e in design.survival.forecast.illness_death)
    if not (len(pfs) and len(os)):
        return law
    seen = _simulated_covariance(planned)[np.ix_(tested, tested)]
    onto_pfs, onto_os = (
        _matrix_power(assumed[own], 0.5) @ _matrix_power(seen[own], -0.5)
        for own in (np.ix_(pfs, pfs), np.ix_(os, os))
    )
    filled = assumed.copy()
    filled[np.ix_(pfs, os)] = onto_pfs @ seen[np.ix_(pfs, os)] @ onto_os.T
    filled[np.ix_(os, pfs)] = filled[np.ix_(pfs, os)].T
    return law.with_covariance(filled, correlation="illness-death model")
