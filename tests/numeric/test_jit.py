"""Kernels run whatever state numba's cache is in, and as plain Python if they are not compiled."""

import ast
import errno
import importlib.util
import os
import re
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching, event

from wpgsd_lab.numeric import jit

DATA = Path(__file__).parents[2] / "studies" / "data"
SOURCE = """
from wpgsd_lab.numeric.jit import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that calls a kernel as a new process would, and tells if it compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "doubling.py").write_text(SOURCE)

    def compiles():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        with event.install_recorder("numba:compile") as recorder:
            assert module.double(21) == 42
        return bool(recorder.buffer)

    return compiles


def test_the_second_run_reads_the_cache(run):
    assert [run(), run()] == [True, False]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_an_empty_or_cut_file_is_replaced(run, tmp_path, suffix, kept):
    run()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    content = file.read_bytes()
    file.write_bytes(content[: int(kept * len(content))])
    assert [run(), run()] == [True, False]


def test_an_index_that_can_be_neither_read_nor_replaced(run, tmp_path):
    run()
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert run()


def test_a_full_disk(run, monkeypatch):
    def full(path, mode):
        code = errno.ENOSPC if "w" in mode else errno.ENOENT
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(caching, "open", full, raising=False)
    assert [run(), run()] == [True, True]


def test_no_folder_can_be_written(run, monkeypatch):
    def refuse(*arguments, **keywords):
        raise PermissionError

    monkeypatch.setattr(caching.tempfile, "TemporaryFile", refuse)
    assert [run(), run()] == [True, True]


def test_a_numba_without_the_private_cache_class(run, monkeypatch):
    monkeypatch.delattr(caching, "FunctionCache")
    monkeypatch.setattr(jit, "_cache_class", jit._cache_class.__wrapped__)
    assert [run(), run()] == [True, True]


def test_a_kernel_that_cannot_be_compiled_warns_once_and_runs():
    @jit.kernel
    def half(x):
        return Fraction(x, 2)

    with pytest.warns(RuntimeWarning, match="could not compile `half`") as caught:
        assert [half(3), half(4)] == [1.5, 2]
    assert len(caught) == 1


def test_an_error_in_compiled_code_is_raised_without_a_second_run():
    @jit.kernel
    def count_and_fail(calls):
        calls[0] += 1
        raise ValueError("from the kernel")

    calls = np.zeros(1)
    with pytest.raises(ValueError, match="from the kernel"):
        count_and_fail(calls)
    assert calls[0] == 1


def test_every_kernel_returns_only_numbers():
    returns = {
        node.name: ast.unparse(node.returns)
        for file in Path(jit.__file__).parents[1].rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef)
        and any(ast.unparse(decorator).endswith("kernel") for decorator in node.decorator_list)
    }
    assert {"logrank", "plackett", "sum_over_paths"} <= returns.keys()
    for name, annotation in returns.items():  # which mypy holds the kernels to
        assert set(re.findall(r"\w+", annotation)) <= {"None", "int", "float", "tuple"}, name


def test_ctrl_c_waits_while_a_kernel_compiles_for_new_types(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    @jit.kernel
    def double(x):
        return 2 * x

    went_on = []

    class Interrupt(event.Listener):
        def on_start(self, _event):
            signal.raise_signal(signal.SIGINT)
            went_on.append(True)

        def on_end(self, _event):
            pass

    double(1)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with event.install_listener("numba:compile", Interrupt()), pytest.raises(KeyboardInterrupt):
            double(np.float32(1))
    finally:
        signal.signal(signal.SIGINT, before)
    assert went_on


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    "damage",
    [
        "del numba.np.arrayobj.populate_array",  # simd_llvm.py cannot be imported
        "numba.core.cgutils.get_item_pointer = None",  # its instructions cannot be written
    ],
)
def test_the_plain_vector_operations_replace_those_that_cannot_be_built(damage, tmp_path):
    script = f"""
import numba, numba.np.arrayobj, numpy as np
numba.njit(lambda: 0)()  # numba finishes its own imports first
{damage}
from wpgsd_lab.numeric.integrators.plackett import Plackett
print(Plackett((np.eye(3) + 1) / 2, 0).within([0.0, 0.0, 0.0], 1e-12))
"""
    done = python("-c", script, NUMBA_CACHE_DIR=str(tmp_path))
    assert "runs as plain Python" in done.stderr
    # With correlations of 1/2, n normals are all negative with probability 1 / (n + 1).
    assert float(done.stdout) == pytest.approx(3 / 4, abs=1e-10)


def test_the_zhao_example_without_compiling():
    command = "-m", "wpgsd_lab", "analyze", DATA / "zhao.toml", DATA / "zhao.csv"
    plain = python(*command, NUMBA_DISABLE_JIT="1")
    assert "0.02064" in plain.stdout
    assert (plain.stdout, plain.stderr) == (python(*command).stdout, "")


SIMULATIONS = """
import wpgsd_lab as wl
design = wl.Design(
    wl.Graph.holm(1), alpha=0.025, method="bonferroni", spending={"family": "ldof"},
    survival={
        "enrolment": {"durations": [10], "rates": [20]},
        "allocation": {"C": 1, "E": 1},
        "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": 0.7}}},
        "analyses": [{"date": 15}, {"date": 30}],
    },
)
print(*wl.simulate_patients(design, trials=60).power.values.ravel())
print(*wl.power(design, success=lambda rejected: rejected["H1"], trials=2000).power.values.ravel())
"""


def test_simulations_give_the_same_power_without_compiling():
    plain = python("-c", SIMULATIONS, NUMBA_DISABLE_JIT="1")
    compiled = python("-c", SIMULATIONS)
    assert (plain.stdout, plain.stderr) == (compiled.stdout, compiled.stderr)
    assert all(0 < float(power) < 1 for power in plain.stdout.split())


INTERRUPTS = """
import signal, sys, numpy as np, wpgsd_lab as wl
from wpgsd_lab.numeric import bounds
from wpgsd_lab.inference import intersections
from wpgsd_lab.simulation.illness_death import planned_timeline
from wpgsd_lab.simulation.patients import simulate

design = wl.load_design(sys.argv[1])
timeline, rng = planned_timeline(design), np.random.default_rng(0)

def patients():
    simulate(timeline, np.ones(2), 50, rng)

def integrals():
    bounds.clear_cache(), intersections.clear_cache()
    wl.boundaries(design)

signal.signal(signal.SIGALRM, signal.default_int_handler)  # the handler of Ctrl-C, on a timer
for work in (patients, integrals):
    work()
    for delay in rng.uniform(0.001, 0.006, 100):
        try:
            signal.setitimer(signal.ITIMER_REAL, delay)
            while signal.getitimer(signal.ITIMER_REAL)[0]:
                work()
        except KeyboardInterrupt:
            print(work.__name__)
"""


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends signals")
def test_signals_in_kernels_raise_keyboard_interrupt():
    # A SystemError would end the script. Python itself drops the rare signal in a finaliser.
    seen = python("-c", INTERRUPTS, DATA / "two_arms_survival.toml").stdout.split()
    assert min(seen.count("patients"), seen.count("integrals")) > 80
