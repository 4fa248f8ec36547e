"""The date and the patients of each analysis, whose expectations `power` estimates."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.design.total_counts import total_counts
from wpgsd_lab.numeric.arrays import Floats

# From the positions of some hypotheses to their size by analysis, which is NaN if it is not known.
SizeAmong: TypeAlias = Callable[[tuple[int, ...]], Floats]


def sizes_by_analysis(design: Design, effects: Effects) -> dict[str, Floats]:
    """Return the planned date and patients of each analysis, as far as the design gives them.

    The keys are the names of their expectations.
    """
    survival = design.plan.information.survival
    if design.analyses_held or design.adapted_from or not design.state.counts:
        return {}
    if survival:
        dates = survival.timeline.dates
        enrolled = survival.model.forecast.enrolment.by(dates).sum(axis=-1)
        return {"expected_duration": dates, "expected_patients": enrolled}
    everyone = range(len(design.hypotheses))
    patients = total_counts(design, everyone) if _counts_patients(effects) else None
    return {} if patients is None else {"expected_patients": effects.growth * patients}


def sizes_under_a_rule(design: Design, effects: Effects) -> dict[str, SizeAmong]:
    """Return the whole trial's size as a function of who goes on, if the design gives it.

    A survival model's dates and patients are left out. A rule does not say whether more events come
    from more patients or from longer follow-up.
    """
    if total_counts(design, range(len(design.hypotheses))) is None:
        return {}

    @functools.cache
    def size(among: tuple[int, ...]) -> Floats:
        total = total_counts(design, among)
        return np.full(len(design.analyses), np.nan) if total is None else effects.growth * total

    patients = {"expected_patients": size} if _counts_patients(effects) else {}
    return {"expected_total_events": size, **patients}


def _counts_patients(effects: Effects) -> bool:
    return all(scale and scale.counts == "patients" for scale in effects.scales)
