"""The joint normal distribution of the statistics that a power calculation takes to be true.

The correlation of comparisons that share an arm depends on the allocation. If the bounds assumed a
different allocation they may not keep their level, and power is simulated under the true allocation
where that is possible. The variance of a rate depends on the effect, and so do the deviation of its
statistic and its correlation with other rates.
"""

import dataclasses
import functools
import itertools
import json
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from wpgsd_lab.design.adapted_from import seen_at_interim
from wpgsd_lab.design.between import Between, in_order, is_matrix, read_between, read_correlation
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.design.normal_law import NormalLaw, tests_and_futility_looks
from wpgsd_lab.design.scales import SCALES, RateScale
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.exact.correlation import count_array
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.simulation.illness_death import with_illness_death
from wpgsd_lab.warning_log import caution, collecting

_SAME_RATIO = 0.01  # relative; a ratio may be rounded, or come from the arms' actual sizes
# Correlations this close are taken as equal, since counts are rounded and vary by chance.
_SAME_CORRELATION = 0.02
_EFFECT_ON_EVENTS = 0.15  # how far an effect may move the control's part of a comparison's events
_SD_PLACES = 9  # more would only lengthen the exact covariances
_REMEDY = "State the allocation in the design's trial, like allocation = { E1 = 1, E2 = 1, C = 2 }."
TrueCorrelation: TypeAlias = Design | Floats


def under_allocation(design: Design, ratio: Floats) -> Design:
    """Return a design that has the true correlation under these treatment-to-control ratios.

    Warn if the ratios contradict the design's allocation, or affect comparisons that share an arm.
    """
    names, assumed = design.hypotheses, Effects.unstated(design).ratio
    differ = [
        i for i in range(len(names)) if not math.isclose(ratio[i], assumed[i], rel_tol=_SAME_RATIO)
    ]
    if not differ:
        return design
    shared = _pairs_with_a_shared_arm(design, ratio)
    affected = [(i, j) for i, j in shared if i in differ or j in differ]
    true_design = _reallocated(design, ratio) if affected else design
    simulated = "that of the design" if true_design is design else "that of the allocation given"
    # Arms whose allocation is not stated are only presumed equal, so nothing contradicts them.
    is_stated = design.allocation or (design.trial and design.trial.states_allocation)
    contradicted = [i for i in differ if is_stated and i in design.state.contrasts]
    if contradicted:
        i = contradicted[0]
        caution(
            AssumptionWarning(
                f"allocation is {ratio[i]:g} for {names[i]}, and the design's own is "
                f"{assumed[i]:g}. The bounds keep the design's, and the correlation simulated is "
                f"{simulated}. Leave allocation out, or change it in the design."
            )
        )
    elif affected:
        i, j = affected[0]
        described = design.state.contrasts
        sharing = "share an arm" if described else "seem, by their counts, to share an arm"
        caution(
            AssumptionWarning(
                f"The allocation is unequal, and {names[i]} and {names[j]} {sharing}. The design's "
                "correlation assumes equal arms, so parametric bounds may not keep their level. "
                f"The correlation simulated is {simulated}. {_REMEDY}"
            )
        )
    return true_design


def _pairs_with_a_shared_arm(design: Design, ratio: Floats) -> list[tuple[int, int]]:
    """Return the pairs of hypotheses that share an arm, by the design's arms or else its counts."""
    if design.trial:
        return design.trial.pairs_with_a_shared_arm()
    contrasts = design.state.contrasts
    if contrasts:
        pairs = itertools.combinations(sorted(contrasts), 2)
        return [(i, j) for i, j in pairs if contrasts[i].overlaps_partly(contrasts[j])]
    counts = count_array(design.state.counts, len(design.hypotheses))[-1]
    pairs = itertools.combinations(range(len(counts)), 2)
    return [(i, j) for i, j in pairs if _looks_like_a_shared_arm(counts, i, j, ratio)]


def _looks_like_a_shared_arm(counts: Floats, i: int, j: int, ratio: Floats) -> bool:
    """Return True if the counts of i and j suggest a shared control arm that ignores `ratio`."""
    totals = np.diagonal(counts)
    if not 0 < counts[i, j] < min(totals[i], totals[j]):
        return False  # apart, nested or unknown
    if ((counts[i] == totals[i]) & (counts[j] == totals[j])).any():
        return False  # subgroups of a third hypothesis's population
    correlation = counts[i, j] / math.sqrt(totals[i] * totals[j])
    treated = ratio[[i, j]] / (1 + ratio[[i, j]])
    if abs(correlation - math.sqrt(treated.prod())) < _SAME_CORRELATION:
        return False  # the counts already allow for the allocation
    # A shared control gives 0.5 with equal arms, and the second value at the stated ratios.
    least, most = sorted([0.5, math.sqrt((1 - treated).prod())])
    return bool(least - _EFFECT_ON_EVENTS < correlation < most + _EFFECT_ON_EVENTS)


def _reallocated(design: Design, ratio: Floats) -> Design:
    """Return the design with arm sizes in these ratios, or unchanged if that is not possible."""
    if design.trial is None or design.trial.allocation_by_stratum:
        return design
    arms = design.trial.arms
    # Each comparison requires (treated patients) - ratio * (control patients) = 0.
    equations = np.zeros((len(ratio), len(arms)))
    for i, contrast in design.state.contrasts.items():
        for arm, sign in contrast.signs.items():
            equations[i, arms.index(arm)] = 1.0 if sign > 0 else -ratio[i]
    sizes = 1 - np.linalg.pinv(equations, 1e-9) @ equations.sum(axis=1)  # the nearest to equal
    if sizes.min() < 1e-6:
        return design
    allocation = dict(zip(arms, (sizes / sizes.min()).round(6).tolist(), strict=True))
    try:
        with collecting():
            return design.replace(trial=design.trial.keys() | {"allocation": allocation})
    except InputError:  # a survival model, or observed counts by pair, fix the allocation
        return design


def _under_true_rates(design: Design, effects: Effects) -> Design:
    """Return a design that has the correlation of its rates under these effects, not the nulls.

    Stratified tests, and a trial with observed variances, keep the design's correlation.
    """
    stated = design.plan.information.stated
    of_rates = {i: effect for i, effect in stated.effects.items() if effect.rates}
    related = any(len(of_rates.keys() & set(block)) > 1 for block in design.state.planned.blocks)
    if not related or design.observed.effects or any(e.stratified for e in of_rates.values()):
        return design
    if np.isnan(effects.effect[list(of_rates)]).all():
        return design
    deviations = []
    for i, effect in of_rates.items():
        scale, control = SCALES[effect.scale], effects.nuisance[i].control_rate
        assert isinstance(scale, RateScale)
        # If a keyword takes the place of the rates, it gives no variance, so the null's is kept.
        is_assumed = effects.scales[i] is scale and not np.isnan(effects.effect[i, -1])
        margin = float(stated.margin(i))
        rate = float(scale.treatment_rate(effects.effect[i, -1] if is_assumed else margin, control))
        control_sd = math.sqrt(control * (1 - control)) * (margin if scale.is_ratio else 1)
        deviations.append((i, math.sqrt(rate * (1 - rate)), control_sd))
    try:
        return _with_deviations(design, tuple(deviations))
    except InputError:
        caution(
            AssumptionWarning(
                "The assumed rates give no possible correlation, so the one under the null "
                "hypotheses is simulated. Check that the rates of nested populations agree."
            )
        )
        return design


@functools.lru_cache(maxsize=8)
def _with_deviations(design: Design, deviations: tuple[tuple[int, float, float], ...]) -> Design:
    """Return the design with these (hypothesis, treatment's sd, control's sd) in place of rates."""
    tables = design.plan.information.stated.keys(design.hypotheses)["effects"]
    for i, treatment, control in deviations:
        sd = {"treatment": round(treatment, _SD_PLACES), "control": round(control, _SD_PLACES)}
        tables[design.hypotheses[i]] = {"difference": 0, "sd": sd}
    with collecting():  # the design's cautions were given when it was made
        return design.replace(effects=tables, null=None, futility=None, adapted_from=None)


def true_law(
    design: Design,
    effects: Effects,
    correlation: TrueCorrelation | None,
    between: Between | None,
    like: Design | None = None,
    after: int | None = None,
) -> NormalLaw:
    """Return the joint normal distribution of the statistics under these effects.

    The correlation is the design's, at the assumed rates, unless `correlation` is given. `between`
    fills in the correlations between blocks. `like` is as for `with_illness_death`. The law
    includes the statistics that a rule sees `after` an analysis, and those of past adaptations.
    """
    seen = tests_and_futility_looks(design) | ~np.isnan(recorded_p(design))
    if after is not None:
        seen = seen | seen_at_interim(design.state, after)
    _require_known_variances(design, effects)
    allocated = under_allocation(design, effects.ratio)
    source = _under_true_rates(allocated, effects) if correlation is None else correlation
    law = _correlated(design, seen, effects, source, between, like)
    return law.with_deviations(effects.deviation)


def recorded_p(design: Design) -> Floats:
    """Return the p-values (hypothesis, analysis) that a design was adapted on, or else NaN."""
    p = np.full(design.tested.shape, np.nan)
    if origin := design.adapted_from:
        p[:, : origin.after] = origin.p
    return p


def _require_known_variances(design: Design, effects: Effects) -> None:
    """Refuse an effect whose Z under a new allocation does not follow from the information."""
    for i in sorted(design.state.reallocated):
        if np.isnan(effects.effect[i, -1]) or design.stopped[i, -1]:
            continue
        _, treatment_sd, control_sd = effects.nuisance[i]
        unequal = isinstance(effects.scales[i], RateScale) or abs(treatment_sd - control_sd) > 0
        if unequal or not math.isclose(effects.ratio[i], Effects.unstated(design).ratio[i]):
            cause = "its two sides have different variances" if unequal else "allocation is given"
            raise InputError(
                f"An adaptation changed the allocation of {design.hypotheses[i]}, and {cause}, so "
                "its effect does not give the mean of its later statistics. Give its drift."
            )


def _correlated(
    design: Design,
    seen: Bools,
    effects: Effects,
    source: TrueCorrelation,
    between: Between | None,
    like: Design | None,
) -> NormalLaw:
    """Return the law with the effects' means, unit variances and the correlation of `source`."""
    mean = effects.mean.T[seen.T]
    if not isinstance(source, Design):
        if between is not None:
            raise InputError("A matrix gives the whole correlation. Leave between out.")
        return NormalLaw(
            design, seen, mean, read_correlation(design, seen, source, "a design, or a matrix")
        )
    if set(source.correlation.statistics) != set(design.correlation.statistics):
        raise InputError(
            "The design given as correlation must test the same hypotheses at the same analyses."
        )
    # The other design may list the hypotheses in another order.
    analysis, hypothesis = np.nonzero(seen.T)
    in_source = np.array([source.hypotheses.index(name) for name in design.hypotheses])[hypothesis]
    seen_in_source = np.zeros(source.tested.shape, bool)
    seen_in_source[in_source, analysis] = True
    law = _completed(NormalLaw.of(source, seen_in_source), between, like, design.hypotheses)
    order = (np.cumsum(seen_in_source.T) - 1).reshape(seen_in_source.T.shape)[analysis, in_source]
    matrix = law.covariance[np.ix_(order, order)]
    return dataclasses.replace(law, design=design, seen=seen, mean=mean, covariance=matrix)


def _completed(
    law: NormalLaw, between: Between | None, like: Design | None, names: Sequence[str]
) -> NormalLaw:
    """Fill in the unknown correlations: with `between`, or an illness-death model, or else 0.

    A plain matrix has the order of `names`, which the law's design may list in another order.
    """
    if between is None:
        law = with_illness_death(law, like)
        if not law.open:
            return law
        is_unlinked = law.design.survival and "correlation" not in law.filled_by
        link = ". If two endpoints are PFS and OS, survival.illness_death can link them"
        caution(
            AssumptionWarning(
                "The design leaves some correlations open, and they are taken as 0. State them "
                f"with between{link if is_unlinked else ''}."
            )
        )
    else:
        law = law.within_blocks()
        if not law.open:
            raise InputError(
                "The design gives every correlation, so between has none to fill. To change "
                "them, pass correlation."
            )
        if is_matrix(between):
            order = [names.index(name) for name in law.design.hypotheses]
            between = in_order(between, names)[np.ix_(order, order)]
    value = read_between(law, 0.0 if between is None else between)
    return law.with_covariance(law.completed(value), between=_recorded(value, law.design, names))


def _recorded(between: float | Floats, source: Design, names: Sequence[str]) -> float | str:
    """Return `between` for a result's attributes. A matrix is JSON text, in the order of `names`.

    Text passes unchanged through netCDF, a sweep and its store.
    """
    if isinstance(between, float):
        return between
    order = [source.hypotheses.index(name) for name in names]
    rows = between[np.ix_(order, order)].tolist()
    return json.dumps([[None if math.isnan(value) else value for value in row] for row in rows])
