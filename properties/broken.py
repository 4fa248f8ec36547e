"""Broken procedures, which the FWER check must catch, and sound ones, which it must not."""

import dataclasses
import functools

import numpy as np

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
    wl.simes, domain=wl.Domain(analyses=1, alphas=[0.4])
)


def _loose_boundaries(design):
    bounds = wl.boundaries(design)
    return bounds.assign(p_bound=bounds.p_bound * 1.001)


declared_a_thousandth_loose = wl.Procedure(
    lambda design, p: wl.reject(design, p / 1.001),
    boundaries=_loose_boundaries,
    name="declared_a_thousandth_loose",
)

BREAK_FWER = [
    wl.Procedure(no_adjustment_for_analyses),
    wl.Procedure(five_percent_loose),
    wl.Procedure(correlation_overstated),
    wl.Procedure(full_alpha_after_a_rejection),
    wl.Procedure(naive_hierarchy),
    simes_at_negative_correlation,
    declared_a_thousandth_loose,
]


def black_box(design, p):
    """Exactly at alpha, and with no bounds to integrate: the hardest case for a false alarm."""
    return wl.reject(design, p)


SOUND = [wl.Procedure(black_box), wl.simes, wl.hochberg]
