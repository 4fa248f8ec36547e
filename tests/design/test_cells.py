"""Pooled arms, chains of comparisons, and typed counts that meet the trial's description."""

import numpy as np
import pytest
import sympy

import wpgsd_lab as wl
from tests.design.test_trial import described, versus

THIRD, HALF = sympy.Rational(1, 3), sympy.Rational(1, 2)
POOLED = {"A": versus("E1", ["C1", "C2"]), "B": versus("E2", ["C1", "C2"])}
CHAIN = {"A": versus("mono", "C"), "B": versus("combo", "mono")}


def pooled(**changes):
    events = {arm: [50, 100] for arm in ("E1", "E2", "C1", "C2")}
    return described(POOLED, events).replace(**changes)


def chain(**changes):
    return described(CHAIN, {arm: [50, 100] for arm in ("C", "mono", "combo")}).replace(**changes)


def first_correlation(design):
    return design.correlation[(design.hypotheses[0], 1), (design.hypotheses[1], 1)]


@pytest.mark.parametrize(
    "observed",
    [
        {},
        {"observed_events": {"E1": [41], "E2": [41], "C1": [50], "C2": [58]}},
        {"observed_counts": {"A": [150], "B": [150], "A & B": [100]}},
        {"observed_counts": {"A": [140], "B": [140]}},
    ],
)
def test_two_arms_against_two_pooled_controls(observed):
    """Corr(E1 - (C1 + C2)/2, E2 - (C1 + C2)/2) is (1/2) / (3/2)."""
    assert first_correlation(pooled(**observed)) == THIRD


@pytest.mark.parametrize("shared", [{"A & B": [50, 100]}, {"A & B": [-50, -100]}, {}])
def test_an_arm_on_both_sides_keeps_its_negative_correlation(shared):
    design = chain(observed_counts={"A": [100, 200], "B": [100, 200], **shared})
    assert first_correlation(design) == -HALF
    p = {"A": [0.2, 0.0128], "B": [0.5, 0.5]}
    assert wl.analyze(design, p).rejected.equals(wl.analyze(chain(), p).rejected)


@pytest.mark.parametrize("stated", [{}, {"allocation": {"E1": 2, "C1": 1, "E2": 2, "C2": 1}}])
def test_own_counts_are_enough_for_disjoint_arms(stated):
    comparisons = {"A": versus("E1", "C1"), "B": versus("E2", "C2")}
    events = {"E1": [80, 160], "C1": [50, 100], "E2": [80, 160], "C2": [50, 100]}
    plan = described(comparisons, events, **stated)
    design = plan.replace(observed_counts={"A": [135], "B": [125]})
    assert (design.information[0, 0], first_correlation(design)) == (135, 0)


def test_a_typed_count_does_not_overrule_nested_populations():
    comparisons = {"A": {"population": "sub"}, "B": {"population": "all"}}
    plan = described(comparisons, {"sub": [50, 100], "all": [150, 300]}, nested=[["sub", "all"]])
    own = {"A": [40], "B": [160]}
    assert first_correlation(plan.replace(observed_counts=own)) == HALF
    with pytest.warns(wl.AssumptionWarning, match=r"adds 30 to .* A & B, but .* give 40"):
        assert first_correlation(plan.replace(observed_counts=own | {"A & B": [30]})) == HALF


def test_an_overlap_that_the_counts_leave_open_must_be_typed():
    comparisons = {"A": {"population": "a"}, "B": {"population": "b"}}
    plan = described(comparisons, {"a": [50, 100], "b": [50, 100], "a & b": [20, 40]})
    with pytest.raises(wl.InputError, match="Give the events that the two have in common"):
        plan.replace(observed_counts={"A": [60], "B": [60]})
    typed = {"A": [60], "B": [60], "A & B": [20]}
    assert first_correlation(plan.replace(observed_counts=typed)) == THIRD


def doses_by_populations(names):
    sizes = {"E1": 1, "E2": 1, "C": 2}
    comparisons = {name: versus(name[:2], "C", population=name[3:]) for name in names}
    events = {arm: {"sub": [20 * n, 40 * n], "all": [60 * n, 120 * n]} for arm, n in sizes.items()}
    return described(comparisons, events, nested=[["sub", "all"]], allocation=sizes)


def test_own_counts_are_enough_for_every_dose_in_every_population():
    plan = doses_by_populations(["E1 sub", "E1 all", "E2 sub", "E2 all"])
    seen = {"E1": (15, 70), "E2": (22, 51), "C": (43, 115)}
    events = {arm: {"sub": [sub], "all": [total]} for arm, (sub, total) in seen.items()}
    own = {"E1 sub": [58], "E1 all": [185], "E2 sub": [65], "E2 all": [166]}
    found = plan.replace(observed_counts=own).correlation.to_numpy()
    expected = (np.sqrt(58 * 65) + np.sqrt(127 * 101)) / 3 / np.sqrt(185 * 166)
    assert found[1, 3] == pytest.approx(expected, rel=1e-13)
    np.testing.assert_allclose(found, plan.replace(observed_events=events).correlation.to_numpy())


def test_a_typed_covariance_stands_only_if_the_arms_can_have_it():
    plan = doses_by_populations(["E1 sub", "E2 all"])
    own = {"E1 sub": [58], "E2 all": [166]}
    design = plan.replace(observed_counts=own | {"E1 sub & E2 all": [20.5]})
    assert design.counts[0, 1][0] == sympy.Rational(41, 2)
    assert plan.replace(observed_counts=plan.to_dict()["counts"]).counts == plan.counts
    for impossible in (43.5, -20.5):
        with pytest.raises(wl.InputError, match="Give observed_events"):
            plan.replace(observed_counts=own | {"E1 sub & E2 all": [impossible]})


def test_a_stored_shared_count_gives_way_to_the_trial():
    """Release 0.2.0 saved the common events of pooled controls beside the trial."""
    keys = pooled().to_dict()
    keys["counts"]["A & B"] = [100, 200]
    with pytest.warns(wl.AssumptionWarning, match="the trial's are used"):
        assert first_correlation(wl.Design.from_dict(keys)) == THIRD


def test_a_stored_shared_count_that_counted_arms_cannot_have_draws_a_warning():
    by_arm = {name: {arm: [50] for arm in (f"E{n}", "C1", "C2")} for n, name in enumerate("AB", 1)}
    keys = {
        "counts": {"A": [150], "B": [150], "A & B": [100]},
        "counted": {"subjects": by_arm, "events": by_arm, "comparisons": POOLED},
    }
    with pytest.warns(wl.AssumptionWarning, match=r"correlation 0\.67 .* arms cannot have"):
        pooled(**keys)


@pytest.mark.parametrize("design", [pooled, chain])
def test_new_counts_do_not_silently_displace_what_the_arms_imply(design):
    with pytest.warns(wl.AssumptionWarning, match="change trial instead"):
        design(counts={"A": [150, 300], "B": [150, 300], "A & B": [100, 200]})
