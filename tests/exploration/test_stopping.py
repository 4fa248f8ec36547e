"""Workers stop cleanly, after Ctrl-C and after an error at one point."""

import contextlib
import os
import signal
import subprocess
import sys
from concurrent.futures import Future
from pathlib import Path

import pytest

import wpgsd_lab as wl
from wpgsd_lab.simulation.workers import _as_finished

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it signals a process group")

STOPPED = """
import multiprocessing, os, pathlib, signal, sys, threading, time
from wpgsd_lab.simulation.workers import Processes

where, how, store = sys.argv[1], sys.argv[2], pathlib.Path(sys.argv[3])
signal.signal(signal.SIGINT, signal.default_int_handler)
parent = os.getpid()

def stop():
    if how == "error":
        raise ZeroDivisionError
    os.killpg(parent, signal.SIGINT)  # as a terminal does
    time.sleep(3600)

def evaluate(x):
    if x == 3:
        while len(list(store.glob("?.json"))) < 3:
            time.sleep(0.01)
        stop()
    time.sleep(3600 * (x > 3))
    return xr.Dataset({"y": x})

def queued():
    yield from range(5)
    time.sleep(0.02)  # the worker's interpreter is now starting
    stop()

try:
    if where == "sweep":
        import xarray as xr, wpgsd_lab as wl
        wl.sweep(evaluate, {"x": range(200)}, workers=2, store=store)
    else:
        pool = Processes(time.sleep, 1, join_in=False)
        try:
            list(pool.run(queued() if where == "start" else [0] * 500 + ["x"] + [0] * 99, 600))
        finally:
            pool.close()
            assert not any("Feeder" in thread.name for thread in threading.enumerate())
except (KeyboardInterrupt, ZeroDivisionError, TypeError) as error:
    print(type(error).__name__, multiprocessing.active_children())
"""


@pytest.mark.parametrize(
    ("where", "how", "raised"),
    [
        ("sweep", "interrupt", "KeyboardInterrupt"),
        ("sweep", "error", "ZeroDivisionError"),
        ("start", "interrupt", "KeyboardInterrupt"),
        ("quick tasks", "error", "TypeError"),
    ],
)
def test_workers_stop_in_silence_and_finished_points_stay(tmp_path, where, how, raised):
    with subprocess.Popen(
        [sys.executable, "-c", STOPPED, where, how, tmp_path],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:  # every worker holds the pipes open, so this returns only when all have ended
            printed = process.communicate(timeout=120)
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise
    assert (process.returncode, *printed) == (0, f"{raised} []\n", "")
    if where == "sweep":
        assert wl.load_store(tmp_path).y.dropna("x").values.tolist() == [0, 1, 2]


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
def test_what_others_finished_is_kept_when_this_process_is_stopped(fault):
    def submit(task):
        future = Future()
        if task != 1:
            future.set_result(task)
        return future

    def local_work(_task):
        raise fault

    finished = _as_finished(submit, iter(range(9)), 3, local_work)
    assert [next(finished)[0], next(finished)[0]] == [0, 2]
    with pytest.raises(fault):
        next(finished)
