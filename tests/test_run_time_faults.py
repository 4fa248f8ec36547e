"""Faults that need a process of their own: a full disk, little memory, and what a call leaves."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(code, *arguments, **environment):
    ended = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert (ended.returncode, ended.stderr) == (0, "")
    return ended.stdout


FULL_DISK = """
import errno, gc, os, pathlib, resource, signal, sys
import pytest, xarray as xr
import wpgsd_lab as wl
from wpgsd_lab.reports.table_formats import write_tables
from wpgsd_lab.text_table import TextTable

folder, design = pathlib.Path(sys.argv[1]), wl.example_design()
bounds, tables = wl.boundaries(design), [TextTable("Title", ["a", "b"], [["x", "y"]] * 500, 1)]
writers = {
    "result.nc": lambda path: wl.save_result(bounds, path),
    "design.toml": lambda path: wl.save_design(design, path),
    "report.html": lambda path: wl.report(design, path=path),
    "tables.xlsx": lambda path: write_tables(tables, "xlsx", path),
    "tables.tex": lambda path: write_tables(tables, "latex", path),
}
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
usual = resource.getrlimit(resource.RLIMIT_FSIZE)

def fails(write, path, room):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    with pytest.raises(OSError) as caught:
        write(path)
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert caught.value.errno == errno.EFBIG and str(path) in str(caught.value), caught.value

for name, write in writers.items():
    write(folder / name)
    old = (folder / name).read_bytes()
    fails(write, folder / name, len(old) // 2)
    assert (folder / name).read_bytes() == old
fails(writers["result.nc"], folder / "new.nc", 2000)
gc.collect()
writers["result.nc"](folder / "result.nc")
assert sorted(os.listdir(folder)) == sorted(writers)

def study(path):
    return wl.sweep(lambda n: xr.Dataset({"y": ("i", [0.5] * n)}), {"n": [1, 9999]}, store=path)

fails(study, folder / "store", 20_000)
assert sorted(os.listdir(folder / "store")) == ["0.json", "study.json"]
assert study(folder / "store").feasible.all()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no resource limits")
def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path):
    run(FULL_DISK, tmp_path, TMPDIR=str(tmp_path))  # so that any temporary file is seen


LITTLE_MEMORY = """
import itertools, math, resource
import numpy as np, pytest
import wpgsd_lab as wl

def model(periods, knots):
    return wl.SurvivalModel.from_dict({
        "enrolment": {"durations": [1] * periods, "rates": [2] * periods},
        "allocation": {"C": 1, "E": 1},
        "endpoints": {
            "OS": {"knots": list(range(1, knots + 1)), "hazard": 0.001, "hazard_ratio": {"E": 1}}
        },
    })

wl.sweep, model(1, 1).expected_events([1])
with open("/proc/self/statm") as file:
    limit = int(file.read().split()[0]) * resource.getpagesize() + 400 * 10**6
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))

for grid in (
    {"a": range(10**9)},
    {"a": range(10**30)},
    {"a": np.broadcast_to(0.0, 10**9)},
    {"a": itertools.count()},
    {"a": (bytes(10**6) for _ in itertools.count()), "b": range(10**5)},
    {f"a{n}": range(10**6) for n in range(100)},
):
    with pytest.raises(wl.InputError, match="the limit is 1,000,000"):
        wl.sweep(lambda **point: None, grid)

# Uniform entry and one exponential hazard give the events in closed form.
for periods, knots, dates in ((2000, 2400, [1500]), (1, 1000, np.linspace(0.1, 1, 3000))):
    events = model(periods, knots).expected_events(dates).sum(["endpoint", "arm", "stratum"])
    expected = [2 * (date + math.expm1(-0.001 * date) / 0.001) for date in dates]
    np.testing.assert_allclose(events, expected, rtol=1e-9)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_huge_grids_are_refused_and_large_models_computed_in_little_memory():
    run(LITTLE_MEMORY)


FILTERS = """
import sys, warnings
# Some libraries add filters of their own when they are imported.
import h5netcdf, matplotlib.figure, numba, openpyxl, pandas, scipy.stats, sympy, xarray
before = list(warnings.filters), warnings.showwarning
import wpgsd_lab as wl

for name in wl.__all__:
    getattr(wl, name)
graph = wl.Graph.holm(["\\u751f\\u5b58", "H2"])  # matplotlib's font lacks these glyphs
design = wl.Design(graph, alpha=0.025, method="bonferroni")
wl.report(design)
wl.save_result(wl.sweep(design, {"alpha": [0.01]}), sys.argv[1] + "/result.nc")
wl.load_result(sys.argv[1] + "/result.nc")
pandas.DataFrame({"hypothesis": ["H1"], "analysis": 1, "p": 0.01}).to_excel(
    sys.argv[1] + "/p.xlsx", index=False
)
one = wl.Design(wl.Graph.holm(1), alpha=0.025, method="bonferroni")
wl.read_p_values(sys.argv[1] + "/p.xlsx", one)
assert (warnings.filters, warnings.showwarning) == before, warnings.filters
"""


def test_public_calls_leave_no_warning_filter(tmp_path):
    run(FILTERS, tmp_path)


def test_an_analysis_runs_with_compilation_switched_off():
    code = "from wpgsd_lab.__main__ import run; run()"
    arguments = "analyze", "studies/data/zhao.toml", "studies/data/zhao.csv"
    assert "H1" in run(code, *arguments, NUMBA_DISABLE_JIT="1")
