import contextlib
import csv
import io
import json
import os
import pty
import select
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray as xr

import wpgsd_lab as wl
from tests.helpers import CASES, STUDY_DATA, ZHAO_P, equicorrelated, zhao
from wpgsd_lab.progress import interrupt_held

DESIGN, OBSERVED = STUDY_DATA / "zhao.toml", STUDY_DATA / "zhao.csv"


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_analyze_in_each_format(run, tmp_path):
    table = rows(run("analyze", DESIGN, OBSERVED, "--format", "csv", "--output", tmp_path / "r.nc"))
    expected = wl.analyze(zhao(), ZHAO_P)
    assert ",".join(table[0]) == "hypothesis,analysis,nominal_p,sequential_p,adjusted_p,rejected"
    assert [
        float(row["adjusted_p"]) for row in table
    ] == expected.adjusted_p.values.ravel().tolist()
    xr.testing.assert_identical(wl.load_result(tmp_path / "r.nc"), expected)
    last = json.loads(run("analyze", DESIGN, OBSERVED, "--format", "json"))[-1]
    assert (
        last["hypothesis"],
        last["analysis"],
        last["rejected"],
        round(last["sequential_p"], 4),
    ) == ("H3", 2, True, 0.0106)
    assert run("analyze", DESIGN, OBSERVED, "--adjusted-only").splitlines()[-1].split() == [
        "2",
        "H3",
        "0.01000",
        "0.02064",
        "yes",
    ]
    assert "0.1282" in run("analyze", DESIGN, OBSERVED, "--intersections")


def test_the_oncology_trial_from_its_files(run):
    table = rows(
        run("analyze", STUDY_DATA / "oncology.toml", STUDY_DATA / "oncology.csv", "--format", "csv")
    )
    expected = np.ravel(list(CASES["two_endpoints_separate"]["adjusted_p"].values()))
    np.testing.assert_allclose([float(row["adjusted_p"]) for row in table], expected, rtol=1e-7)


def test_bounds_weights_and_correlation(run):
    first = rows(run("bounds", DESIGN, "--format", "csv"))[0]
    assert float(first["p_bound"]) == pytest.approx(
        CASES["zhao_table_overall"]["p_bound"]["H1 & H2 & H3"]["H1"][0]
    )
    assert run("bounds", DESIGN, "--format", "wpgsd").startswith(
        "Analysis,Hypotheses,H1,H2,H3\n1,H1,0.00298"
    )
    assert "3.0752" in run("bounds", DESIGN, "--z")
    assert {"intersection": "H1 & H3", "hypothesis": "H3", "weight": "4/7"} in json.loads(
        run("weights", DESIGN, "--format", "json")
    )
    assert "1 - 2*w" in run("weights", STUDY_DATA / "zhao_study.toml")
    assert rows(run("correlation", DESIGN, "--format", "csv"))[1]["correlation"] == "4*sqrt(110)/55"
    assert r"\frac{\sqrt{2}}{2}" in run("correlation", DESIGN, "--format", "latex")
    assert run("--version") == f"wpgsd-lab {wl.__version__}\n"


def test_symbols_and_observed_counts_are_options(run, tmp_path):
    study = STUDY_DATA / "zhao_study.toml"
    assert run("bounds", study, "--set", "w=3/10", "--set", "gamma=-4") == run("bounds", DESIGN)
    (tmp_path / "n.csv").write_text("analysis,H1,H2,H3,H1&H2,H1&H3,H2&H3\n1,50,110,225,40,50,110\n")
    alone = rows(run("bounds", DESIGN, "--counts", tmp_path / "n.csv", "--format", "wpgsd"))[0]
    assert float(alone["H1"]) == pytest.approx(0.025 * np.expm1(1) / np.expm1(4))


def test_names_stay_text(run, tmp_path):
    names = ["=SUM(A1)", "[red]:smile:\x1b[2J"]
    wl.save_design(equicorrelated(wl.Graph.holm(names), 0), tmp_path / "d.toml")
    (tmp_path / "p.csv").write_text(f"analysis,{','.join(names)}\n1,0.5,0.5\n")
    assert r"[red]:smile:\x1b[2J" in run("analyze", tmp_path / "d.toml", tmp_path / "p.csv")
    printed = run("analyze", tmp_path / "d.toml", tmp_path / "p.csv", "--format", "csv")
    assert rows(printed)[0]["hypothesis"] == "'=SUM(A1)"
    (tmp_path / "p.csv").write_text(printed)
    assert run("analyze", tmp_path / "d.toml", tmp_path / "p.csv", "--format", "csv") == printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze", DESIGN, "absent.csv"], "Cannot read absent.csv"),
        (["analyze", OBSERVED, DESIGN], "not valid TOML"),
        (["analyze", DESIGN, OBSERVED, "--output", OBSERVED], "also an input"),
        (["bounds", DESIGN, "--tolerance", "0"], "tolerance is 0"),
        (["bounds", STUDY_DATA / "zhao_study.toml"], "--set"),
        (["power", DESIGN, "--drift", "1,x,2"], "drift of H2"),
        (["sweep", DESIGN], "'study'"),
        (["verify", "absent_module:f"], "Cannot load"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, arguments, message):
    (line,) = run(*arguments, status=2).splitlines()
    assert message in line


def test_explain_report_power_and_sweep(run, tmp_path):
    assert "H1 is rejected at analysis 2" in run("explain", DESIGN, OBSERVED)
    run("report", DESIGN, OBSERVED, "--output", tmp_path / "r.html")
    assert (tmp_path / "r.html").read_text() == wl.report(zhao(), ZHAO_P)
    null = rows(run("power", DESIGN, "--drift", "0", "--format", "csv"))[-1]
    assert float(null["power_any"]) == pytest.approx(0.025, abs=1e-3)
    assert "saved against Bonferroni" in run(
        "power", DESIGN, "--hazard-ratio", "0.7,0.7,0.8", "--target", "0.9"
    )
    points = rows(run("sweep", STUDY_DATA / "zhao_study.toml", "--format", "csv"))
    assert [point["feasible"] for point in points] == ["True"] * 12 + ["False"] * 4


def test_verify_fails_saves_and_replays(run, tmp_path):
    (tmp_path / "my_idea.py").write_text("def always(design, p):\n    return p < 2\n")
    idea = f"{tmp_path / 'my_idea.py'}:always"
    assert "FWER 1 on" in run("verify", idea, "--check", "fwer", "--save", tmp_path, status=1)
    run("verify", idea, "--replay", tmp_path / "fwer.toml", status=1)
    assert "PASSED" in run("verify", "wpgsd_lab:reject", "--replay", tmp_path / "fwer.toml")


def test_verify_adapts_trials(run, tmp_path):
    keys = {"method": "bonferroni", "spending": {"family": "ldof"}, "counts": {"H1": [100, 200]}}
    wl.save_design(wl.Design(wl.Graph.holm(1), alpha=0.025, **keys), plan := tmp_path / "plan.toml")
    rules = tmp_path / "adaptive_rules.py"
    rules.write_text("import wpgsd_lab as wl\ndef same(design, p): return wl.Adaptation()")
    options = ("--design", plan, "--adapt", "any", "--growth", "1", "4", "--save", tmp_path)
    assert "takes 4 times" in " ".join(run("verify", "bonferroni", *options, status=1).split())
    replay = ("verify", "bonferroni", "--replay", tmp_path / "fwer.toml")
    run(*replay, status=1)
    assert "the rule same" in " ".join(run(*replay, "--adapt", f"{rules}:same").split())


def test_verify_takes_several_designs(run, tmp_path):
    wl.save_design(zhao().replace(alpha=0.05), tmp_path / "other.toml")
    designs = ["--design", DESIGN, "--design", tmp_path / "other.toml"]
    assert "2 of the 2 given" in run("verify", "bonferroni", "--check", "no_later_data", *designs)


def test_long_work_shows_progress_on_a_terminal_and_ctrl_c_stops_it(tmp_path):
    graph = wl.Graph.holm(12, [n / 78 for n in range(1, 13)])
    wl.save_design(equicorrelated(graph, 0.5, [1, 2, 3, 4]), tmp_path / "d.toml")
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "wpgsd_lab", "bounds", tmp_path / "d.toml"]
    with subprocess.Popen(
        command,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "TTY_INTERACTIVE": "1"},
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # a background job ignores it
    ) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"Solving bounds" not in shown:
                assert select.select([screen], [], [], 120)[0], "no progress was shown"
                shown += os.read(screen, 1024)
            process.send_signal(signal.SIGINT)
            threading.Thread(target=drain, args=[screen], daemon=True).start()
            assert process.wait(120) == 130
        finally:
            process.kill()


def drain(screen):
    with contextlib.suppress(OSError), open(screen, "rb") as file:
        file.read()


def test_a_ctrl_c_outlives_code_that_swallows_it():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), interrupt_held(), contextlib.suppress(BaseException):
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_terminal_that_knows_only_ascii(tmp_path):
    wl.save_design(equicorrelated(wl.Graph.holm(["Größe"]), 0), tmp_path / "d.toml")
    command = [sys.executable, "-m", "wpgsd_lab", "weights", tmp_path / "d.toml"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert rb"Gr\xf6\xdfe" in subprocess.run(command, env=environment, capture_output=True).stdout


def test_importing_needs_no_writable_cache(tmp_path):
    # This leaves numba no place for its cache, as a read-only install with no home folder does.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    command = [sys.executable, "-m", "wpgsd_lab", "analyze", DESIGN, OBSERVED]
    assert (
        "0.02064"
        in subprocess.run(
            command, env=environment, capture_output=True, text=True, check=True
        ).stdout
    )
