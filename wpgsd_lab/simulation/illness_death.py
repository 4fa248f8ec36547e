"""The correlation between PFS and OS statistics under a design's illness-death model."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from wpgsd_lab.design.design import Design, require_design
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.design.resizing import more_patients
from wpgsd_lab.design.survival.timeline import Timeline
from wpgsd_lab.errors import InputError
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.progress import progress
from wpgsd_lab.simulation.patients import simulate

_TRIALS = 8192  # a correlation near 0.6 then has a standard error of 0.007
_ENOUGH_EVENTS = 300  # for each hypothesis; a larger trial has the same correlation, and costs more


def planned_timeline(design: Design) -> Timeline:
    """Return the planned dates, events and effects of a design's survival model."""
    require_design(design)
    planned = design.plan.information.survival
    if planned is None:
        raise InputError(
            "The design has no survival model. Give it the table survival, in place of its counts."
        )
    return planned.timeline


@functools.lru_cache(maxsize=32)
def _simulated_covariance(planned: Timeline) -> Floats:
    """Estimate the covariance of the logrank statistics, ordered by analysis, then hypothesis."""
    null = np.ones(len(planned.hypotheses))
    # Shrink a large trial, which saves time and leaves the correlation as it is.
    factor = _ENOUGH_EVENTS / np.nanmin(planned.events[:, -1])
    if factor < 1:
        planned = dataclasses.replace(planned, model=more_patients(planned, factor))
    with progress("Simulating PFS and OS", None):
        z = simulate(planned, null, _TRIALS, np.random.default_rng(0)).z
    return np.cov(z.transpose(2, 1, 0).reshape(-1, len(z)))


def _matrix_power(matrix: Floats, exponent: float) -> Floats:
    """Raise a symmetric matrix to a power, ignoring the directions in which it is singular."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10  # statistics can coincide, or be sums of others
    return np.asarray((vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T)


def with_illness_death(law: NormalLaw, like: Design | None = None) -> NormalLaw:
    """Fill in the correlation between PFS and OS, if the design has an illness-death model.

    The correlation is used only for power, never for a bound. It is estimated from patients
    simulated under the design `like`, which by default is the law's design. Each endpoint's
    statistics are transformed to have the correlation that the design assumes among them, which
    keeps the whole matrix positive semidefinite.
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
    simulated = _simulated_covariance(planned)[np.ix_(tested, tested)]
    # Whiten each endpoint's simulated statistics, and then give them the assumed correlation.
    onto_pfs, onto_os = (
        _matrix_power(assumed[block], 0.5) @ _matrix_power(simulated[block], -0.5)
        for block in (np.ix_(pfs, pfs), np.ix_(os, os))
    )
    filled = assumed.copy()
    filled[np.ix_(pfs, os)] = onto_pfs @ simulated[np.ix_(pfs, os)] @ onto_os.T
    filled[np.ix_(os, pfs)] = filled[np.ix_(pfs, os)].T
    return law.with_covariance(filled, correlation="illness-death model")
