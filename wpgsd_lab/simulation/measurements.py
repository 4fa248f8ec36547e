"""Draw responses and measurements, and compute their test statistics.

A design's effects are about whole sides of comparisons. `measured_endpoints` finds a rate, or a
mean and variance, for each arm and stratum that gives those effects. Outcomes are then drawn as
their sums in each arm, stratum and period, which is all that the tests use.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.design.scales import STANDARDIZED_DIFFERENCE, RateScale, Scale
from wpgsd_lab.design.survival.expected_events import Group
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.numeric.arrays import Floats, Ints
from wpgsd_lab.numeric.rates import restricted_rates
from wpgsd_lab.simulation.measured_patients import MeasuredPatients, measured_patients

# Protocols round their assumptions. These may disagree by this much in a rate, by this many
# standard deviations in a mean, or by this fraction of a variance.
_ROUNDED = 0.01


class TwoSampleTest(NamedTuple):
    """The test of one hypothesis, whose null is treatment = slope * control + shift.

    `sides` (side, stratum of the test, arm, stratum) is 1 for the cells that are pooled into the
    treatment's side, and then the control's, of each of the test's strata.
    """

    hypothesis: int
    sides: Floats
    slope: float
    shift: float


@dataclass(frozen=True, eq=False)
class MeasuredEndpoint:
    """The true outcomes (arm, stratum) of one endpoint, and the tests of its hypotheses.

    `kind` is "rates", "sd" for means, or "standardized". For rates, `variance` is None.
    """

    kind: str
    patients: MeasuredPatients
    mean: Floats
    variance: Floats | None
    tests: Sequence[TwoSampleTest]

    def draw(self, patients: Ints, rng: np.random.Generator) -> Floats:
        """Draw outcomes for cumulative `patients` (trial, analysis, arm, stratum).

        The result has a further first axis: the patients, their outcomes' sum, and their squares'.
        """
        added = np.diff(patients, axis=1, prepend=0)
        if self.variance is None:
            total = squares = rng.binomial(added, self.mean).astype(float)
        else:
            # The mean of normal outcomes is independent of their squares about it, a chi-square.
            total = rng.normal(added * self.mean, np.sqrt(added * self.variance))
            about_mean = 2 * self.variance * rng.standard_gamma(np.maximum(added - 1, 0) / 2)
            squares = about_mean + total**2 / np.maximum(added, 1)
        return np.cumsum([added, total, squares], axis=2)

    def statistic(self, test: TwoSampleTest, sums: Floats) -> Floats:
        """Return Z (trial, analysis) from the result of `draw`. With no information, Z is 0.

        Strata have the weights of Cochran, Mantel and Haenszel. Rates have the variance of
        Miettinen and Nurminen (1985), and means have each side's sample variance.
        """
        n, mean, variance = _moments(np.einsum("mtkas,dgas->mdtkg", sums, test.sides))
        weight = n[0] * n[1] / np.maximum(n[0] + n[1], 1)
        n = np.maximum(n, 1)
        if self.variance is None:
            rates = np.array(
                restricted_rates(mean[0], mean[1], n[0] / n[1], test.slope, test.shift)
            )
            variance = rates * (1 - rates) * n.sum(axis=0) / (n.sum(axis=0) - 1)
        contrast = (weight * (mean[0] - test.slope * mean[1] - test.shift)).sum(axis=-1)
        squared_error = variance[0] / n[0] + test.slope**2 * variance[1] / n[1]
        error = np.sqrt((weight**2 * squared_error).sum(axis=-1))
        return np.asarray(np.divide(contrast, error, out=np.zeros(error.shape), where=error > 0))

    def observed(self, test: TwoSampleTest, sums: Floats) -> Floats:
        """Return the rates or deviations (trial, analysis, side); NaN with too few patients."""
        n, mean, variance = _moments(np.einsum("mtkas,dgas->mtkd", sums, test.sides))
        values = mean if self.variance is None else np.sqrt(variance)
        return np.where((n > 1).all(axis=-1, keepdims=True), values, np.nan)


def _moments(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the sizes, means and variances of samples, from their sums of powers 0, 1 and 2."""
    n, total, squares = sums
    mean = total / np.maximum(n, 1)
    return n, mean, np.maximum(squares - total * mean, 0) / np.maximum(n - 1, 1)


def measured_hypotheses(design: Design) -> list[int]:
    """Return the hypotheses outside the survival model, if each has rates or means to draw."""
    survival, scales = design.plan.information.survival, Effects.unstated(design).scales
    outside = [i for i in range(len(scales)) if not (survival and survival.covers(i))]
    for i in outside:
        scale = scales[i]
        if scale is None or scale.counts != "patients":
            raise InputError(
                f"The design has no survival model for {design.hypotheses[i]}, and no rates or "
                "means, so its patients cannot be drawn. Give it an endpoint in survival; or give "
                "it rates, a difference with sd, or a standardized_difference in effects."
            )
    return outside


def measured_endpoints(
    design: Design, effects: Effects, hypotheses: Sequence[int]
) -> list[MeasuredEndpoint]:
    """Return what is needed to draw and test these hypotheses, by endpoint."""
    if not hypotheses:
        return []
    return [_endpoint(design, effects, each) for each in measured_patients(design, hypotheses)]


def _kind(scale: Scale | None) -> str:
    if isinstance(scale, RateScale):
        return "rates"
    return "standardized" if scale is STANDARDIZED_DIFFERENCE else "sd"


def _endpoint(design: Design, effects: Effects, patients: MeasuredPatients) -> MeasuredEndpoint:
    """Return an endpoint whose cells have the effects of its hypotheses at their last tests."""
    kind, *others = {_kind(effects.scales[i]) for i in patients.groups}
    if others:
        raise InputError(
            f"The effects on {patients.name} are of different kinds, but a patient has one outcome "
            "for each endpoint. State them alike, or name different endpoints in trial.comparisons."
        )
    tests, weights, stated, differences = [], [], [], []
    for i, group in patients.groups.items():
        scale, nuisance, tested = effects.scales[i], effects.nuisance[i], design.tested[i]
        effect, *later = np.unique(effects.effect[i, tested])
        if later:
            raise InputError(
                f"effects.{design.hypotheses[i]} differs between analyses, and patients are drawn "
                "with one effect. Give one number, or use power."
            )
        slope, shift = 1.0, effects.null[i]
        if isinstance(scale, RateScale):
            slope, shift = np.array(scale.line(effects.null[i]))
            control = nuisance.control_rate
            stated += [float(scale.treatment_rate(effect, control)), control]
        else:
            stated += [nuisance.treatment_sd**2, nuisance.control_sd**2] if kind == "sd" else [1, 1]
        is_stratified = design.plan.information.stated.effects[i].stratified
        sides = _sides(group, patients.shares, is_stratified)
        tests.append(TwoSampleTest(i, sides, slope, shift))
        weights += list(_weights(sides, patients.planned[np.flatnonzero(tested)[-1]]))
        differences.append(effect)

    sizes, rows, values = patients.planned[-1], np.array(weights), np.array(stated, float)
    # A cell starts from the mean of what is stated for the sides that hold it.
    holds = rows > 0
    start = np.einsum("ras,r->as", holds, values) / np.maximum(holds.sum(axis=0), 1)
    if kind == "rates":
        rates = np.clip(_nearest(start, sizes, rows, values), 0, 1)
        _require_met(patients.name, "rates", _averages(rows, rates) - values)
        return MeasuredEndpoint(kind, patients, rates, None, tests)
    contrasts = rows[::2] - rows[1::2]
    mean = _nearest(np.zeros(sizes.shape), sizes, contrasts, np.array(differences))
    misfit = (_averages(contrasts, mean) - differences) / np.sqrt(values[1::2])
    _require_met(patients.name, "differences", misfit)
    # A side's variance includes that between the means of its cells.
    within = values - (_averages(rows, mean**2) - _averages(rows, mean) ** 2)
    variance = np.maximum(_nearest(start, sizes, rows, within), 0)
    _require_met(patients.name, "variances", (_averages(rows, variance) - within) / values)
    return MeasuredEndpoint(kind, patients, mean, variance, tests)


def _sides(group: Group, shares: Floats, is_stratified: bool) -> Floats:
    """Return the `sides` of a test. Strata whose allocations differ are never pooled."""
    treated, both = (shares[list(arms)].sum(axis=0) for arms in (group.treatment, group.arms))
    together: dict[float, list[int]] = {}
    for s in group.strata:
        together.setdefault(s if is_stratified else round(treated[s] / both[s], 12), []).append(s)
    sides = np.zeros((2, len(together), *shares.shape))
    for g, strata in enumerate(together.values()):
        sides[0, g][np.ix_(group.treatment, strata)] = 1
        sides[1, g][np.ix_(group.control, strata)] = 1
    return sides


def _weights(sides: Floats, patients: Floats) -> Floats:
    """Return each cell's weight (side, arm, stratum) in the mean that a test finds on each side."""
    cells = sides * patients
    n = np.maximum(cells.sum(axis=(2, 3)), np.finfo(float).tiny)
    weight = n[0] * n[1] / (n[0] + n[1])
    return np.asarray(np.einsum("dgas,dg->das", cells, weight / weight.sum() / n))


def _averages(rows: Floats, cells: Floats) -> Floats:
    return np.asarray(np.einsum("ras,as->r", rows, cells))


def _nearest(start: Floats, sizes: Floats, rows: Floats, values: Floats) -> Floats:
    """Return cells whose averages by `rows` are `values`, and which are the nearest to `start`.

    The distance is the sum of squares over patients. Rows that nearly repeat others, as pooled arms
    do, are met by least squares.
    """
    scale = 1 / np.sqrt(np.maximum(sizes, 1))
    matrix = (rows * scale).reshape(len(rows), -1)
    step = np.linalg.lstsq(matrix, values - _averages(rows, start), rcond=_ROUNDED)[0]
    return np.asarray(start + scale * step.reshape(scale.shape))


def _require_met(name: str, what: str, misfit: Floats) -> None:
    if np.abs(misfit).max() > _ROUNDED:
        raise InfeasibleError(
            f"No patients were found who have all the {what} that effects gives on {name}. Check "
            "that those of pooled arms and of whole populations agree with those of their parts."
        )
