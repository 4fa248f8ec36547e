"""The date and the patients of each analysis, whose expectations `power` estimates."""

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.numeric.arrays import Floats


def sizes_by_analysis(design: Design, effects: Effects) -> dict[str, Floats]:
    """Return the planned date and patients of each analysis, as far as the design gives them.

    The keys are the names of their expectations.
    """
    survival = design.plan.information.survival
    if design.analyses_held or not design.state.counts:
        return {}
    if survival:
        dates = survival.timeline.dates
        enrolled = survival.model.forecast.enrolment.by(dates).sum(axis=-1)
        return {"expected_duration": dates, "expected_patients": enrolled}
    counts_patients = all(scale and scale.counts == "patients" for scale in effects.scales)
    patients = _all_patients(design) if counts_patients else None
    return {} if patients is None else {"expected_patients": effects.growth * patients}


def _all_patients(design: Design) -> Floats | None:
    """Return the patients of all hypotheses by analysis, or None if the counts do not give them."""
    counts, trial, each = design.state.counts, design.trial, range(len(design.hypotheses))
    for i in each:  # one hypothesis may hold the patients of all
        if all(counts.get((min(i, j), max(i, j))) == counts[j, j] for j in each):
            return np.asarray(design.own_counts[i])
    if trial is None or len(trial.endpoints) > 1 or design.plan.information.typed:
        return None
    comparisons = trial.comparisons.values()
    if not trial.populations.strata and len({c.population for c in comparisons}) > 1:
        return None  # the entries of the table may overlap
    rows = [n for path, n in trial.events.items() if any(trial.uses(c, path) for c in comparisons)]
    analyses = range(len(design.analyses))
    return np.array([float(sum(row[min(k, len(row) - 1)] for row in rows)) for k in analyses])
