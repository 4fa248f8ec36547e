"""The expected duration and patients of a trial that ends once every hypothesis is decided."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.simulation.outcomes import ByReplicate, OutcomeCounts, Outcomes, last_tests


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


@dataclass(frozen=True, eq=False)
class SizedOutcomeCounts(OutcomeCounts):
    """Also counts each of `sizes`, which go by analysis, at the analysis that ends the trial."""

    sizes: Mapping[str, Floats] = field(default_factory=dict)

    def totals(self, outcomes: Outcomes, replicates: int = 1) -> ByReplicate:
        """Return each variable's sum over the trials of each replicate."""
        totals = super().totals(outcomes, replicates)
        if not self.sizes:
            return totals
        decided = outcomes.rejected
        if outcomes.stopped is not None:
            decided = decided | outcomes.stopped
        per_replicate, last = outcomes.trials / replicates, last_tests(self.design)
        reaching = np.zeros((decided.shape[1], replicates))
        reaching[0] = per_replicate
        for k in range(last.max()):
            over = np.bitwise_count(np.bitwise_and.reduce(decided[k < last, k]))
            reaching[k + 1] = per_replicate - over.reshape(replicates, -1).sum(axis=1)
        return totals | {
            name: np.diff(size, prepend=0.0) @ reaching for name, size in self.sizes.items()
        }
