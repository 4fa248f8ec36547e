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


@dataclass
class MeasuredTrial:
    """A trial of responses or measurements, whose patients differ in variance or in allocation.

    A statistic compares one arm with another within each stratum in which both are open, and
    weights each stratum by n1 n0 / (n1 + n0). With one allocation that is the difference of means.
    """

    allocation: dict  # by stratum, then arm; an arm that is not open has no entry
    units: dict  # by stratum, then period: the patients for each unit of allocation
    comparisons: dict  # by hypothesis: the treated arm, the control arm and the strata
    sd: dict | None = None  # by arm, then stratum
    control_rate: dict | None = None  # by stratum
    scale: str = "difference"
    margins: dict | None = None  # by treated arm
    stratified: bool = False

    def patients(self):
        rows = [
            (arm, stratum, k)
            for stratum, sizes in self.allocation.items()
            for arm, size in sizes.items()
            for k, n in enumerate(self.units[stratum])
            for _ in range(size * n)
        ]
        patients = pd.DataFrame(rows, columns=["arm", "stratum", "seen_at"])
        cells = list(zip(patients.arm, patients.stratum, strict=True))
        if self.sd:
            return patients.assign(mean=0.0, variance=[self.sd[a][s] ** 2 for a, s in cells])
        rates = np.array([self._null_rate(arm, stratum) for arm, stratum in cells])
        return patients.assign(mean=rates, variance=rates * (1 - rates))

    def _null_rate(self, arm, stratum):
        rate = self.control_rate[stratum]
        if arm not in self.margins:
            return rate
        return rate * self.margins[arm] if self.scale == "ratio" else rate + self.margins[arm]

    def concurrent(self, name):
        """Return the strata of a hypothesis in which both of its arms are open."""
        treated, control, strata = self.comparisons[name]
        return [s for s in strata if {treated, control} <= self.allocation[s].keys()]

    def side(self, name, arm):
        """Return the patients of one arm in a hypothesis."""
        patients = self.patients()
        return patients[(patients.arm == arm) & patients.stratum.isin(self.concurrent(name))]

    def loadings(self):
        """Return each statistic's loadings on independent terms of variance 1, by analysis.

        A patient has two terms. One is the outcome within the stratum. The other is the stratum
        that the patient happens to be in, which adds variance unless the test is stratified.
        """
        patients, rows = self.patients(), []
        for k in range(len(next(iter(self.units.values())))):
            for name, (treated, control, _) in self.comparisons.items():
                slope = self.margins[treated] if self.scale == "ratio" else 1
                row, between, total = np.zeros(len(patients)), np.zeros(len(patients)), 0.0
                for stratum in self.concurrent(name):
                    seen = (patients.stratum == stratum) & (patients.seen_at <= k)
                    one, other = (
                        (seen & (patients.arm == a)).to_numpy() for a in (treated, control)
                    )
                    weight = 1 / (1 / one.sum() + 1 / other.sum())
                    row[one], row[other] = weight / one.sum(), -slope * weight / other.sum()
                    total += weight
                for arm in () if self.stratified else (treated, control):
                    means = self.side(name, arm)["mean"]
                    between[means.index] = means - means.mean()
                rows.append(
                    np.concatenate([row * np.sqrt(patients.variance), row * between]) / total
                )
        return np.array(rows)

    def correlation(self):
        rows = self.loadings()
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return rows @ rows.T

    def standard_errors(self):
        """Return (hypothesis, analysis), under the null hypotheses."""
        return np.linalg.norm(self.loadings(), axis=1).reshape(-1, len(self.comparisons)).T


@st.composite
def measured_trials(draw):
    """Draw rates or means. Either the allocation or the variance differs between the strata.

    Every population's overlap with another is itself tested, in the same arms, so that the stated
    rates or deviations determine the whole correlation.
    """
    arms, strata = list("ABC"[: draw(st.integers(2, 3))]), ["s1", "s2", "s3"]
    by_stratum, rates = draw(st.booleans()), draw(st.booleans())
    sizes = st.fixed_dictionaries(dict.fromkeys(arms, st.integers(1, 3)))
    allocation = dict.fromkeys(strata, draw(sizes))
    if by_stratum:
        allocation = {stratum: draw(sizes) for stratum in strata}
        if len(arms) == 3 and draw(st.booleans()):
            del allocation["s1"]["C"]  # an arm that opens later

    def each_stratum(values):
        return (
            {s: draw(values) for s in strata}
            if not by_stratum
            else dict.fromkeys(strata, draw(values))
        )

    periods = draw(st.lists(st.integers(2, 5), min_size=1, max_size=2))
    if by_stratum:
        added = draw(units(strata, len(periods)))
    else:  # the mix of strata stays the same, as one stated rate for each hypothesis implies
        added = {
            s: [share * n for n in periods] for s, share in each_stratum(st.integers(1, 5)).items()
        }
    chains = [[["s2"], strata], [["s2"], ["s1", "s2"], strata], [["s2"], ["s3"], strata], [strata]]
    stratified = rates and not by_stratum and draw(st.booleans())
    if stratified:  # each population is its inner populations and one more stratum
        chains = chains[1:3]
    else:
        chains.append([["s2"], ["s1", "s2"], ["s2", "s3"]])
    pairs = [(arm, "A") for arm in arms[1:]]
    if not rates and len(arms) == 3 and draw(st.booleans()):
        pairs = [("B", "A"), ("C", "B")]
    compared = [(*pair, each) for each in draw(st.sampled_from(chains)) for pair in pairs]
    trial = MeasuredTrial(allocation, added, {f"H{i}": c for i, c in enumerate(compared, 1)})
    if not rates:
        trial.sd = {arm: each_stratum(st.sampled_from([1, 1.5, 2, 4])) for arm in arms}
        return trial
    trial.control_rate = each_stratum(st.sampled_from([0.15, 0.3, 0.5, 0.85]))
    trial.scale, trial.stratified = draw(st.sampled_from(["difference", "ratio"])), stratified
    margins = [1, 0.8] if trial.scale == "ratio" else [0, -0.1]
    trial.margins = {arm: draw(st.sampled_from(margins)) for arm in arms[1:]}
    return trial
