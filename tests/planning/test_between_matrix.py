"""A matrix as `between`, in power and in everything that passes it on."""

import json

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

import wpgsd_lab as wl
from wpgsd_lab.cli.main import main

NAMES = ["H1", "H2", "H3", "H4"]
DESIGN = wl.Design(
    wl.Graph.holm(4),
    alpha=0.025,
    method="bonferroni",
    spending=wl.Spending("ldof"),
    counts={h: [50, 100] for h in NAMES} | {"H1 & H2": [25, 50], "H3 & H4": [25, 50]},
    blocks=[NAMES[:2], NAMES[2:]],
)
MATRIX = np.array([[1, 0.5, 0.8, 0.3], [0.5, 1, 0.2, 0.5], [0.8, 0.2, 1, 0.5], [0.3, 0.5, 0.5, 1]])
OPEN = [
    [None, None, 0.8, 0.3],
    [None, None, 0.2, 0.5],
    [0.8, 0.2, None, None],
    [0.3, 0.5, None, None],
]
SHUFFLED = pd.DataFrame(MATRIX, NAMES, NAMES).iloc[[2, 0, 3, 1], [1, 3, 0, 2]]
OPTIONS = {"drift": [2.8, 2, 2.8, 2], "trials": 2**15}


def first_and_third(rejected):
    return rejected["H1"] & rejected["H3"]


@pytest.fixture(scope="module")
def power():
    return wl.power(DESIGN, between=MATRIX, success=first_and_third, **OPTIONS)


def test_power_matches_simulated_increments(power):
    mean = np.array(OPTIONS["drift"]) / np.sqrt(2)
    steps = np.random.default_rng(1).multivariate_normal(mean, MATRIX, (400_000, 2))
    z = steps.cumsum(axis=1).transpose(0, 2, 1) / np.sqrt([1, 2])
    rejected = wl.reject(DESIGN, stats.norm.sf(z))
    assert power.power_all.values == pytest.approx(rejected.all(axis=1).mean(axis=0), abs=0.004)
    both = (rejected[:, 0] & rejected[:, 2]).mean(axis=0)
    assert power.power_success.values == pytest.approx(both, abs=0.004)
    one_number = wl.power(DESIGN, between=0.45, success=first_and_third, **OPTIONS)
    assert one_number.power_success[-1] < both[-1] - 0.03


def test_the_result_records_it_through_a_file(power, tmp_path):
    wl.save_result(power, tmp_path / "power.nc")
    recorded = json.loads(wl.load_result(tmp_path / "power.nc").attrs["between"])
    assert recorded == OPEN
    assert wl.power(DESIGN, between=recorded, **OPTIONS).power.equals(power.power)


@pytest.mark.parametrize("between", [MATRIX, SHUFFLED])
def test_it_goes_by_the_design_s_order_beside_a_true_design_in_another(power, between):
    other = DESIGN.replace(graph=wl.Graph.holm(["H4", "H1", "H3", "H2"]))
    found = wl.power(DESIGN, between=between, correlation=other, **OPTIONS)
    assert found.attrs["between"] == power.attrs["between"]
    np.testing.assert_allclose(found.power_all, power.power_all, atol=1e-4)


def test_sample_size_conditional_power_and_the_report(power):
    target = power.power_all.values[-1]
    size = wl.sample_size(DESIGN, target, "power_all", between=SHUFFLED, **OPTIONS)
    assert size.scale.item() == pytest.approx(1, abs=0.01)
    p = {h: [0.05] for h in NAMES}
    conditional = wl.conditional_power(DESIGN, p, between=MATRIX, **OPTIONS)
    assert conditional.attrs["between"] == size.attrs["between"] == power.attrs["between"]
    assert "0.8 for H1 with H3; 0.3 for H1 with H4" in wl.report(DESIGN, drift=3, between=MATRIX)


@pytest.mark.parametrize("between", [SHUFFLED, np.array(OPEN, float)])
def test_a_sweep_stores_and_resumes_it(power, between, tmp_path):
    for _ in range(2):
        study = wl.Study(DESIGN, between=between, **OPTIONS)
        found = wl.sweep(study, {"alpha": [0.025]}, store=tmp_path / "store")
        assert found.attrs["between"] == power.attrs["between"]
        np.testing.assert_array_equal(found.power_all.squeeze(), power.power_all)
    other = wl.Study(DESIGN, between=np.array(OPEN, float) / 2, **OPTIONS)
    with pytest.raises(wl.InputError, match="between"):
        wl.sweep(other, {"alpha": [0.025]}, store=tmp_path / "store")


def test_its_entries_may_be_symbols(power):
    r = sympy.Symbol("r")
    study = wl.Study(DESIGN, between=SHUFFLED.astype(object).replace(0.8, r), **OPTIONS)
    np.testing.assert_array_equal(study(r=0.8).power_all, power.power_all)
    best = wl.optimize(study, {r: (0.4, 0.8)}, "power_all")
    assert json.loads(best.power.attrs["between"])[0][2] > 0.7


def test_a_study_file_and_the_command_line(power, tmp_path, capsys):
    path, rows = tmp_path / "study.toml", np.array(OPEN, float).tolist()
    wl.save_design(DESIGN, path)
    study = f"[study]\ndrift = [2.8, 2, 2.8, 2]\ntrials = 1\nbetween = {rows}\ngrid.alpha = [0.025]"
    path.write_text(f"{path.read_text()}\n{study}")
    np.testing.assert_allclose(wl.sweep(*wl.load_study(path)).power_all.squeeze(), power.power_all)
    command = ["power", str(path), "--drift=3", "--trials=1", "-o", str(tmp_path / "power.nc")]
    for text, status in [(";".join(",".join(map(str, row)) for row in rows), 0), ("high", 1)]:
        with pytest.raises(SystemExit) as stop:
            main([*command, f"--between={text}"])
        assert bool(stop.value.code) == status
    assert "Give a number, or a row" in capsys.readouterr().err
    assert wl.load_result(tmp_path / "power.nc").attrs["between"] == power.attrs["between"]
