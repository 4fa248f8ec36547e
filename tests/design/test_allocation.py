"""Arms of unequal size, and the description of the trial that carries them."""

import json
import pickle

import numpy as np
import pytest
import sympy

import wpgsd_lab as wl
from tests.design.test_trial import described, versus

DOSES = {"H1": versus("E1", "C"), "H2": versus("E2", "C")}
ALLOCATION = {"E1": 1, "E2": 1, "C": 2}
EVENTS = {"E1": [75, 150], "E2": [75, 150], "C": [150, 300]}


def doses(**changes):
    return described(DOSES, EVENTS, allocation=ALLOCATION).replace(**changes)


def test_a_large_control_gives_no_false_rejection():
    design = described(DOSES, {"E1": [150], "E2": [150], "C": [300]}, allocation=ALLOCATION)
    assert design.correlation[("H1", 1), ("H2", 1)] == sympy.Rational(1, 3)
    result = wl.analyze(design, {"H1": [0.014], "H2": [0.3]})
    assert result.adjusted_p[0].item() == pytest.approx(0.02691, abs=5e-6)
    assert not result.rejected.any()


def test_the_correlation_is_that_of_differences_of_means():
    """Pooled arms, arm against arm and nested populations, against the patients' own weights."""
    size, in_subgroup = {"A": 20, "B": 40, "C": 60}, 0.25
    comparisons = {
        "pooled": versus(["A", "B"], "C", population="all"),
        "A": versus("A", "C", population="sub"),
        "B against A": versus("B", "A", population="all"),
        "C against B": versus("C", "B", population="sub"),
    }
    events = {arm: {"sub": [n * in_subgroup], "all": [n]} for arm, n in size.items()}
    design = described(comparisons, events, nested=[["sub", "all"]], allocation=size)
    arm = np.repeat(list(size), list(size.values()))
    sub = np.concatenate([np.arange(n) < n * in_subgroup for n in size.values()])
    weights = []
    for comparison in comparisons.values():
        chosen = sub | (comparison["population"] == "all")
        treated, control = (np.isin(arm, comparison[s]) & chosen for s in ("treatment", "control"))
        weights.append(treated / treated.sum() - control / control.sum())
    unit = np.array(weights) / np.linalg.norm(weights, axis=1, keepdims=True)
    np.testing.assert_allclose(design.correlation.to_numpy(), unit @ unit.T, atol=1e-14)


def test_shared_counts_add_up_over_the_finest_cells_and_the_analyses():
    comparisons = {
        "a": versus("E1", "C", population="all"),
        "b": versus("E2", "C", population="all"),
    }
    cells = {"E1": ([5, 20], [30, 40]), "E2": ([20, 25], [10, 50]), "C": ([30, 70], [50, 90])}
    added = {arm: np.diff(counts, prepend=0) for arm, counts in cells.items()}
    expected = (
        np.sqrt((added["E1"] + added["C"]) * (added["E2"] + added["C"])).sum(axis=0).cumsum() / 3
    )
    nested = {arm: {"pos": pos, "all": np.add(pos, neg)} for arm, (pos, neg) in cells.items()}
    strata = {arm: {"pos": pos, "neg": neg} for arm, (pos, neg) in cells.items()}
    for events, relations in (
        (nested, {"nested": [["pos", "all"]]}),
        (strata, {"populations": {"all": ["pos", "neg"]}}),
    ):
        design = described(comparisons, events, allocation=ALLOCATION, **relations)
        np.testing.assert_allclose(design.to_dict()["counts"]["a & b"], expected, rtol=1e-14)


def test_two_arms_need_no_allocation():
    comparisons = {"a": versus("E", "C", population="sub"), "b": versus("E", "C", population="all")}
    events = {"E": {"sub": [10], "all": [50]}, "C": {"sub": [30], "all": [40]}}
    designs = [
        described(comparisons, events, nested=[["sub", "all"]], **stated)
        for stated in ({}, {"allocation": {"E": 3, "C": 1}})
    ]
    assert designs[0].counts == designs[1].counts


def test_the_trial_survives_saving_replace_and_subs(tmp_path):
    r = sympy.Symbol("r", positive=True)
    events = EVENTS | {"E2": [70, 160]}
    family = described(DOSES, events, allocation={"E1": 1, "E2": 1, "C": r})
    design = described(DOSES, events, allocation=ALLOCATION)
    for kept in (family, design):
        wl.save_design(kept, tmp_path / "d.toml")
        loaded = wl.load_design(tmp_path / "d.toml")
        assert loaded.to_dict()["trial"] == kept.to_dict()["trial"]
    turned = design.replace(graph=wl.Graph.holm(["H2", "H1"]))
    for copy in (family.subs({r: 2}), loaded, pickle.loads(pickle.dumps(design)), turned):
        assert copy.allocation == ALLOCATION
        assert copy.trial.comparisons["H2"].arms.treatment == ("E2",)
        expected = (np.sqrt(225 * 220) + np.sqrt(225 * 240)) / 3 / np.sqrt(450 * 460)
        assert float(copy.correlation[("H1", 2), ("H2", 2)]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "edit",
    [
        lambda keys: keys["counts"].update(H1=[230, 460]),
        lambda keys: keys["trial"]["events"].update(C=[100, 200]),
        lambda keys: keys["trial"]["comparisons"].pop("H2"),
    ],
)
def test_counts_that_are_edited_apart_from_the_trial_stand(edit):
    keys = json.loads(json.dumps(doses().to_dict()))
    edit(keys)
    with pytest.warns(wl.AssumptionWarning, match="counts stand"):
        design = wl.Design.from_dict(keys)
    assert (design.trial, design.to_dict()["counts"]) == (None, keys["counts"])


def test_a_hypothesis_that_the_trial_no_longer_describes_keeps_its_counts():
    keys = json.loads(json.dumps(doses().to_dict()))
    del keys["trial"]["comparisons"]["H2"]
    keys["blocks"] = [["H1", "H2"]]
    assert wl.Design.from_dict(keys).counts == doses().counts


def test_new_counts_do_not_drop_the_allocation_silently():
    with pytest.warns(wl.AssumptionWarning, match="unequal allocation"):
        doses(counts={"H1": [225, 450], "H2": [225, 450], "H1 & H2": [150, 300]})


def test_its_own_counts_keep_the_trial():
    assert doses(counts=doses().to_dict()["counts"]).allocation == ALLOCATION


def test_designs_whose_trials_read_the_same_events_differently_differ():
    seen, even = {"E1": [130], "E2": [70], "C": [100]}, dict.fromkeys(EVENTS, (100, 200))
    first, swapped = (
        described(dict(zip(DOSES, order, strict=True)), even).replace(observed_events=seen)
        for order in (DOSES.values(), reversed(DOSES.values()))
    )
    bounds = [wl.boundaries(design).p_bound.values[:, :, 0] for design in (first, swapped)]
    assert first != swapped
    assert (bounds[0][1, 0], bounds[0][2, 1]) == (bounds[1][2, 1], bounds[1][1, 0])


def test_observed_events_keep_the_allocation_and_the_spending_time():
    as_events = doses(observed_events={"E1": [60], "E2": [75], "C": [120]})
    shared = {"H1 & H2": [120]}  # the control's events, which do not give the correlation
    for given in (shared, {}):
        as_counts = doses(observed_counts={"H1": [180], "H2": [195], **given})
        assert as_counts.counts == as_events.counts
    assert as_events.correlation[("H1", 1), ("H2", 1)] == sympy.Rational(1, 3)
    np.testing.assert_allclose(as_events.spending_time[:, 0], [180 / 450, 195 / 450])


def test_observed_overlaps_that_cannot_give_the_correlation_are_refused():
    comparisons = {
        "a": versus("E1", "C", population="pos"),
        "b": versus("E2", "C", population="all"),
    }
    events = {arm: {"pos": np.divide(n, 3), "all": n} for arm, n in EVENTS.items()}
    design = described(comparisons, events, nested=[["pos", "all"]], allocation=ALLOCATION)
    for own in (200, 200.5):
        with pytest.raises(wl.InputError, match="Give observed_events"):
            design.replace(observed_counts={"a": [70], "b": [own], "a & b": [45]})


@pytest.mark.parametrize(
    ("allocation", "message"),
    [({"E1": 1, "C": 2}, "no entry for the arm 'E2'"), (ALLOCATION | {"C": 0}, "above 0")],
)
def test_a_bad_allocation(allocation, message):
    with pytest.raises(wl.InputError, match=message):
        described(DOSES, EVENTS, allocation=allocation)


def test_counted_arms_are_checked_beside_a_trial_of_other_hypotheses():
    by_arm = {"H1": {"E1": [50], "C": [50]}, "H2": {"E2": [50], "C": [50]}}
    compared = {name: {"treatment": f"E{name[1]}", "control": "C"} for name in by_arm}
    with pytest.warns(wl.AssumptionWarning, match="which their arms cannot have"):
        wl.Design(
            wl.Graph.holm(3),
            alpha=0.025,
            method="overall",
            counts={"H1": [100], "H2": [100], "H1 & H2": [95]},
            trial={"comparisons": {"H3": {"endpoint": "PFS"}}, "events": {"PFS": [200]}},
            counted={
                "subjects": by_arm,
                "events": by_arm,
                "comparisons": compared,
                "allocation": {"E1": 1, "E2": 1, "C": 2},
            },
        )
