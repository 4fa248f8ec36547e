"""Power, futility, the protocol's table and a sample size all assume the same effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special

import wpgsd_lab as wl
from tests.helpers import one_hypothesis
from tests.survival_cases import single
from wpgsd_lab.design.effects import read_effects
from wpgsd_lab.design.scales import KEYWORD_SCALES, standard_error
from wpgsd_lab.simulation.true_correlation import true_law

LDOF = {"family": "ldof"}
KEYS = {"alpha": 0.025, "method": "bonferroni", "spending": LDOF}


def test_schoenfelds_standard_error():
    assert_allclose(standard_error([400, 450], [1, 2]), [0.1, np.sqrt(1 / 300 + 1 / 150)])
    assert standard_error(0, 1) == np.inf


@pytest.mark.parametrize("scale", KEYWORD_SCALES.values(), ids=KEYWORD_SCALES)
def test_each_scale_maps_an_effect_to_z_and_back(scale):
    assert scale.mean_z(scale.no_effect, 300, 2, scale.no_effect) == 0
    assert scale.effect_at(scale.mean_z(0.7, 300, 2, 1.2), 300, 2, 1.2) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("treatment", "control", "allocation", "treated"),
    [
        (["A", "B"], "C", None, 2 / 3),
        ("A", ["B", "C"], None, 1 / 3),
        (["A", "B"], "C", {"A": 1, "B": 2, "C": 1}, 3 / 4),
    ],
)
def test_pooled_arms_have_their_treated_fraction_everywhere(
    treatment, control, allocation, treated
):
    trial = {
        "comparisons": {"H1": {"treatment": treatment, "control": control}},
        "events": {arm: [50, 100] for arm in "ABC"},
        "allocation": allocation,
    }
    design = wl.Design(wl.Graph.holm(1), trial=trial, futility={"hazard_ratio": [0.9]}, **KEYS)
    root = np.sqrt(np.array([150, 300]) * treated * (1 - treated))
    assert_allclose(wl.power(design, hazard_ratio=0.7).mean_z[0], -np.log(0.7) * root)
    assert_allclose(wl.power(design, standardized_difference=0.3).mean_z[0], 0.3 * root)
    assert_allclose(wl.boundaries(design).futility_z[0, 0], -np.log(0.9) * root[0])
    table = wl.protocol_table(design)
    assert_allclose(table.hazard_ratio_at_bound, np.exp(-table.z_bound / root))
    interim = wl.conditional_power(design, {"H1": [0.1]}, hazard_ratio=0.7)
    assert_allclose(interim.mean_z[0], -np.log(0.7) * root)


@pytest.mark.filterwarnings("error")
def test_the_ratio_of_equal_pooled_arms_may_be_repeated_without_a_warning():
    trial = {
        "comparisons": {
            "H1": {"treatment": ["A", "B"], "control": "C"},
            "H2": {"treatment": "A", "control": "C"},
        },
        "events": {arm: [100] for arm in "ABC"},
    }
    design = wl.Design(wl.Graph.holm(2), alpha=0.025, method="overall", trial=trial)
    stated = wl.power(design, hazard_ratio=0.7, allocation=[2, 1], trials=1)
    assert stated.equals(wl.power(design, hazard_ratio=0.7, trials=1))


DELAYED = {
    "enrolment": {"durations": [12], "rates": [50]},
    "allocation": {"C": 1, "E": 1},
    "endpoints": {"OS": {"median": 12, "knots": [4], "hazard_ratio": {"E": [1, 0.6]}}},
    "analyses": [{"events": 200}, {"events": 320}, {"events": 400}],
}


def delayed_drift(events):
    """Return E[Z] under DELAYED once `events` are expected, by quadrature."""
    hazard = np.log(2) / 12

    def expected(date, start, end):
        def density(u):
            ratio = 1 if u < 4 else 0.6
            treated = ratio * np.exp(-hazard * (min(u, 4) + 0.6 * max(u - 4, 0)))
            return 25 * min(date - u, 12) * hazard * (np.exp(-hazard * u) + treated)

        return integrate.quad(density, start, end, points=[np.clip(date - 12, start, end)])[0]

    date = optimize.brentq(lambda t: expected(t, 0, 4) + expected(t, 4, t) - events, 4.1, 100)
    return -np.log(0.6) * expected(date, 4, date) / events * np.sqrt(events / 4)


@pytest.mark.parametrize(
    ("observed", "counts"),
    [
        ({"observed_counts": {"H1": [140]}}, [140, 320, 400]),
        ({"observed_counts": {"H1": [250]}}, [250, 320, 400]),
        ({"observed_counts": {"H1": [120]}, "unplanned": [1]}, [120, 200, 320, 400]),
    ],
    ids=["early", "late", "unplanned"],
)
def test_a_delayed_effect_follows_the_counts_off_the_plan(observed, counts):
    rule = {"spending": {"family": "hsd", "gamma": 1}, "beta": 0.1}
    design = single(DELAYED, futility=rule, **observed)
    drift = [delayed_drift(n) for n in counts]
    spent = 0.1 * np.expm1(-np.array(counts) / 400) / np.expm1(-1)
    result = wl.power(design)
    assert_allclose(result.mean_z[0], drift, rtol=1e-6)
    assert_allclose(result.stop_futility[0, :2].cumsum(), spent[:2], atol=1e-6)
    bound = drift[0] + special.ndtri(spent[0])
    table = wl.protocol_table(design)
    interim = wl.conditional_power(design, {"H1": [0.2]}, under="design")
    assert_allclose([wl.boundaries(design).futility_z[0, 0], table.futility_z[0]], bound, atol=1e-6)
    assert_allclose(table.crossing_alternative[0], special.ndtr(drift[0] - table.z_bound[0]), 1e-4)
    assert_allclose(interim.mean_z[0], drift, rtol=1e-6)
    assert_allclose(interim.futility_z[0, 1:], result.futility_z[0, 1:])


PROPORTIONAL = {
    "enrolment": {"durations": [18], "rates": [30]},
    "allocation": {"C": 1, "E": 1},
    "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": 0.7}}},
    "analyses": [{"events": 100}, {"events": 200}],
}
DRIFTS = -np.log(0.7) * np.sqrt(np.array([100, 200]) / 4)


def beta_spending(**effect):
    return {"spending": {"family": "hsd", "gamma": -2}, "beta": 0.1, **effect}


@pytest.mark.parametrize("drift", [DRIFTS[-1], DRIFTS.tolist()], ids=["overall", "by analysis"])
@pytest.mark.parametrize("solve_for", ["patients", "enrolment_duration", "study_duration"])
def test_a_futility_drift_grows_with_a_survival_trial(solve_for, drift):
    design = single(PROPORTIONAL, futility=beta_spending(drift=drift))
    size = wl.sample_size(design, 0.9, solve_for=solve_for)
    assert size.counts[0, -1] == pytest.approx(342.84, abs=0.01)  # rpact
    assert wl.power(wl.design_of(size)).power[0, -1] == pytest.approx(0.9, abs=1e-7)


def test_one_drift_for_all_grows_with_each_hypothesiss_events():
    endpoints = {
        "PFS": {"median": 4, "hazard_ratio": {"E": 0.7}},
        "OS": {"median": 20, "hazard_ratio": {"E": 0.7}},
    }
    design = wl.Design(
        wl.Graph.bonferroni(["PFS", "OS"]),
        survival=PROPORTIONAL
        | {"endpoints": endpoints, "analyses": [{"date": n} for n in (12, 20, 30)]},
        trial={"comparisons": {name: {"endpoint": name} for name in endpoints}},
        tested_at={"PFS": [1, 2]},
        futility={"conditional_power": [0.05, 0.05], "drift": 3},
        **KEYS,
    )
    size = wl.sample_size(design, 0.85, "OS", solve_for="study_duration", between=0, trials=1)
    growth = (size.counts / design.information).values[[0, 1], [1, 2]]
    rules = wl.design_of(size).plan.futility.rules
    assert growth[1] > 1.01 * growth[0]
    assert_allclose([float(rules[name].effect) for name in endpoints], 3 * np.sqrt(growth))


def described(**keys):
    trial = {
        "comparisons": {"H1": {"treatment": "E", "control": "C"}},
        "events": {"E": [60, 120], "C": [40, 80]},
        "allocation": {"E": 2, "C": 1},
    }
    return wl.Design(wl.Graph.holm(1), trial=trial, **KEYS, **keys)


@pytest.mark.parametrize(
    "rule",
    [
        None,
        beta_spending(),
        beta_spending(drift=2.5),
        beta_spending(drift=[1.5, 2.5]),
        {"conditional_power": 0.2, "drift": 2.5},
        {"hazard_ratio": 0.95},
    ],
)
@pytest.mark.parametrize(
    "make",
    [lambda **keys: one_hypothesis([100, 200], spending=LDOF, **keys), described],
    ids=["counts", "trial"],
)
def test_the_design_of_a_sample_size_is_the_solved_design(make, rule):
    size = wl.sample_size(make(futility=rule), 0.85, hazard_ratio=0.7)
    solved = wl.design_of(size)
    assert_allclose(solved.information, size.counts)
    again = wl.power(solved, hazard_ratio=0.7)
    assert again.power[0, -1] == pytest.approx(0.85, abs=1e-7)
    assert_allclose(again.expected_events, size.expected_events)
    if rule:
        assert_allclose(again.futility_z, size.futility_z, atol=1e-7)


def test_a_solved_design_keeps_its_correlation_through_a_file(tmp_path):
    trial = {
        "comparisons": {f"H{n}": {"treatment": f"E{n}", "control": "C"} for n in (1, 2)},
        "events": {"E1": [31, 70], "E2": [37, 75], "C": [90, 170]},
        "allocation": {"E1": 1, "E2": 1, "C": 2},
    }
    design = wl.Design(wl.Graph.holm(2), trial=trial, **KEYS | {"method": "overall"})
    size = wl.sample_size(design, 0.9, hazard_ratio=0.7, trials=1)
    wl.save_result(size, tmp_path / "size.nc")
    solved = wl.design_of(wl.load_result(tmp_path / "size.nc"))
    assert_allclose(solved.information, size.counts)
    assert_allclose(solved.correlation.to_numpy(), design.correlation.to_numpy())
    assert solved.allocation == design.allocation


def test_a_sample_size_of_an_earlier_release_gives_the_solved_design_too():
    design = one_hypothesis([100, 200], spending=LDOF, futility=beta_spending(drift=2.5))
    size = wl.sample_size(design, 0.85, hazard_ratio=0.7)
    stored = size.copy()
    stored.attrs = {key: value for key, value in size.attrs.items() if key != "solve_for"}
    stored.attrs["design"] = design.to_json()  # it stored the design that the search began from
    assert wl.design_of(stored) == wl.design_of(size) != design


def test_a_solved_design_keeps_the_allocation_of_its_subject_level_data():
    counted = {
        "subjects": {"H1": {"E": [400, 400], "C": [200, 200]}},
        "events": {"H1": {"E": [60, 120], "C": [40, 80]}},
        "comparisons": {"H1": {"treatment": "E", "control": "C"}},
        "allocation": {"E": 2, "C": 1},
    }
    design = one_hypothesis([100, 200], spending=LDOF).replace(counted=counted)
    size = wl.sample_size(design, 0.85, hazard_ratio=0.7)
    again = wl.power(wl.design_of(size), hazard_ratio=0.7)
    assert_allclose(again.mean_z, -np.log(0.7) * np.sqrt(size.counts * 2 / 9))


@pytest.mark.parametrize(
    "observed",
    [
        {},
        {"observed_counts": {"A": [150], "B": [150]}},
        {"observed_events": {"E1": [40], "E2": [40], "C1": [55], "C2": [55]}},
    ],
    ids=["planned", "observed counts", "observed events"],
)
def test_another_allocation_gives_pooled_controls_their_true_correlation(observed):
    trial = {
        "comparisons": {
            h: {"treatment": e, "control": ["C1", "C2"]} for h, e in (("A", "E1"), ("B", "E2"))
        },
        "events": {arm: [50, 100] for arm in ("E1", "E2", "C1", "C2")},
    }
    design = wl.Design(wl.Graph.holm(["A", "B"]), trial=trial, **KEYS, **observed)

    def correlation(**keywords):
        effects = read_effects(design, {"hazard_ratio": 0.7, **keywords})
        return true_law(design, effects, None, None).covariance[0, 1]

    # With a shared control, the correlation is the treated fraction.
    assert correlation() == pytest.approx(1 / 3)
    with pytest.warns(wl.AssumptionWarning, match="A and B share an arm"):
        assert correlation(allocation=1) == pytest.approx(1 / 2, abs=1e-6)
