import dataclasses
import functools
import importlib
import logging
import os
import shutil
import signal
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import sympy
import xarray as xr

import wpgsd_lab as wl
from tests.helpers import DATA, ZHAO_P, equicorrelated, zhao

w, d = sympy.symbols("w d")
STUDY = wl.Study(zhao(weights=[w, w, 1 - 2 * w]), drift=[d, 2.5, 3], trials=2**15)
GRID = {"w": [0.1, Fraction(1, 3), 0.6], "d": [2, 3], "method": ["overall", "bonferroni"]}


def analysed(w1):
    return wl.analyze(zhao(weights=[w1, 0.3, 0.4]), ZHAO_P)


def square(x):
    return xr.Dataset({"y": x * x})


def test_each_point_is_what_it_would_be_alone():
    result = wl.sweep(STUDY, GRID)
    alone = wl.power(zhao(weights=["1/3"] * 3, method="bonferroni"), [3, 2.5, 3], trials=2**15)
    np.testing.assert_array_equal(
        result.power.sel({"w": 1 / 3, "d": 3, "method": "bonferroni"}), alone.power
    )
    assert result.p_bound.dims == ("w", "d", "method", "intersection", "hypothesis", "analysis")
    assert wl.design_of(result) == STUDY.design


def test_an_infeasible_point_is_masked_and_never_reads_as_a_rejection(tmp_path):
    result = wl.sweep(analysed, {"w1": [0.5, 0.3]})
    masked = result.sel(w1=0.5)
    assert "weights sum to 1.2" in masked.reason.item()
    assert (result.rejected.dtype, masked.rejected.any(), masked.feasible) == (bool, False, False)
    assert masked.adjusted_p.isnull().all()
    wl.save_result(result, tmp_path / "sweep.nc")
    xr.testing.assert_identical(wl.load_result(tmp_path / "sweep.nc"), result)


@pytest.mark.parametrize(
    ("evaluate", "error"),
    [
        (lambda x: int("x"), ValueError),
        (lambda x: zhao(wieghts=x), wl.InputError),
        (lambda x: x, TypeError),
        (STUDY, wl.InputError),
    ],
)
def test_a_programming_error_is_not_swallowed(evaluate, error):
    with pytest.raises(error) as caught:
        wl.sweep(evaluate, {"x": [1]})
    assert "At the point {'x': 1}" in caught.value.__notes__[0]


def test_points_with_different_labels_are_joined_whole(tmp_path):
    def evaluate(m):
        design = equicorrelated(wl.Graph.holm(m), 0, method="bonferroni")
        return wl.adjusted_p(design, {name: [1e-4] for name in design.hypotheses})

    for _ in range(2):  # the second time, from the store
        wl.save_result(
            wl.sweep(evaluate, {"m": [2, 10]}, store=tmp_path / "store"), tmp_path / "all.nc"
        )
        rejected = wl.load_result(tmp_path / "all.nc").rejected
        assert rejected.sel(hypothesis="H10").values.ravel().tolist() == [False, True]


KILLED = """
import os, sys
import wpgsd_lab as wl

def evaluate(w):
    print(w, flush=True)
    if os.environ.get("DIE") == str(w):
        os.kill(os.getpid(), 9)
    return wl.boundaries(wl.example_design().replace(weights=[w, 0.3, 0.4]))

result = wl.sweep(evaluate, {"w": [0.9, 0.1, 0.2, 0.3]}, store=sys.argv[1])
wl.save_result(result, sys.argv[1] + ".nc")
"""


def test_after_a_kill_only_the_missing_points_are_computed(tmp_path):
    (tmp_path / "study.py").write_text(KILLED)
    run = functools.partial(subprocess.run, cwd=tmp_path, capture_output=True, text=True)
    assert (
        run([sys.executable, "study.py", "a"], env=os.environ | {"DIE": "0.2"}).returncode
        == -signal.SIGKILL
    )
    assert wl.load_store(tmp_path / "a").feasible.values.tolist() == [False, True, False, False]
    assert run([sys.executable, "study.py", "a"]).stdout.split() == ["0.2", "0.3"]
    expected = wl.sweep(
        lambda w: wl.boundaries(zhao(weights=[w, 0.3, 0.4])), {"w": [0.9, 0.1, 0.2, 0.3]}
    )
    xr.testing.assert_identical(wl.load_result(tmp_path / "a.nc"), expected)


def scaled(factor, calls):
    def evaluate(x):
        calls.append(x)
        return square(x) * factor

    return evaluate


def test_the_store_of_another_study_is_refused_and_left_alone(tmp_path):
    calls = []
    for _ in range(2):
        wl.sweep(scaled(1, calls), {"x": [1, 2]}, store=tmp_path)
    assert calls == [1, 2]
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for evaluate, grid, why in (
        (scaled(1, []), [1, 3], "grid differs"),
        (scaled(2, []), [1, 2], "in factor"),
        (square, [1, 2], "its code"),
    ):
        with pytest.raises(wl.InputError, match=why):
            wl.sweep(evaluate, {"x": grid}, store=tmp_path)
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


@dataclasses.dataclass(slots=True)
class Slotted:
    factor: int

    def __call__(self, x):
        return square(x) * self.factor


def test_a_changed_setting_is_seen_wherever_it_is_kept(tmp_path, monkeypatch):
    (tmp_path / "my_settings.py").write_text("factor = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("my_settings")
    table = {"factor": 1, "calls": 0}
    slotted = Slotted(1)

    class Settings:
        factor = 1

    def evaluate(x, more=1):
        table["calls"] += 1
        return slotted(x) * module.factor * Settings.factor * table["factor"] * more

    run = functools.partial(wl.sweep, grid={"x": [1, 2]}, store=tmp_path / "store")
    run(evaluate)
    with pytest.raises(wl.InputError, match="the argument more"):
        run(functools.partial(evaluate, more=2))
    for holder in (module, Settings, slotted, table):
        with monkeypatch.context() as patch:
            (patch.setitem if holder is table else patch.setattr)(holder, "factor", 5)
            with pytest.raises(wl.InputError, match="check=False"):
                run(evaluate)
            assert run(evaluate, check=False).y.values.tolist() == [1, 4]
    assert run(evaluate).feasible.all()


def test_what_cannot_change_a_result_does_not_bar_a_rerun(tmp_path):
    state, late, log = {"fail": True, "calls": 0}, [], logging.getLogger("study")

    def evaluate(x):
        if state["fail"] and x == 3:
            raise RuntimeError
        state["calls"] += 1
        log.debug("at %s", x)
        late.extend([x] * (x > 1))
        return square(x)

    with pytest.raises(RuntimeError):
        wl.sweep(evaluate, {"x": [1, 2, 3]}, store=tmp_path)
    state["fail"] = False
    logging.getLogger("another")
    assert wl.sweep(evaluate, {"x": [1, 2, 3]}, store=tmp_path).y.values.tolist() == [1, 4, 9]
    assert state["calls"] == 3


def test_a_study_with_other_effects_is_another_study(tmp_path):
    grid = {"w": [0.1], "d": [2]}
    wl.sweep(STUDY, grid, store=tmp_path)
    with pytest.raises(wl.InputError, match="differs in options"):
        wl.sweep(wl.Study(STUDY.design, drift=[d, 2.5, 3.1], trials=2**15), grid, store=tmp_path)


def test_other_files_and_damage_are_named(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(wl.InputError, match="not a study's store"):
        wl.sweep(square, {"x": [1]}, store=tmp_path)
    wl.sweep(square, {"x": [1]}, store=tmp_path / "store")
    (tmp_path / "store" / "0.json").write_text("{")
    with pytest.raises(wl.InputError, match=r"0\.json is damaged"):
        wl.sweep(square, {"x": [1]}, store=tmp_path / "store")


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    study, grid = wl.load_study(DATA / "study_v1.toml")
    assert wl.load_store(DATA / "store_v1").reason.values[1] == "Not computed yet."
    shutil.copytree(DATA / "store_v1", tmp_path / "store")
    result = wl.sweep(study, grid, store=tmp_path / "store")
    assert result.p_bound.sel(intersection="H1", hypothesis="H1").values.ravel()[
        :2
    ] == pytest.approx([0.005, 0.01])
    assert result.feasible.values.tolist() == [True, True, False]


def test_local_processes_give_the_same_numbers():
    xr.testing.assert_identical(wl.sweep(STUDY, GRID, workers=2), wl.sweep(STUDY, GRID))


def test_a_dask_cluster_gives_the_same_numbers_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    study, marker = STUDY, tmp_path / "killed"

    def evaluate(**point):
        if point == {"w": Fraction(1, 3), "d": 2, "method": "overall"} and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return study(**point)

    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = wl.sweep(evaluate, GRID, client=client, store=tmp_path / "store")
    assert marker.exists()
    xr.testing.assert_equal(result, wl.sweep(STUDY, GRID))
