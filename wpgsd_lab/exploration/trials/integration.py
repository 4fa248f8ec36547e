"""The outcomes of a trial with one hypothesis, by integration in place of simulation."""

import numpy as np
from scipy import special

from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.exploration.trials.estimates import ByReplicate, Tally
from wpgsd_lab.exploration.trials.outcomes import WORD, Decider, Outcomes, pack
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.continuation import exit_probabilities


def _information(law: NormalLaw) -> Floats | None:
    """Return the information of the random statistics, if they have independent increments."""
    covariance = law.covariance[law.random][:, law.random]
    if not len(covariance):
        return None
    sd = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(sd, sd)
    information = np.maximum.accumulate(correlation[-1] ** 2)
    if information[0] <= 0:
        return None
    implied = np.minimum.outer(information, information) / np.maximum.outer(
        information, information
    )
    return information if np.allclose(correlation, np.sqrt(implied), rtol=0, atol=1e-9) else None


def integrated_means(law: NormalLaw, decider: Decider, tally: Tally) -> ByReplicate | None:
    """Return each variable as two equal replicates; or None if it has to be simulated."""
    if len(law.seen) > 1 or not decider.table or (information := _information(law)) is None:
        return None
    upper = law.rows(-special.ndtri(np.nan_to_num(decider.table[0][0])))
    lower = law.rows(decider.futility.z) if decider.futility else np.full_like(upper, -np.inf)
    # A statistic that is known crosses a bound for certain, or not at all.
    sd = np.sqrt(np.where(law.random, np.diagonal(law.covariance), 1.0))
    upper = np.where(
        law.random, (upper - law.mean) / sd, np.where(law.mean < upper, 1, -1) * np.inf
    )
    lower = np.where(
        law.random, (lower - law.mean) / sd, np.where(law.mean > lower, -1, 1) * np.inf
    )
    information = information[np.maximum(np.cumsum(law.random) - 1, 0)]
    above, below = exit_probabilities(information, upper, lower)

    # The trial is rejected at some analysis, or futile at one, or neither. A word stands for each.
    chances = np.concatenate([above, below, [max(0.0, 1 - above.sum() - below.sum())]])
    since = np.arange(law.seen.shape[1])[:, None] >= np.flatnonzero(law.seen[0])
    never = np.zeros_like(since)
    rejected, stopped = (
        pack(np.hstack([*ways, never[:, :1]]).repeat(WORD, axis=1)[None])
        for ways in ((since, never), (never, since))
    )
    totals = tally.totals(Outcomes(rejected, stopped, WORD * len(chances)), len(chances))
    return {name: np.stack([n @ chances / WORD] * 2, axis=-1) for name, n in totals.items()}
