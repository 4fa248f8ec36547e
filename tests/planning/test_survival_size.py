"""Patients and durations for a target power, against gsDesign and rpact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import wpgsd_lab as wl
from tests.survival_cases import PEERS, SIMPLE, single, subgroups


def sized(case, rates=(10, 20), durations=(6, 12), last=None):
    endpoint = {"median": 12, "hazard_ratio": {"E": case["hazard_ratio"]}, "dropout": 0.002}
    survival = {
        "enrolment": {"durations": durations, "rates": rates},
        "allocation": {"C": 1, "E": case["ratio"]},
        "endpoints": {"OS": endpoint},
        "analyses": [{"fraction": 0.5}, {"fraction": 0.75}, last or {"date": 36}],
    }
    return single(survival)


def assert_matches(result, case):
    assert_allclose(result.patients, case["subjects"], rtol=1e-6)
    assert_allclose(result.counts[0], case["events"], rtol=1e-6)
    assert_allclose(result.date, case["times"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*not close to normal")
@pytest.mark.parametrize("case", PEERS["sizes"], ids=["1:1", "2:1", "non-inferiority"])
def test_patients(case):
    result = wl.sample_size(sized(case), 0.9, null=case["null_hazard_ratio"])
    assert_matches(result, case)
    assert_allclose(wl.design_of(result).survival.patients, case["subjects"], rtol=1e-6)


@pytest.mark.parametrize(
    ("solve_for", "durations", "last"),
    [
        ("enrolment_duration", (6, 3), {"follow_up": 18}),
        ("enrolment_duration", (6, 40), {"follow_up": 18}),
        ("study_duration", (6, 12), {"date": 20}),
        ("study_duration", (6, 12), {"events": 450}),
        ("study_duration", (6, 12), {"follow_up": 60}),
    ],
)
def test_durations(solve_for, durations, last):
    case = PEERS["sizes"][0]
    rates = np.array([1, 2]) * case["subjects"] / 30
    result = wl.sample_size(sized(case, rates, durations, last), 0.9, solve_for=solve_for)
    assert_matches(result, case)
    assert_allclose([result.enrolment_duration, result.study_duration], [18, 36], rtol=1e-6)


def test_targets_of_events_grow_with_the_patients():
    design = single(SIMPLE | {"analyses": [{"events": 300}]})
    result = wl.sample_size(design, 0.9)
    schoenfeld = 4 * ((special.ndtri(0.975) + special.ndtri(0.9)) / np.log(0.7)) ** 2
    assert_allclose([result.counts.item(), result.patients], [schoenfeld, 2 * schoenfeld])


def test_several_hypotheses_need_what_their_counts_need():
    design = subgroups(0.75)
    result = wl.sample_size(design, 0.9)
    by_counts = wl.sample_size(design.replace(survival=None), 0.9, hazard_ratio=0.75)
    assert_allclose(result.patients, 750 * by_counts.scale, rtol=1e-4)
    assert_allclose(result.counts_saved, by_counts.counts_saved, rtol=1e-2)


def test_a_power_that_no_follow_up_reaches_is_refused_with_the_most():
    design = sized(PEERS["sizes"][0], rates=(5, 10))
    with pytest.raises(wl.InfeasibleError, match=r"No choice of study_duration.* as far as 0\.5"):
        wl.sample_size(design, 0.9, solve_for="study_duration")


def test_bad_options():
    design = sized(PEERS["sizes"][0])
    with pytest.raises(wl.InputError, match="enrolment_duration, study_duration"):
        wl.sample_size(design, 0.9, solve_for="duration")
    with pytest.raises(wl.InputError, match="A drift does not say"):
        wl.sample_size(design, 0.9, drift=3)
    with pytest.raises(wl.InputError, match="survival model"):
        wl.sample_size(wl.example_design(), 0.9, drift=3, solve_for="patients")
