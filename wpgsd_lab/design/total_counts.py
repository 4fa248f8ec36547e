"""The events or patients of several hypotheses together, counting the shared ones once."""

from collections.abc import Sequence

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.numeric.arrays import Floats


def lies_within(design: Design, inner: int, outer: int) -> bool:
    """Return True if all that one hypothesis counts is counted by another too."""
    counts = design.state.counts
    return counts.get((min(inner, outer), max(inner, outer))) == counts[inner, inner]


def total_counts(design: Design, among: Sequence[int]) -> Floats | None:
    """Return the counts of these hypotheses by analysis, or None if the design does not tell."""
    for i in among:  # one hypothesis may hold the patients of all
        if all(lies_within(design, j, i) for j in among):
            return np.asarray(design.own_counts[i])
    trial = design.trial
    if trial is None or design.plan.information.typed or design.analyses_held:
        return None
    comparisons = [trial.by_position[i] for i in among]
    if len({c.endpoint for c in comparisons}) > 1:
        return None
    if not trial.populations.strata and len({c.population for c in comparisons}) > 1:
        return None  # the entries of the table may overlap
    rows = [n for path, n in trial.events.items() if any(trial.uses(c, path) for c in comparisons)]
    analyses = range(len(design.analyses))
    return np.array([float(sum(row[min(k, len(row) - 1)] for row in rows)) for k in analyses])
