"""Broken procedures, which the FWER check must catch."""

import dataclasses
import functools

import numpy as np
from scipy import special

import wpgsd_lab as wl


def no_adjustment_for_analyses(design, p):
    """The graph at full level at every analysis."""

    def bounds(intersection):
        return design.alpha * intersection.weights[:, None] * intersection.tested

    return wl.from_bounds(bounds)(design, p)


def five_percent_loose(design, p):
    return wl.reject(design, p / 1.05)


@functools.lru_cache(maxsize=1)
def _overstated(design):
    """Add 0.2 to each correlation where the counts are equal, and less where they are not."""
    counts = design.to_dict()["counts"]
    added = {name: np.diff(row, prepend=0) for name, row in counts.items()}
    for name in counts:
        if " & " in name:
            most = np.minimum(*(added[member] for member in name.split(" & ")))
            counts[name] = np.cumsum(added[name] + np.minimum(0.2 * most, most - added[name]))
    try:
        return design.replace(counts=counts)
    except wl.InfeasibleError:
        return design


def correlation_overstated(design, p):
    return wl.reject(_overstated(design), p)


def full_alpha_after_a_rejection(design, p):
    rejected = wl.reject(design, p)
    bounds = wl.boundaries(design).p_bound
    alone = np.array([bounds.sel(intersection=h, hypothesis=h) for h in design.hypotheses])
    crossed = np.logical_or.accumulate((p <= alone) & (alone > 0), axis=2)
    return rejected | (rejected.any(axis=1, keepdims=True) & crossed)


def naive_hierarchy(design, p):
    """Glimm, Maurer and Bretz (2010): test the second at full alpha when the first is rejected."""
    rejected = np.zeros(p.shape, bool)
    first = design.replace(graph=wl.Graph.bonferroni(design.hypotheses, {design.hypotheses[0]: 1}))
    rejected[:, 0] = wl.reject(first, p)[:, 0]
    if p.shape[1] > 1:
        just_now = np.diff(rejected[:, 0], axis=1, prepend=False)
        rejected[:, 1] = np.logical_or.accumulate(just_now & (p[:, 1] <= design.alpha), axis=1)
    return rejected


simes_at_negative_correlation = dataclasses.replace(
    wl.simes, domain=wl.Domain(analyses=1, alphas=[0.4]), name="simes_at_negative_correlation"
)


def _loose_boundaries(design):
    bounds = wl.boundaries(design)
    return bounds.assign(p_bound=bounds.p_bound * 1.001)


declared_a_thousandth_loose = wl.Procedure(
    lambda design, p: wl.reject(design, p / 1.001),
    boundaries=_loose_boundaries,
    name="declared_a_thousandth_loose",
)


def _lifted(design, members):
    weights = np.array([float(w) for w in design.graph.intersection_weights()[members].values()])
    if len(members) < 5:
        return weights
    return np.where(weights > 0, np.maximum(weights, weights.mean()), 0.0)


def lifts_small_weights(design, p):
    """Weighted Bonferroni that, from five hypotheses, lifts small positive weights to the mean."""

    def bounds(intersection):
        levels = design.alpha * _lifted(design, intersection.members)
        return (levels / intersection.tested.sum(axis=1))[:, None] * intersection.tested

    return wl.from_bounds(bounds)(design, p)


def forgets_after_a_skip(design, p):
    """Starts a hypothesis's spending afresh after it skips a middle analysis."""
    rejected = wl.reject(design, p)
    resumed = {}
    for name, tested in zip(design.hypotheses, design.tested, strict=True):
        at = np.flatnonzero(tested) + 1
        gaps = np.flatnonzero(np.diff(at) > 1)
        resumed[name] = at[gaps[0] + 1 if len(gaps) else 0 :].tolist()
    if sum(map(len, resumed.values())) == design.tested.sum():
        return rejected
    afresh = design.replace(tested_at=resumed)
    return rejected | wl.reject(afresh, np.where(afresh.tested, p, np.nan))


def ignores_alpha(design, p):
    return wl.reject(design.replace(alpha=0.025), p)


def unadjusted_after_harm(design, p):
    """Holm's procedure at the last analysis, but unadjusted once any Z is below -4."""
    last, count = np.nan_to_num(p[:, :, -1], nan=0.5), p.shape[1]
    order = np.argsort(last, axis=1)
    steps = np.take_along_axis(last, order, axis=1) <= design.alpha / np.arange(count, 0, -1)
    holm = np.take_along_axis(np.logical_and.accumulate(steps, axis=1), order.argsort(axis=1), 1)
    harm = (np.where(design.stopped[:, -1], 0, last) > special.ndtr(4)).any(axis=1, keepdims=True)
    rejected = np.zeros(p.shape, bool)
    rejected[:, :, -1] = np.where(harm, last <= design.alpha, holm)
    return rejected


def one_percent_loose(design, p):
    return wl.reject(design, p / 1.01)


@functools.lru_cache(maxsize=1)
def _at_final_correlation(design):
    counts = {name: np.array(row, float) for name, row in design.to_dict()["counts"].items()}
    for name in counts:
        if " & " in name:
            one, other = (counts[member] / counts[member][-1] for member in name.split(" & "))
            counts[name] = counts[name][-1] * np.sqrt(one * other)
    try:
        return design.replace(counts=counts)
    except wl.InfeasibleError:
        return design


def final_correlation_at_interims(design, p):
    return wl.reject(_at_final_correlation(design), p)


def one_wrong_step(design, p):
    """Holm's procedure, with the divisor 5 for 6 at the third of eight steps."""
    divisors = np.arange(p.shape[1], 0, -1)
    if len(divisors) == 8:
        divisors[2] = 5
    ordered = np.sort(p, axis=1)
    passed = np.logical_and.accumulate(ordered <= design.alpha / divisors[:, None], axis=1)
    return p <= np.where(passed, ordered, -1).max(axis=1, keepdims=True)


def _better_dose_first(design, p):
    """Two doses, two endpoints. After both primaries, the better dose's secondary gets alpha.

    If each secondary follows its own primary, the FWER is that of the larger of two statistics.
    No single correlation for all pairs across the endpoints shows the fault.
    """
    p = p[:, :, 0]
    primary = p[:, :2] <= design.alpha / 2
    first = np.where(p[:, 0] <= p[:, 1], p[:, 2], p[:, 3]) <= design.alpha
    secondary = (primary.all(axis=1) & first)[:, None] & (p[:, 2:] <= design.alpha)
    return np.hstack([primary, secondary])[:, :, None]


better_dose_first = wl.Procedure(
    _better_dose_first,
    domain=wl.Domain(hypotheses=4, analyses=1, negative_correlation=False, ordered=True),
    name="better_dose_first",
)


def _third_when_the_trial_stops(design, p):
    """A fixed sequence, with alpha split evenly over the analyses.

    If H1 is overwhelming at the first analysis, the trial stops as soon as H2 is rejected, and H3
    is tested there at the full alpha. That fails if H2 is middling and correlated with H3.
    """
    crossed = np.logical_or.accumulate(p <= design.alpha / p.shape[2], axis=2)
    rejected = np.logical_and.accumulate(crossed, axis=1)
    stops = np.diff(rejected[:, 1], axis=1, prepend=False)
    third = np.logical_or.accumulate(stops & (p[:, 2] <= design.alpha), axis=1)
    rejected[:, 2] = np.where(p[:, 0, :1] <= 1e-12, third, rejected[:, 2])
    return rejected


third_when_the_trial_stops = wl.Procedure(
    _third_when_the_trial_stops,
    domain=wl.Domain(hypotheses=3, analyses=(2, 4), skipped_analyses=False, ordered=True),
    name="third_when_the_trial_stops",
)


BREAK_FWER = [
    wl.Procedure(lifts_small_weights),
    wl.Procedure(forgets_after_a_skip),
    wl.Procedure(ignores_alpha),
    wl.Procedure(unadjusted_after_harm),
    wl.Procedure(one_percent_loose),
    wl.Procedure(no_adjustment_for_analyses),
    wl.Procedure(five_percent_loose),
    wl.Procedure(correlation_overstated),
    wl.Procedure(full_alpha_after_a_rejection),
    wl.Procedure(naive_hierarchy),
    wl.Procedure(final_correlation_at_interims),
    wl.Procedure(one_wrong_step, domain=wl.Domain(analyses=1)),
    simes_at_negative_correlation,
    declared_a_thousandth_loose,
    better_dose_first,
    third_when_the_trial_stops,
]


def ignores_variances(design, p):
    """The correlation comes from the counts alone."""
    return wl.reject(design.replace(effects=None, null=None, observed_effects=None), p)


def ignores_observed_variances(design, p):
    return wl.reject(design.replace(observed_effects=None), p)


def adds_the_stated_level_to_the_function(design, p):
    """The function spends all of alpha, as if the stated level had cost nothing."""
    function = design.spending[0]
    if function.family != "nominal" or "inner" not in function.parameters:
        return wl.reject(design, p)
    return wl.reject(design, p) | wl.reject(
        design.replace(spending=function.parameters["inner"]), p
    )


def _on_the_better_times(word):
    """Return a procedure that spends by a rule for the times or by information, as suits it."""

    def reject(design, p):
        if word not in str(design.to_dict().get("spending_time")):
            return wl.reject(design, p)
        own_times = design.replace(spending_time=None, observed_dates=None)
        return wl.reject(design, p) | wl.reject(own_times, p)

    return reject


# Each is sound unless a design has one of these values of a feature.
MISREAD_A_KEY = [
    (ignores_variances, "effects", ("means", "rates")),
    (ignores_observed_variances, "effects", ("means", "rates")),
    (adds_the_stated_level_to_the_function, "spending", ("nominal, then a function",)),
    (_on_the_better_times("calendar"), "spending time", ("calendar",)),
    (_on_the_better_times("H"), "spending time", ("another hypothesis",)),
]
