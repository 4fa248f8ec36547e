"""Simulated patients follow their model, and their statistics are the logrank test's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import survdiff

from tests.survival_cases import PEERS, SIMPLE, illness_death, peer_model
from wpgsd_lab.design.survival.expected_events import Group
from wpgsd_lab.design.survival.model import SurvivalModel
from wpgsd_lab.design.survival.timeline import timeline_for
from wpgsd_lab.simulation.patients import analysis_dates, draw, simulate, statistics

TWO_ENDPOINTS = {"PFS": Group(0, (1,), (0,), (0,)), "OS": Group(1, (1,), (0,), (0,))}


def run(table, comparisons, trials):
    timeline = timeline_for(SurvivalModel.from_dict(table), comparisons)
    return timeline, simulate(timeline, np.ones(len(comparisons)), trials, np.random.default_rng(1))


def assert_mean(values, expected):
    error = values.std(axis=0) / np.sqrt(len(values))
    assert (np.abs(values.mean(axis=0) - expected) <= 4 * error + 1e-9).all()


def assert_correlation(seen, expected, trials, their_trials):
    error = (1 - np.square(expected)) * np.sqrt(1 / trials + 1 / their_trials)
    assert (np.abs(seen - expected) <= 3.5 * error + 1e-12).all(), seen


@pytest.fixture(scope="module")
def three_arms():
    table = {
        "enrolment": {"durations": [6, 12], "rates": [10, 20]},
        "allocation": {"C": 2, "A": 1, "B": 1},
        "strata": {"a": 0.3, "b": 0.5, "c": 0.2},
        "endpoints": {
            "OS": {
                "knots": [4],
                "median": {"a": [6, 9], "b": 14, "c": 20},
                "hazard_ratio": {"A": [1, 0.5], "B": 0.8},
                "dropout": 0.02,
            }
        },
        "analyses": [
            {"date": 10},
            {"events": 60, "hypothesis": "A in a and b"},
            {"latest": [{"follow_up": 14}, {"earliest": [{"date": 32}, {"follow_up": 99}]}]},
        ],
    }
    comparisons = {
        "A in a and b": Group(0, (1,), (0,), (0, 1)),
        "B": Group(0, (2,), (0,), (0, 1, 2)),
        "A against B": Group(0, (1,), (2,), (1,)),
        "A and B pooled": Group(0, (1, 2), (0,), (0, 2)),
    }
    timeline = timeline_for(SurvivalModel.from_dict(table), comparisons)
    cohort = draw(timeline.model.forecast, 3, np.random.default_rng(0))
    return timeline, cohort, analysis_dates(timeline, cohort)[0]


def data_cut(cohort, t, date, comparison):
    """Return one trial's times, events, treatment flags and strata, as a statistician would."""
    kept = np.isin(cohort.arm[t], comparison.arms) & np.isin(cohort.stratum[t], comparison.strata)
    kept &= cohort.entry[t] < date
    entry, time = cohort.entry[t, kept], cohort.time[0, t, kept]
    ended = entry + time <= date
    treated = np.isin(cohort.arm[t, kept], comparison.treatment).astype(float)
    event = ended & cohort.observed[0, t, kept]
    return np.where(ended, time, date - entry), event, treated, cohort.stratum[t, kept]


def test_the_statistic_is_that_of_statsmodels(three_arms):
    timeline, cohort, dates = three_arms
    z, cells = statistics(timeline, cohort, dates, np.ones(4))
    shifted, _ = statistics(timeline, cohort, dates, np.full(4, 1.3))
    for t, i, k in np.ndindex(z.shape):
        comparison = timeline.comparisons[i]
        time, event, treated, strata = data_cut(cohort, t, dates[t, k], comparison)
        assert comparison.of(cells[t, k, 0]) == event.sum()
        assert_allclose(z[t, i, k] ** 2, survdiff(time, event, treated, strata=strata)[0], 1e-10)
        cox, null = PHReg(time, treated[:, None], event, strata=strata), np.log([1.3])
        assert_allclose(shifted[t, i, k], -cox.score(null) / np.sqrt(-cox.hessian(null)[0]), 1e-10)


def test_each_trial_obeys_the_rules(three_arms):
    timeline, cohort, dates = three_arms
    assert_array_equal(dates[:, 0], 10)
    for t in range(3):
        assert data_cut(cohort, t, dates[t, 1], timeline.comparisons[0])[1].sum() == 60
        assert data_cut(cohort, t, dates[t, 1] - 1e-9, timeline.comparisons[0])[1].sum() == 59
    assert_array_equal(dates[:, 2], 32)


def test_blocks_keep_the_allocation_within_each_stratum(three_arms):
    _, cohort, _ = three_arms
    for stratum in range(3):
        arms = cohort.arm[0, cohort.stratum[0] == stratum]
        blocks = arms[: len(arms) // 8 * 8].reshape(-1, 8)
        assert (np.sort(blocks) == [0, 0, 0, 0, 1, 1, 2, 2]).all()
        assert len(np.unique(blocks, axis=0)) > 1


def test_an_allocation_without_a_short_block_keeps_its_ratio():
    sizes = np.array([1, 2**0.5, 3**0.5])
    table = SIMPLE | {
        "allocation": dict(zip("CAB", sizes.tolist(), strict=True)),
        "endpoints": {"OS": {"median": 12, "hazard_ratio": {"A": 1, "B": 1}}},
    }
    arm = draw(SurvivalModel.from_dict(table).forecast, 500, np.random.default_rng(0)).arm
    assert_mean((arm[..., None] == np.arange(3)).mean(axis=1), sizes / sizes.sum())


def test_events_average_to_those_of_gsdesign():
    case = PEERS["computed"][-1]  # strata that differ in enrolment and knots, at 2:1
    table = peer_model(case, analyses=[{"date": date} for date in case["times"]])
    _, trials = run(table, {"H1": Group(0, (1,), (0,), (0, 1))}, 3000)
    assert_mean(trials.cells[:, :, 0, 0], case["control_events"])
    assert_mean(trials.cells[:, :, 0, 1], case["experimental_events"])


def test_illness_death_events_average_to_the_closed_form():
    table = illness_death(0.08, 0.02, 0.2, effect=0.5, analyses=[{"date": 9}, {"date": 30}])
    table["endpoints"]["OS"] |= {"knots": [5], "dropout": [0.01, 0.03]}
    table["endpoints"]["OS"]["after_progression"]["hazard"] = [0.05, 0.2]
    table["endpoints"]["PFS"] |= {"knots": [3, 20], "hazard": [0.2, 0.05, 0.02], "dropout": 0.04}
    timeline, trials = run(table, TWO_ENDPOINTS, 3000)
    assert_mean(trials.cells, timeline.model.expected_events([9, 30]).values)


def test_pfs_and_os_match_a_published_simulation():
    case = PEERS["pfs_os"]
    table = {
        "enrolment": {"durations": case["enrol_duration"], "rates": case["enrol_rate"]},
        "allocation": {"C": 1, "E": 1},
        "illness_death": ["PFS", "OS"],
        "endpoints": {
            name: {
                "median": dict(zip("CE", case[key], strict=True)),
                "dropout": case["dropout_hazard"],
            }
            for name, key in (("PFS", "median_pfs"), ("OS", "median_os"))
        },
        "analyses": [{"events": n, "hypothesis": "PFS"} for n in case["pfs_events"]],
    }
    _, trials = run(table, TWO_ENDPOINTS, 8000)
    seen = np.corrcoef(trials.z.reshape(-1, 6).T)
    assert_correlation(seen, np.array(case["correlation"]), 8000, case["trials"])
    deaths = trials.cells[:, :, 1].sum(axis=(2, 3))
    for ours, theirs, digit in (
        (deaths, "mean_os_events", 0.1),
        (trials.dates, "mean_times", 0.01),
    ):
        error = ours.std(axis=0) * np.sqrt(1 / 8000 + 1 / case["trials"])
        assert (np.abs(ours.mean(axis=0) - case[theirs]) < 3.5 * error + digit / 2).all()


@pytest.mark.parametrize("case", PEERS["own"]["pfs_os"], ids=lambda case: str(case["h12"]))
def test_the_correlation_follows_the_hazard_after_progression(case):
    table = illness_death(case["h01"], case["h02"], case["h12"], analyses=[{"date": 24}])
    _, trials = run(table, TWO_ENDPOINTS, 4000)
    assert_correlation(np.corrcoef(trials.z[..., 0].T)[0, 1], case["simulated"], 4000, 6000)


def test_an_analysis_whose_events_run_out_waits_for_the_last():
    endpoint = {"hazard": 0.05, "hazard_ratio": {"E": 1}, "dropout": 0.05}
    table = SIMPLE | {"endpoints": {"OS": endpoint}, "analyses": [{"events": 298}]}
    _, trials = run(table, {"H1": Group(0, (1,), (0,), (0,))}, 100)
    events = trials.cells.sum(axis=(1, 2, 3, 4))
    assert_array_equal(trials.unmet[:, 0], events < 298)
    assert 20 < trials.unmet.sum() < 70
    assert np.isfinite(trials.dates).all()
