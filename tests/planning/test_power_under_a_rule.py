"""Power under a rule, against closed forms and a simulation that draws stage by stage."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import wpgsd_lab as wl
from tests.helpers import ROOT
from wpgsd_lab.reports.power_tables import terminal_tables

FIGURES = json.loads((ROOT / "tests/data/figures/conditional_error.json").read_text())
FEW = 2**15
LDOF = wl.Spending("ldof")


def arms(number, sizes=(50, 100), **keys):
    names = [f"H{i + 1}" for i in range(number)]
    trial = {
        "comparisons": {h: {"treatment": f"E{h}", "control": "C"} for h in names},
        "events": {arm: list(sizes) for arm in ["C", *(f"E{h}" for h in names)]},
    }
    keys = {"method": "bonferroni", "spending": LDOF, "trial": trial} | keys
    return wl.Design(wl.Graph.holm(number), alpha=0.025, **keys)


def one(counts=(100, 200), **keys):
    keys = {"method": "bonferroni", "spending": LDOF, "counts": {"H1": list(counts)}} | keys
    return wl.Design(wl.Graph.holm(1), alpha=0.025, **keys)


def no_change(design, p):
    return wl.Adaptation()


def double(design, p):
    return wl.Adaptation(growth=2)


def assert_near(result, name, expected, error=0.0):
    allowed = 5 * np.hypot(result[name + "_se"].values, error) + 1e-4
    assert (np.abs(result[name].values - expected) <= allowed).all(), (name, result[name], expected)


@pytest.mark.parametrize("case", FIGURES["own_naive_inflation"]["keep_best_arm"])
def test_the_unadjusted_bound_after_keeping_the_best_arm(case):
    def unadjusted(design, p):
        return (p <= design.alpha) & [False, True]

    number = case["arms"]
    design = arms(number, tested_at={f"H{i + 1}": [2] for i in range(number)})
    result = wl.power(design, 0, adapt=wl.keep_best(), procedure=unadjusted, trials=2**17)
    assert_near(result, "fwer", [0, case["unadjusted_bound_half_way_no_resizing"]])
    assert_near(result, "kept", 1 / number)
    assert result.expected_total_events == 50 * (number + 1) + 100


def test_three_looks_with_futility_against_patients_drawn_stage_by_stage():
    """The rule follows analysis 2, and futility on the estimate comes both before and after it."""
    sizes, effect = np.array([40, 80, 120, 160]), np.array([[0.3], [0.15]])
    futility = {"standardized_difference": [-0.05, 0.0, 0.15]}
    design = arms(2, sizes.tolist(), futility=futility)

    def rule(design, p):
        assert p.shape[1:] == (2, 2)
        return wl.Adaptation(keep=p[:, :, 1] < 0.3, growth=np.where(p[:, 1, 1] > 0.1, 3, 0.5))

    def fixed_levels(design, p):
        return np.logical_or.accumulate(p <= 0.004, axis=2)

    n, rng = 200_000, np.random.default_rng(0)
    sums, size, total = np.zeros((n, 3)), np.zeros((n, 1)), np.zeros(n)
    active, rejected, futile = np.ones((n, 2), bool), np.zeros((n, 2), bool), np.zeros((n, 2), bool)
    keep, growth, events, powers, stops = active.copy(), np.ones(n), np.zeros((n, 2)), [], []
    for k in range(4):
        step = 40 * growth[:, None]
        sums += rng.normal([0.3, 0.15, 0] * step, np.sqrt(step))
        size += step
        events += 2 * step * active
        total += step[:, 0] * (1 + keep.sum(axis=1)) * active.any(axis=1)
        estimate = (sums[:, :2] - sums[:, 2:]) / size
        p = np.where(futile | ~keep, 1, stats.norm.sf(estimate * np.sqrt(size / 2)))
        rejected |= p <= 0.004
        stopping = active & ~rejected & (estimate <= [-0.05, 0.0, 0.15, -np.inf][k])
        futile |= stopping
        if k == 1:
            keep, growth = p < 0.3, np.where(p[:, 1] > 0.1, 3, 0.5)
            kept = keep & ~futile
        active &= ~rejected & ~futile & keep
        powers.append(rejected.mean(axis=0))
        stops.append(stopping.mean(axis=0))

    result = wl.power(
        design,
        standardized_difference=effect[:, 0],
        adapt=rule,
        after=2,
        procedure=fixed_levels,
        success=lambda r: r["H1"] & r["H2"],
        trials=2**16,
    )
    assert_near(result, "power", np.transpose(powers), 0.5 / n**0.5)
    assert_near(result, "stop_futility", np.transpose(stops), 0.5 / n**0.5)
    assert (result.power_success == result.power_all).all()
    for name, values in [
        ("kept", kept),
        ("expected_growth", growth),
        ("expected_events", events),
        ("expected_total_events", total),
        ("expected_patients", total),
    ]:
        assert_near(result, name, values.mean(axis=0), values.std(axis=0) / n**0.5)


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({"futility": {"z": [0.0, 0.5]}}, {"drift": [[0.5, 1.5, 2.5], [1, 1, 2]]}),
        ({"method": "overall", "look_back": False}, {"drift": [2, 3], "after": 2}),
        ({"blocks": [["H1"], ["H2"]], "tested_at": {"H1": [3]}}, {"drift": 2.5, "between": 0.7}),
        ({"stopped_after": {"H2": 2}}, {"standardized_difference": 0.3}),
        ({"observed_events": {"C": [35], "EH1": [38], "EH2": [33]}}, {"drift": 2.5}),
    ],
)
def test_no_change_gives_the_power_of_the_plan(keys, options):
    design = arms(2, (40, 80, 120), **keys)
    result = wl.power(design, adapt=no_change, against=wl.reject, trials=FEW, **options)
    planned = wl.power(design, **options | {"after": 1})
    assert np.abs(result.power_difference).max() < 1e-4
    for name in ("power", "expected_events", "expected_patients", "stop_trial"):
        if name in planned:
            assert_near(result, name, planned[name].values, planned[name + "_se"].values)


@pytest.mark.parametrize(
    "keys",
    [
        {"effects": {"H1": {"rates": {"treatment": 0.75, "control": 0.5}}}},
        {"effects": {"H1": {"rates": {"treatment": 0.9, "control": 0.9}}}, "null": -0.12},
    ],
)
def test_a_fixed_growth_gives_the_power_of_the_larger_trial(keys):
    larger = wl.power(one((50, 150), tested_at={"H1": [2]}, **keys))
    design = one((50, 100), tested_at={"H1": [2]}, **keys)
    result = wl.power(design, adapt=double, procedure="bonferroni", trials=2**17)
    assert_near(result, "power", larger.power.values)
    assert result.expected_patients == 150


def test_the_promising_zone_against_quadrature():
    """With one hypothesis, the test is that of the stages combined with their planned weights."""
    design, drift, rule = one(), 2.4, wl.promising_zone()
    first, last = wl.boundaries(design).z_bound.values[0, 0]
    z = np.linspace(-6, first, 40_001)
    growth = rule(design, stats.norm.sf(z)[:, None, None]).growth
    needed, mean = last * 2**0.5 - z, drift / 2**0.5
    before, reached = stats.norm.sf(needed - z), stats.norm.sf(needed - z * growth**0.5)
    assert ((growth > 1) == ((before >= 0.36) & (before < 0.9))).all()
    assert reached[(growth > 1) & (growth < 3)] == pytest.approx(0.9)
    assert growth.max() == 3

    density = stats.norm.pdf(z - mean)
    later = integrate.trapezoid(density * stats.norm.sf(needed - mean * growth**0.5), z)
    result = wl.power(design, drift, adapt=rule, trials=2**16)
    assert_near(result, "power", stats.norm.sf(first - mean) + np.array([[0, later]]))
    assert_near(result, "expected_events", 100 + 100 * integrate.trapezoid(density * growth, z))


def test_the_default_keeps_the_level_and_the_interim_is_untouched():
    design = arms(3, method="overall")
    result = wl.power(design, 0, adapt=wl.keep_best(reallocate=True), against=wl.reject, trials=FEW)
    assert result.fwer[-1] < 0.025 + 4 * result.fwer_se[-1]
    assert (result.power_difference.sel(analysis=1) == 0).all()
    assert result.expected_growth == 2
    assert (result.kept_difference == 0).all()


def test_the_result_records_the_rule_and_is_saved(tmp_path):
    design = wl.example_design()
    rule = wl.enrich("H1", reallocate=True)
    result = wl.power(design, [3, 1, 2], adapt=rule, procedure=wl.reject, trials=FEW)
    gap = stats.norm.sf(0, 1 / 2**0.5, (2 - 2 * (100 / 225) ** 0.5) ** 0.5)
    assert_near(result, "kept", [1, 1 - gap, 1 - gap])
    assert_near(result, "expected_growth", 1 + 1.25 * gap)
    wl.save_result(result, tmp_path / "power.nc")
    assert wl.load_result(tmp_path / "power.nc").identical(result)
    tables = terminal_tables(design, result, "Power")
    assert "enrich(subgroup='H1', lead=0, reallocate=True) after analysis 1" in tables[0].title
    assert "expected growth" in str(tables[-1].rows)


def test_an_interim_decision_that_rests_on_the_adaptation_is_noticed():
    def only_those_kept(design, p, adaptation):
        return (p < 0.01) & adaptation.keep[..., None]

    with pytest.warns(wl.AssumptionWarning, match="only_those_kept up to analysis 1 differ"):
        wl.power(arms(2), 3, adapt=wl.keep_best(), procedure=only_those_kept, trials=FEW)


def test_survival_warns_and_gives_no_duration():
    survival = {
        "enrolment": {"durations": [18], "rates": [30]},
        "allocation": {"C": 1, "E": 1},
        "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": 0.7}}},
        "analyses": [{"events": 200}, {"events": 380}],
    }
    design = one().replace(survival=survival)
    with pytest.warns(wl.AssumptionWarning, match="still in follow-up"):
        result = wl.Study(design, adapt=double, trials=FEW)()
    assert not {"expected_duration", "expected_patients", "date"} & set(result)
    assert "longer follow-up" in result.attrs["note"]
    with pytest.raises(wl.InputError, match="Patients cannot be simulated under a rule"):
        wl.Study(design, adapt=double, patients=True)


def test_derived_futility_after_the_adaptation_warns():
    design = one((100, 200, 300), futility={"conditional_power": 0.1})
    with pytest.warns(wl.AssumptionWarning, match="fixed thresholds on Z"):
        wl.power(design, 2, adapt=double, procedure=wl.reject, trials=FEW)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (one(), {"adapt": "any"}, "Give a function"),
        (one(), {"after": 2}, "Give the rule"),
        (one(), {"adapt": double, "after": 2}, "follows an interim analysis"),
        (one(), {"adapt": double, "generator": double, "drift": None}, "A generator draws"),
        (one(), {"adapt": double, "correlation": [[1, 0.3], [0.3, 1]]}, "later data depend"),
        (one().replace(correlation=[[1, 0.7], [0.7, 1]]), {"adapt": double}, "matrix does not say"),
        (one(), {"adapt": lambda design, p: p}, "rule <lambda>.*returns wl.Adaptation"),
        (one(), {"adapt": wl.keep_best()}, "there are 1"),
        (wl.example_design(), {"adapt": wl.keep_best()}, "use enrich"),
        (wl.example_design(), {"adapt": wl.enrich("H3")}, "needs a subgroup"),
        (wl.example_design(), {"adapt": wl.promising_zone()}, "Name one of"),
        (arms(2), {"adapt": wl.enrich("H1")}, "needs a subgroup"),
    ],
)
def test_refusals(design, options, message):
    with pytest.raises(wl.InputError, match=message):
        wl.power(design, **{"drift": 2, "trials": FEW} | options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: wl.keep_best(1.5),
        lambda: wl.keep_best(reallocate="yes"),
        lambda: wl.enrich(1),
        lambda: wl.promising_zone(lowest=0.95),
        lambda: wl.promising_zone(max_growth=np.nan),
    ],
)
def test_a_wrong_parameter_of_a_rule(make):
    with pytest.raises(wl.InputError, match=r" of \w+ is "):
        make()


def test_an_exception_names_the_rule():
    def peeks(design, p):
        return wl.Adaptation(keep=p[:, :, 1] < 0.5)

    with pytest.raises(IndexError, match="In the rule peeks"):
        wl.power(one(), 2, adapt=peeks)


def test_a_size_under_a_rule():
    fixed = 4 * (stats.norm.ppf(0.975) + stats.norm.ppf(0.9)) ** 2 / 0.3**2
    design = one(tested_at={"H1": [2]})
    options = {"standardized_difference": 0.3, "procedure": wl.reject, "trials": FEW}
    size = wl.sample_size(design, 0.9, adapt=double, **options)
    assert 1.5 * size.counts[0, -1] == pytest.approx(fixed, rel=0.01)
    assert size.expected_patients == pytest.approx(fixed, rel=0.01)


def test_later_data_keep_their_own_effect():
    """The first 100 patients add 1 to the score for each 10, and the later ones add 3."""
    design = one()
    drift = [10 / 100**0.5, 40 / 200**0.5]

    def at_the_end(design, p):
        return (p <= 0.001) & [False, True]

    result = wl.power(design, drift, adapt=double, procedure=at_the_end, trials=FEW)
    assert_near(result, "power", [[0, stats.norm.sf(stats.norm.isf(0.001) - 70 / 300**0.5)]])
