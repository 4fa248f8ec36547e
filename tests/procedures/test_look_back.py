"""Look-back for some hypotheses only, against a model that follows the definition literally."""

import itertools

import numpy as np
import pytest

import wpgsd_lab as wl
from wpgsd_lab.generators.from_features import design_from
from wpgsd_lab.inference.shortcuts import reject_by_shortcut

PROTOCOL = {
    "hypotheses": ["OS", "PFS", "ORR"],
    "alpha": 0.025,
    "method": "bonferroni",
    "weights": [1, 0, 0],
    "edges": {"OS": {"PFS": 0.5, "ORR": 0.5}},
    "spending": {"family": "ldof"},
    "tested_at": {"ORR": [1]},
    "counts": {"OS": [200, 400], "PFS": [300, 400], "ORR": [500]},
    "look_back": {"OS": False, "PFS": False},
}
RECIPES = [
    {"method": "bonferroni", "graph": "random", "analyses": 3, "skipped analysis": "middle"},
    {"method": "bonferroni", "graph": "entangled", "stopped hypothesis": "yes"},
    {"method": "overall", "correlation": "strong", "weights": "unequal"},
    {"method": "separate", "graph": "fallback", "blocks": 2, "information": "observed counts"},
    {"method": "fixed", "spending": "points", "graph": "gatekeeping", "skipped analysis": "last"},
]


def by_definition(bound, looks_back, p):
    """Return one trial's rejections, from bounds (intersection, hypothesis, analysis)."""
    rejected, table = set(), np.zeros(p.shape, bool)
    for k in range(p.shape[1]):
        standing = set()
        for row in bound:
            members = set(np.flatnonzero(~np.isnan(row[:, 0])))
            crossed = any(
                row[j, at] > 0 and p[j, at] <= row[j, at]
                for j in members
                for at in (range(k + 1) if looks_back[j] else [k])
            )
            if not crossed and not members & rejected:
                standing |= members
        rejected = set(range(len(p))) - standing
        table[list(rejected), k] = True
    return table


def bounds_of(design):
    return wl.boundaries(design).p_bound.transpose("intersection", "hypothesis", "analysis").values


def trials_of(design, count):
    p = 10 ** np.random.default_rng(0).uniform(-3, -1, (count, *design.tested.shape))
    return np.where(design.tested, np.where(design.stopped, 1.0, p), np.nan)


def with_flags(recipe, flags):
    design = design_from({"hypotheses": 3, "analyses": 2, **recipe}, 1)
    return design.replace(look_back=dict(zip(design.hypotheses, flags, strict=True)))


def test_a_response_rate_looks_back_and_progression_does_not():
    """OS falls at analysis 2 and gives each other 0.0125, at which both cross only at 1."""
    design = wl.Design.from_dict(PROTOCOL)
    p = {"OS": [0.1, 0.01], "PFS": [0.001, 0.04], "ORR": [0.002, None]}
    assert wl.analyze(design, p).rejected.values[:, -1].tolist() == [True, False, True]
    decisions = wl.explain(design, p).decisions
    assert decisions["ORR"].rejected_at == 2
    assert decisions["PFS"].statistic == ("PFS", 2)
    assert "PFS crossed its bound in PFS at analysis 1, but it does not" in decisions["PFS"].text


@pytest.mark.parametrize("recipe", RECIPES)
def test_decisions_follow_the_definition(recipe):
    answers = set()
    for flags in itertools.product([True, False], repeat=3):
        design = with_flags(recipe, flags)
        p, bound = trials_of(design, 150), bounds_of(design)
        expected = np.array([by_definition(bound, flags, trial) for trial in p])
        assert np.array_equal(wl.reject(design, p), expected)
        if design.method == "bonferroni":
            assert np.array_equal(reject_by_shortcut(design, p, None), expected)
        answers.add(expected.tobytes())
    assert len(answers) > 2  # the mixed cases differ from both pure ones


@pytest.mark.parametrize("recipe", RECIPES)
def test_an_adjusted_p_value_is_the_least_alpha_that_rejects(recipe):
    flags = [False, True, False]
    design = with_flags(recipe, flags)
    p = trials_of(design, 300)
    mixed = wl.reject(design, p)
    none, every = (wl.reject(design.replace(look_back=flag), p) for flag in (False, True))
    telling = [(mixed != other).any(axis=(1, 2)).argmax() for other in (none, every)]
    for trial in p[telling]:
        observed = dict(zip(design.hypotheses, trial, strict=True))
        adjusted = wl.analyze(design, observed).adjusted_p.values
        assert wl.adjusted_p(design, observed).adjusted_p.values == pytest.approx(adjusted, 1e-4)
        for i in np.flatnonzero(adjusted[:, -1] < 0.3):
            for factor in (0.995, 1.005):
                bound = bounds_of(design.replace(alpha=round(adjusted[i, -1] * factor, 9)))
                assert by_definition(bound, flags, trial)[i, -1] == (factor > 1)


def test_a_local_test_looks_back_as_the_same_bounds_do():
    def test(intersection, p):
        return (wl.repeated_p(intersection, p)[:, :, -1] / intersection.weights).min(axis=1)

    design, procedure = with_flags({}, [True, False, False]), wl.from_local_test(test)
    p, bound = trials_of(design, 300), bounds_of(design)
    expected = np.array([by_definition(bound, design.looks_back, trial) for trial in p])
    assert np.array_equal(procedure(design, p), expected)
    for trial, rejected in zip(p[:20], expected, strict=False):
        result = procedure.analyze(design, dict(zip(design.hypotheses, trial, strict=True)))
        assert np.array_equal(result.rejected, rejected)


def test_hochberg_steps_up_on_the_earlier_p_value_only_of_one_that_looks_back():
    """H1 crosses at all of alpha only at analysis 1, and H2 only at analysis 2."""
    design = design_from({"hypotheses": 2, "analyses": 2}, 1)
    p = [[[0.01, 0.5], [0.5, 0.014]]]
    for name, both in (("H1", False), ("H2", True)):
        rejected = wl.group_sequential_hochberg()(design.replace(look_back={name: False}), p)
        assert rejected[0, :, -1].tolist() == [both, both]
