"""A brute-force model of a trial's patients, and strategies that draw such trials.

Nothing here imports the package. A statistic is a difference of means over listed patients, so its
variance, its mean and its correlation with another follow from each patient's coefficient.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from hypothesis import strategies as st


@dataclass
class DrawnTrial:
    """A trial whose events fall in the arms in proportion to the allocation."""

    allocation: dict  # by arm
    stated: bool
    units: dict  # by stratum, then period: the events for each unit of allocation
    comparisons: dict  # by hypothesis: the treated arms, the control arms and the strata

    @property
    def analyses(self):
        return len(next(iter(self.units.values())))

    def events(self, arm, stratum):
        """Return the cumulative events of one arm and stratum."""
        return [self.allocation[arm] * n for n in itertools.accumulate(self.units[stratum])]

    def patients(self, survivors=0):
        """List the patients, each with the analysis that first sees an event.

        Each unit of allocation also has `survivors` patients in each stratum who have none.
        """
        rows = [
            (arm, stratum, k)
            for arm, size in self.allocation.items()
            for stratum, by_period in self.units.items()
            for k, n in [*enumerate(by_period), (np.inf, survivors)]
            for _ in range(size * n)
        ]
        return pd.DataFrame(rows, columns=["arm", "stratum", "seen_at"])

    def coefficients(self):
        """Return each patient's coefficient in each statistic: (analysis, hypothesis, patient)."""
        patients = self.patients()
        table = np.zeros((self.analyses, len(self.comparisons), len(patients)))
        for k in range(self.analyses):
            for i, (treated, control, strata) in enumerate(self.comparisons.values()):
                counted = patients.stratum.isin(strata) & (patients.seen_at <= k)
                for arms, sign in ((treated, 1), (control, -1)):
                    side = (counted & patients.arm.isin(arms)).to_numpy()
                    table[k, i, side] = sign / side.sum()
        return table

    def standard_errors(self):
        """Return (hypothesis, analysis), for outcomes of variance 1."""
        return np.linalg.norm(self.coefficients(), axis=2).T

    def correlation(self):
        """Return the matrix of all statistics, analysis by analysis."""
        rows = np.concatenate(self.coefficients())
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return rows @ rows.T

    def counts(self):
        """Return each hypothesis's events and each pair's common events, as a user would count."""
        used = self.coefficients() != 0
        numbered = list(enumerate(self.comparisons))
        return {
            a if i == j else f"{a} & {b}": (used[:, i] & used[:, j]).sum(axis=1).tolist()
            for (i, a), (j, b) in itertools.combinations_with_replacement(numbered, 2)
        }


@st.composite
def comparisons(draw, arms, strata):
    """Draw the treated arms, the control arms and the strata of one comparison."""
    order = draw(st.permutations(arms))
    treated = draw(st.integers(1, min(2, len(arms) - 1)))
    control = draw(st.integers(1, min(2, len(arms) - treated)))
    population = draw(st.just(strata) | st.lists(st.sampled_from(strata), min_size=1, unique=True))
    return order[:treated], order[treated : treated + control], sorted(population)


@st.composite
def units(draw, strata, analyses):
    added = st.lists(st.integers(8, 30), min_size=analyses, max_size=analyses)
    return {stratum: draw(added) for stratum in strata}


@st.composite
def trials(draw, least_analyses=1, most_hypotheses=4):
    """Draw 2 to 5 arms and 1 to 3 strata. Sides may be pooled, and an arm may be on both."""
    arms = list("ABCDE"[: draw(st.integers(2, 5))])
    strata = ["s1", "s2", "s3"][: draw(st.integers(1, 3))]
    stated = draw(st.booleans())
    allocation = {arm: draw(st.integers(1, 3)) if stated else 1 for arm in arms}
    compared = draw(st.lists(comparisons(arms, strata), min_size=2, max_size=most_hypotheses))
    added = draw(units(strata, draw(st.integers(least_analyses, 3))))
    return DrawnTrial(allocation, stated, added, {f"H{i}": c for i, c in enumerate(compared, 1)})
