"""What is too large, or cannot be reached, is refused before the work is done."""

import json

import pytest
import xarray as xr

import wpgsd_lab as wl


def survival(periods=1, knots=0, strata=1, endpoints=1):
    endpoint = {"knots": list(range(1, knots + 1)), "median": 12, "hazard_ratio": {"E": 0.7}}
    return {
        "enrolment": {"durations": [1] * periods, "rates": [2] * periods},
        "allocation": {"C": 1, "E": 1},
        "strata": {f"s{n}": f"1/{strata}" for n in range(strata)},
        "endpoints": {f"e{n}": endpoint for n in range(endpoints)},
    }


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"periods": 10_001}, "10,001 periods; the limit is 10,000"),
        ({"knots": 10_001}, "10,001 knots; the limit is 10,000"),
        ({"strata": 1001}, "1,001 strata; the limit is 1,000"),
        ({"periods": 3000, "knots": 2999}, "18,000,000 combinations .* is 10,000,000"),
        ({"strata": 100, "knots": 999, "endpoints": 6}, "1,200,000 combinations .* is 1,000,000"),
    ],
)
def test_a_survival_model_past_a_limit_is_refused(sizes, message):
    with pytest.raises(wl.InputError, match=message):
        wl.SurvivalModel.from_dict(survival(**sizes)).expected_events([1])


def test_a_batch_of_trials_with_many_cells_stays_small(monkeypatch):
    class Asked(Exception):
        pass

    def simulate(_timeline, _null, trials, *_rest):
        raise Asked(trials)

    monkeypatch.setattr("wpgsd_lab.planning.simulate_patients.simulate", simulate)
    design = wl.Design(
        wl.Graph.holm(1),
        alpha=0.025,
        method="bonferroni",
        spending={"family": "hsd", "gamma": -4},
        survival=survival(periods=300, strata=500)
        | {"analyses": [{"date": 200 + 10 * k} for k in range(20)]},
    )
    with pytest.raises(Asked) as asked:
        wl.simulate_patients(design, trials=10**6)
    assert asked.value.args[0] * 20 * 2 * 500 * 8 < 10**8  # the bytes of its events by cell


def test_iterators_still_serve_as_axes():
    result = wl.sweep(lambda a, b: xr.Dataset({"y": a * b}), {"a": iter([1, 2]), "b": range(3)})
    assert result.y.values.tolist() == [[0, 1, 2], [0, 2, 4]]


@pytest.mark.parametrize(("count", "message"), [(10**12, "from 2 to"), (1001, "limit is 1,000,")])
def test_a_study_file_with_a_huge_grid_is_refused(tmp_path, count, message):
    grid = {name: {"start": 0, "stop": 1, "count": count} for name in "abc"}
    path = tmp_path / "study.json"
    path.write_text(json.dumps(wl.example_design().to_dict() | {"study": {"grid": grid}}))
    with pytest.raises(wl.InputError, match=message):
        wl.load_study(path)


def test_a_store_that_claims_a_huge_grid_is_damaged(tmp_path):
    wl.sweep(lambda a: xr.Dataset({"y": a}), {"a": [1]}, store=tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    manifest["grid"] = {f"a{n}": [0, 1] for n in range(70)}
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    with pytest.raises(wl.InputError, match="damaged"):
        wl.load_store(tmp_path)


def uniform(design, trials, rng):
    return rng.random((trials, *design.tested.shape))


@pytest.mark.parametrize(
    "options",
    [
        {"drift": 3, "standard_error": 1e-8},
        {"generator": uniform, "true_nulls": ["H1"], "standard_error": 1e-6},
    ],
)
def test_an_unreachable_standard_error_is_refused(options):
    with pytest.raises(wl.InputError, match=r"standard_error is 1e-0., which cannot be reached"):
        wl.power(wl.example_design(), **options)


def test_conditional_power_refuses_an_unreachable_standard_error():
    p = {"H1": [0.02], "H2": [0.03], "H3": [0.04]}
    with pytest.raises(wl.InputError, match="cannot be reached"):
        wl.conditional_power(wl.example_design(), p, drift=3, standard_error=1e-9)


def test_a_tiny_standard_error_is_met_where_the_answer_is_integrated_or_certain():
    single = wl.Design(wl.Graph.holm(1), alpha=0.025, method="bonferroni")
    exact = wl.power(single, drift=1.959963984540054, standard_error=1e-12)
    assert exact.power.item() == pytest.approx(0.5)
    certain = wl.power(wl.example_design(), drift=40, standard_error=1e-12)
    assert (certain.power == 1).all()
    assert certain.trials > 0
