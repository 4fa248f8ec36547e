"""Facts that disagree are named, at every entry point, and facts that agree are let through."""

import copy
import html
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import wpgsd_lab as wl
from tests.helpers import one_hypothesis
from tests.inference.cox_trials import as_printed, cox_trials
from wpgsd_lab.inference.reported_results import read_reported

LOCAL_TEST = wl.from_local_test(lambda intersection, p: p[:, :, -1].min(axis=1))
DESIGN = one_hypothesis([300, 400])
# A hazard ratio of 0.75 at 300 events has the standard error 0.115, Z = 2.49 and p = 0.0064.
RATIO = {"p": 0.0064, "hazard_ratio": 0.75}
INTERVAL = {"lower": 0.60, "upper": 0.94}
DIFFERENCE = {"estimate": 0.02, "standard_error": 0.041}  # Z = 2.93 against a margin of -0.1


def warned(function, *arguments, **keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **keys)
    assert all(warning.category is wl.AssumptionWarning for warning in caught)
    return [str(warning.message) for warning in caught]


def as_mapping(row):
    return {"H1": {key: value if key == "null" else [value] for key, value in row.items()}}


def as_table(row, design=DESIGN):
    columns = {key: value for key, value in row.items() if key != "null"}
    if "hazard_ratio" in row and "standard_error" in row:
        columns["se(log HR)"] = columns.pop("standard_error")
    observed = wl.read_observed(
        pd.DataFrame([{"hypothesis": "H1", "analysis": 1} | columns]), design
    )
    return {"H1": observed["H1"] | {"null": row.get("null")}}


@pytest.mark.parametrize("given", [as_mapping, as_table])
@pytest.mark.parametrize(
    ("row", "named"),
    [
        ({"p": 0.000465, "z": -3.5}, ["0.000465", "Z = -3.5", "opposite", "two-sided"]),
        ({"p": 0.0128, "z": 2.49}, ["0.0128", "Z = 2.49", "two-sided"]),
        ({"p": 0.0064, "z": 1.2}, ["0.0064", "Z = 1.2"]),
        ({"p": 0.008, "events": 150}, ["150 events", "count is 300"]),
        (RATIO | INTERVAL | {"events": 280}, ["280 events", "count is 300"]),
        (RATIO | {"p": 0.0128, "events": 300}, ["0.0128", "ratio 0.75", "two-sided"]),
        ({"p": 0.0031, "hazard_ratio": 0.95, "events": 300}, ["0.0031", "0.95", "value of 1.3"]),
        (RATIO | {"events": 300, "null": 1.3}, ["0.0064", "null value 1.3", "value of 1."]),
        (DIFFERENCE | {"p": 0.0017}, ["0.0017", "estimate 0.02", "value of -0.1"]),
        (DIFFERENCE | {"p": 0.31, "null": -0.1}, ["0.31", "null value -0.1"]),
        (RATIO | {"p": 0.039, "standard_error": 0.163, "events": 300}, ["0.163", "300 events"]),
        (RATIO | {"p": 0.039, "lower": 0.54, "upper": 1.03, "events": 300}, ["1.03", "300 events"]),
        (RATIO | {"standard_error": 0.115, "lower": 0.54, "upper": 1.03}, ["0.115", "0.54 to"]),
        (DIFFERENCE | {"p": 0.31, "lower": -0.01, "upper": 0.15}, ["0.02", "-0.01 to 0.15"]),
    ],
)
def test_one_warning_names_both_facts(given, row, named):
    (text,) = set(warned(lambda: wl.adjusted_p(DESIGN, given(row))))
    assert [words for words in ["H1 at analysis 1", *named] if words not in text] == []


@pytest.mark.parametrize("given", [as_mapping, as_table])
@pytest.mark.parametrize(
    ("row", "counts"),
    [
        (RATIO | INTERVAL | {"z": 2.49, "standard_error": 0.115, "events": 300}, [300, 400]),
        (RATIO | {"events": 300}, [0.75, 1]),  # fractions
        (RATIO | {"events": 300}, [75, 100]),  # information
        (RATIO | INTERVAL, [75, 100]),
        (DIFFERENCE | {"p": 0.0017, "null": -0.1, "events": 120}, [500, 700]),  # responders
        ({"p": 0.0031, "hazard_ratio": 0.95, "events": 300, "null": 1.3}, [300, 400]),
    ],
)
def test_facts_that_agree_pass(given, row, counts):
    assert warned(lambda: wl.adjusted_p(one_hypothesis(counts), given(row))) == []


def test_events_are_compared_with_fractions_and_with_observed_counts():
    observed = {"H1": {"p": [0.5, 0.5], "events": [150, 400]}}
    assert "150 events" in warned(wl.adjusted_p, one_hypothesis([0.75, 1]), observed)[0]
    assert warned(wl.adjusted_p, one_hypothesis([75, 200]), observed) == []
    as_seen = DESIGN.replace(observed_counts={"H1": [150, 400]})
    assert warned(wl.adjusted_p, as_seen, observed) == []


@pytest.mark.parametrize("read", [wl.read_observed, wl.read_p_values])
@pytest.mark.parametrize(
    "entry", [wl.analyze, wl.adjusted_p, wl.explain, wl.conditional_power, LOCAL_TEST.analyze]
)
def test_a_table_keeps_its_facts_for_every_entry_point(read, entry):
    table = pd.DataFrame([{"analysis": 1, "H1": 0.008, "H1 events": 150}])
    observed = pickle.loads(pickle.dumps(copy.deepcopy(read(table, DESIGN))))
    assert observed in ({"H1": [0.008]}, {"H1": {"p": [0.008]}})
    assert "150 events" in warned(entry, DESIGN, observed)[0]


@pytest.mark.parametrize("statistic", ["p", "z"])
def test_the_readers_compare_p_with_z_and_the_report_repeats_it(statistic):
    table = pd.DataFrame([{"hypothesis": "H1", "analysis": 1, "z": -3.5, "p": 0.000465}])
    with pytest.warns(wl.AssumptionWarning, match="Z = -3.5") as caught:
        observed = wl.read_p_values(table, DESIGN, statistic=statistic)
    with pytest.warns(wl.AssumptionWarning, match="Z = -3.5"):
        page = wl.report(DESIGN, observed)
    assert str(caught[0].message) in html.unescape(page)


def test_a_hazard_ratio_without_a_precision_still_gives_the_direction():
    table = pd.DataFrame([{"hypothesis": "H1", "analysis": 1, "p": 0.001, "hr": 1.4}])
    assert "opposite" in warned(wl.adjusted_p, DESIGN, wl.read_p_values(table, DESIGN))[0]


def test_confidence_bounds_compare_the_events_with_the_design():
    keys = {"hazard_ratio": {"H1": [0.7]}, "events": {"H1": [150]}}
    assert "150 events" in warned(wl.confidence_bounds, DESIGN, **keys)[0]


@pytest.mark.parametrize("keys", [{}, {"hazard_ratio": 1}])
def test_conditional_power_compares_the_results_at_its_margin(keys):
    observed = as_mapping({"p": 0.0031, "hazard_ratio": 0.95, "events": 300})
    assert "value of 1.3" in warned(wl.conditional_power, DESIGN, observed, **keys)[0]
    assert warned(wl.conditional_power, DESIGN, observed, null=1.3, **keys) == []


def test_a_margin_that_is_told_apart_from_the_results():
    row = {"p": 0.0031, "hazard_ratio": 0.95, "events": 300}
    assert warned(read_reported, DESIGN, as_mapping(row), null=1.3) == []
    difference = as_mapping(DIFFERENCE | {"p": 0.0017})
    assert warned(read_reported, DESIGN, difference, null=-0.1) == []
    assert warned(read_reported, DESIGN, difference, null=-0.25, standardized=True) == []
    (text,) = warned(read_reported, DESIGN, as_mapping(row | {"null": 1.3}), null={"H1": 1.2})
    assert "1.3 in its results, but null is 1.2" in text


def test_the_standard_error_of_pooled_doses():
    trial = {
        "comparisons": {"H1": {"treatment": ["low", "high"], "control": "placebo"}},
        "events": {"low": [100], "high": [100], "placebo": [100]},
    }
    design = wl.Design(wl.Graph.holm(1), alpha=0.025, method="bonferroni", trial=trial)
    found = wl.confidence_bounds(design, hazard_ratio={"H1": [0.7]}, events={"H1": [300]})
    assert found.standard_error.item() == pytest.approx(math.sqrt(1 / 200 + 1 / 100))


@pytest.mark.parametrize("margin", [1, 1.1, 1.15, 1.3, 1.45, 1.8, 3])
def test_a_bound_on_its_margin_prints_as_the_margin(margin):
    design = wl.Design(wl.Graph.holm(2), alpha=0.025, method="bonferroni")
    ratio = {"hazard_ratio": [margin * math.exp(-0.225)], "events": [400], "null": margin}
    for p, shown in ((0.0126, f"> {margin:.2f},"), (0.0124, f"{margin:.2f},")):
        observed = {"H1": {"p": [p]} | ratio, "H2": [0.5]}
        assert f"upper bound is {shown}" in wl.explain(design, observed).decisions["H1"].text
        upper = wl.analyze(design, observed).hazard_ratio_upper[0, 0]
        assert upper > margin if p > 0.0125 else upper == margin


@pytest.mark.parametrize("hazard_ratio", [0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
def test_false_alarms_are_rare_in_simulated_trials(hazard_ratio):
    rng, alarms, noticed = np.random.default_rng(round(10 * hazard_ratio)), [], []
    for events in (50, 100, 200, 400, 600):
        design = one_hypothesis([events, 2 * events])
        for ratio in (1, 2, 0.5):
            for trial in zip(*cox_trials(rng, 20, hazard_ratio, ratio, events), strict=True):
                ways = as_printed(*trial, events)
                told = [{"H1": way | {"allocation": ratio}} for way in ways.values()]
                alarms.append(any(warned(read_reported, design, each) for each in told))
                if 1.5 < trial[0] < 3:
                    doubled = {"p": [2 * special.ndtr(-trial[0])], "allocation": ratio}
                    noticed.append(warned(read_reported, design, {"H1": ways["all"] | doubled}))
    assert np.mean(alarms) < 0.01
    assert np.mean([bool(texts) for texts in noticed]) > 0.7


@pytest.mark.parametrize(("events", "warnings_given"), [(150, 1), (300, 0), (1200, 0)])
def test_a_standard_error_is_compared_with_the_designs_counts(events, warnings_given):
    """Counts of 300 may be 300 events, or the Fisher information of 1,200."""
    error = 2 / events**0.5
    row = {"p": 0.0228, "hazard_ratio": np.exp(-2 * error), "standard_error": error}
    found = warned(wl.adjusted_p, DESIGN, as_mapping(row))
    assert len(found) == warnings_given
    assert all("about 150 events" in text for text in found)
