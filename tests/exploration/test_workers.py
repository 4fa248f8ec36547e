"""Wherever a point is computed, its numbers and its warnings arrive."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import pytest
import sympy
import xarray as xr

import wpgsd_lab as wl
from tests.helpers import zhao
from wpgsd_lab.warning_log import caution

w, d = sympy.symbols("w d")
STUDY = wl.Study(zhao(weights=[w, w, 1 - 2 * w]), drift=[d, 2.5, 3], trials=2**15)
GRID = {"w": [0.1, Fraction(1, 3), 0.6], "d": [2, 3], "method": ["overall", "bonferroni"]}
LOCAL = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def warning_function():
    def evaluate(x):
        time.sleep(0.002)  # so that threads overlap
        warnings.warn(f"mine at {x}", FutureWarning, stacklevel=1)
        warnings.warn("mine everywhere", stacklevel=1)
        caution(wl.AccuracyWarning(f"ours at {x}"))
        if x == 0:
            raise wl.InfeasibleError("Masked.")
        return xr.Dataset({"y": x})

    return evaluate


def assert_each_warning_arrives_once(call, points):
    with warnings.catch_warnings(record=True, action="always") as caught:
        before = warnings.showwarning
        call()
        assert warnings.showwarning is before
        assert not any("recording" in str(f) for f in warnings.filters)
    expected = [("mine everywhere", UserWarning)]
    expected += [(f"mine at {x}", FutureWarning) for x in range(points)]
    expected += [(f"ours at {x}", wl.AccuracyWarning) for x in range(points)]
    assert sorted((str(found.message), found.category) for found in caught) == sorted(expected)
    assert {found.filename for found in caught} == {__file__}
    assert {found.lineno for found in caught} == {call.__code__.co_firstlineno}


def test_stored_points_keep_their_warnings(tmp_path):
    f, grid = warning_function(), {"x": range(5)}
    for _ in range(2):
        assert_each_warning_arrives_once(lambda: wl.sweep(f, grid, store=tmp_path), 5)
    assert_each_warning_arrives_once(lambda: wl.load_store(tmp_path), 5)


def test_a_warning_of_ones_own_class_keeps_it():
    class Odd(FutureWarning):
        def __init__(self, a, b):
            super().__init__(f"{a} and {b}")

    def evaluate(x):
        warnings.warn(Odd(x, 2), stacklevel=1)
        return xr.Dataset({"y": x})

    with pytest.warns(Odd, match="1 and 2"):
        wl.sweep(evaluate, {"x": [1]})


def test_a_sweep_leaves_the_warnings_of_other_threads_alone():
    inside, warned = threading.Event(), threading.Event()

    def evaluate(x):
        inside.set()
        assert warned.wait(60)
        return xr.Dataset({"y": x})

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(wl.sweep, evaluate, {"x": [1]})
        assert inside.wait(60)
        try:
            with pytest.raises(wl.AccuracyWarning):  # the tests' own filter still applies here
                caution(wl.AccuracyWarning("Outside the sweep."))
        finally:
            warned.set()
        assert running.result().y == 1


def test_an_in_process_dask_client_loses_no_warning_and_swallows_none_later():
    distributed = pytest.importorskip("distributed")
    f, grid = warning_function(), {"x": range(40)}
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=4, **LOCAL) as client:
        assert_each_warning_arrives_once(lambda: wl.sweep(f, grid, client=client), 40)
    with pytest.raises(wl.AccuracyWarning):
        caution(wl.AccuracyWarning("Afterwards."))


def test_a_dask_cluster_gives_the_same_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    study, marker = STUDY, tmp_path / "killed"
    f, grid = warning_function(), {"x": range(40)}

    def evaluate(**point):
        if point == {"w": 0.1, "d": 2, "method": "overall"} and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return study(**point)

    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=4, **LOCAL) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = wl.sweep(evaluate, GRID, client=client, store=tmp_path / "store")
        for _ in range(2):  # Python shows a warning once for each process, unless told otherwise
            assert_each_warning_arrives_once(lambda: wl.sweep(f, grid, client=client), 40)
    assert marker.exists()
    xr.testing.assert_equal(result, wl.sweep(STUDY, GRID))


def test_an_error_stops_a_sweep_on_dask_in_silence(caplog):
    distributed = pytest.importorskip("distributed")

    def evaluate(x):
        time.sleep(0.002)
        return xr.Dataset({"y": 1 / (x - 5)})

    with distributed.Client(processes=False, n_workers=1, threads_per_worker=2, **LOCAL) as client:
        for _ in range(8):  # it is a race between cancelling a task and fetching its result
            with pytest.raises(ZeroDivisionError):
                wl.sweep(evaluate, {"x": range(200)}, client=client)
        assert wl.sweep(evaluate, {"x": [1]}, client=client).y == -0.25
    assert "CancelledError" not in caplog.text
    assert "InvalidStateError" not in caplog.text


def test_local_processes_give_the_same_numbers():
    xr.testing.assert_identical(wl.sweep(STUDY, GRID, workers=2), wl.sweep(STUDY, GRID))


def test_a_killed_worker_is_retried_once_and_then_its_point_is_named(tmp_path):
    deaths = tmp_path / "deaths"
    deaths.touch()

    def evaluate(x):
        warnings.warn("From a worker.", stacklevel=1)
        if x == 9 or (x == 2 and not deaths.read_text()):
            with deaths.open("a") as file:
                file.write(str(x))
            os.kill(os.getpid(), signal.SIGKILL)
        return xr.Dataset({"y": x})

    with (
        pytest.warns(UserWarning, match="From a worker"),
        pytest.raises(ChildProcessError, match=r"died at the point .'x': 9., and again"),
    ):
        wl.sweep(evaluate, {"x": range(10)}, workers=2, store=tmp_path / "store")
    assert deaths.read_text() == "299"
    with pytest.warns(UserWarning, match="From a worker"):
        assert wl.load_store(tmp_path / "store").y.values[:9].tolist() == list(range(9))


ORPHANING = """
import os, time
from wpgsd_lab.simulation.workers import Processes

def work(parent):
    os.kill(parent, 9)
    time.sleep(600)

list(Processes(work, 1, join_in=False).run([os.getpid()], 1))
"""


def test_a_worker_ends_when_its_study_is_killed():
    # The worker holds the pipe open, so this returns only once the worker too has ended.
    ended = subprocess.run([sys.executable, "-c", ORPHANING], capture_output=True, timeout=120)
    assert ended.returncode == -signal.SIGKILL
