"""Time, error and memory of typical work, beside the R peers where they are installed.

Each row runs in its own warm process, on one core unless it says otherwise. The caches are emptied
before each timing, which includes building the design. Machines differ, so targets are scaled by a
yardstick of SciPy integrals. Without R, the whole takes under three minutes.
"""

import os

os.environ.update(
    dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
)

import argparse
import itertools
import json
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy
from scipy import special

import wpgsd_lab as wl
from studies import baseline
from studies.common import DATA
from wpgsd_lab.inference import intersections
from wpgsd_lab.numeric import bounds

YARDSTICK = 1.7  # seconds, on the machine that the targets and wpgsd's recorded times are for
# Converts a time from the machine on which lrstat was recorded, where the yardstick took 2.28 s.
BESIDE_LRSTAT = YARDSTICK / 2.28
TEST_DATA = Path(__file__).parents[1] / "tests" / "data"
CASES = {case["name"]: case for case in json.loads((TEST_DATA / "cases.json").read_text())}
CASES |= {c["name"]: c for c in json.loads((TEST_DATA / "large.json").read_text())["cases"]}
RANGES = {"w1": (0.05, 0.5), "w2": (0.05, 0.5), "gamma": (-8, 1)}


def timed(work, repeats=3):
    """Return the median time, and the last result."""
    times = []
    for _ in range(repeats):
        bounds.clear_cache()
        intersections.clear_cache()
        sympy.core.cache.clear_cache()
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def yardstick():
    n = np.arange(1, 4)
    corr = np.kron(np.sqrt(np.minimum.outer(n, n) / np.maximum.outer(n, n)), 0.5 + 0.5 * np.eye(4))

    def work():
        for seed in range(30):
            baseline.normal_law(corr, seed=seed, maxpts=50000, abseps=1e-9).cdf([2.6] * 12)

    return timed(work)[0]


def arms(m, analyses, method, block=None, graph=None):
    """Return a design with a shared control, and unequal arms so that no two are alike."""
    graph, names = graph or wl.Graph.holm(m), [f"H{i + 1}" for i in range(m)]
    blocks = [names[i : i + (block or m)] for i in range(0, m, block or m)]
    counts = {
        h: [(155 + 6 * i) * k + 3 * (i * k % 4) for k in range(1, analyses + 1)]
        for i, h in enumerate(names)
    }
    for group in blocks if method != "bonferroni" else []:
        for a, b in itertools.combinations(group, 2):
            counts[f"{a} & {b}"] = [85 * k for k in range(1, analyses + 1)]
    return wl.Design(
        graph, alpha=0.025, method=method, spending={"family": "ldof"}, counts=counts, blocks=blocks
    )


def uneven_graph(m):
    sizes = np.random.default_rng(m).integers(1, 6, (m + 1, m)) * (1 - np.eye(m + 1, m, dtype=int))
    rows = [[Fraction(int(n), int(row.sum())) for n in row] for row in sizes]
    return wl.Graph(m, rows[-1], rows[:-1])


def observed(design):
    """Draw one trial, with drifts from 1 to 3.5."""
    m, analyses = design.tested.shape
    noise = np.random.default_rng(0).normal(size=(m, analyses)).cumsum(axis=1)
    k = np.arange(1, analyses + 1)
    z = noise / np.sqrt(k) + np.linspace(3.5, 1, m)[:, None] * np.sqrt(k / analyses)
    return dict(zip(design.hypotheses, special.ndtr(-z), strict=True))


# Each piece of work returns its time and a note on its error.


def true_error(case, found):
    """Return the largest relative error of a case's sequential p-values, or else its bounds."""
    expected = case["sequential_p" if case.get("p") else "p_bound"]
    return max(np.abs(np.array(found[J]) / values - 1).max() for J, values in expected.items())


def reference(name):
    case = CASES[name]
    entry = partial(wl.analyze, p=case["p"]) if case.get("p") else wl.boundaries
    seconds, result = timed(lambda: entry(wl.Design.from_dict(case["design"])), 15)
    found = {J: result.sel(intersection=J) for J in result.intersection.values}
    for J, row in found.items():
        found[J] = row.sequential_p if case.get("p") else row.p_bound.dropna("hypothesis")
    return seconds, f"error {true_error(case, found):.0e}, reported {result.error.max().item():.0e}"


def solve(entry, build, cores=1):
    def work():
        design = build()
        return entry(design) if entry is wl.boundaries else entry(design, observed(design))

    os.environ["OMP_NUM_THREADS"] = str(cores)
    seconds, result = timed(work)
    error = result.error if "error" in result else result.adjusted_p_error
    return seconds, f"reported error {error.max().item():.0e}"


def of_case(name):
    return partial(wl.Design.from_dict, CASES[name]["design"])


def grid_study():
    w1, w2, gamma = sympy.symbols("w1 w2 gamma")
    design = wl.example_design().replace(
        weights=[w1, w2, 1 - w1 - w2], spending=wl.Spending("hsd", gamma=gamma)
    )
    return wl.Study(design, drift=[3.0, 2.5, 3.2], standard_error=5e-4)


def sweep(workers, side=10):
    grid = {name: np.linspace(*ends, side) for name, ends in RANGES.items()}
    wl.power(wl.example_design(), drift=2.0)  # which loads its compiled code
    seconds, result = timed(lambda: wl.sweep(grid_study(), grid, workers=workers), 1)
    return seconds, (
        f"reported error {result.error.max().item():.0e}, standard error "
        f"{result.power_any_se.max().item():.1e}, best power {result.power_any.max().item():.4f}"
    )


def optimum():
    seconds, best = timed(lambda: wl.optimize(grid_study(), RANGES), 1)
    return seconds, f"power {best.objective:.4f}"


def whole_graph():
    counts = {h: [100, 200] for h in ("H1", "H2", "H3", "H4")}
    counts |= {f"{a} & {b}": [50, 100] for a, b in itertools.combinations(counts, 2)}
    design = wl.Design(
        wl.Graph.holm(4),
        alpha=0.025,
        method="bonferroni",
        spending={"family": "ldof"},
        counts=counts,
    )
    seconds, best = timed(lambda: wl.optimize_graph(design, drift=[3.4, 3, 2.5, 2]), 1)
    return seconds, f"{best.objective:.4f} expected rejections"


def patients():
    design = wl.load_design(DATA / "subgroups_survival.toml")
    wl.simulate_patients(design, trials=100)  # which compiles
    return timed(lambda: wl.simulate_patients(design, trials=100_000), 1)[0], ""


def two_arms(kind):
    def work(trials=10_000):
        design = wl.load_design(DATA / "two_arms_survival.toml")
        return wl.simulate_patients(design, trials=trials, bounds=kind)

    work(100)  # which compiles
    seconds, result = timed(work)
    return seconds, f"power {result.power_any[-1].item():.3f}, solved {result.solved.item():.2%}"


def adaptive():
    """Keep the two best of three arms, and give a trial more data the worse it looks."""

    def rule(design, p):
        latest = p[:, :, -1]
        keep = latest < latest.max(axis=1, keepdims=True)
        return wl.Adaptation(keep=keep, growth=np.clip(20 * latest.min(axis=1), 0.5, 3))

    def work():
        return wl.power(arms(3, 2, "overall"), drift=[2, 2.5, 3], adapt=rule, trials=100_000)

    seconds, result = timed(work)
    return seconds, f"power {result.power_any[-1].item():.3f}; adagraph, recorded: 45 ms a trial"


def weights():
    return timed(lambda: uneven_graph(12).intersection_weights())[0], "exact"


def reject():
    p = np.random.default_rng(0).random((10**6, 3, 2)) ** 4
    return timed(lambda: wl.reject(wl.example_design(), p))[0], ""


def command(first, case=None):
    """Run `analyze` on the Zhao trial, or `bounds` on a case. The first run compiles."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["analyze", DATA / "zhao.toml", DATA / "zhao.csv"]
        if case:
            arguments = ["bounds", Path(folder) / "design.json"]
            arguments[1].write_text(json.dumps(CASES[case]["design"]))
        run = partial(
            subprocess.run,
            [sys.executable, "-m", "wpgsd_lab", *arguments],
            check=True,
            capture_output=True,
            env=os.environ | ({"NUMBA_CACHE_DIR": folder} if first else {}),
        )
        return timed(run, 1 if first else 3)[0], ""


class Row(NamedTuple):
    title: str
    work: Callable
    target: float | None = None  # seconds
    case: str | None = None  # for the peers
    wpgsd: float | None = None  # seconds, as recorded for version 0.3.0
    lrstat: float | None = None  # likewise, for version 0.3.3


def against_peers(title, case, target, wpgsd):
    return Row(title, partial(reference, case), target, case, wpgsd)


def bounds_of(build, cores=1):
    return partial(solve, wl.boundaries, build, cores)


def analysis_of(build, entry=wl.analyze):
    return partial(solve, entry, build)


ROWS = {
    "4x3": against_peers("Bounds, 4 x 3, separate", "common_control_4x3", 0.010, 10.3),
    "6x3": against_peers("Bounds, 6 x 3", "common_control_6x3", 0.050, 59),
    "10x3": Row("Bounds, 10 unlike arms x 3", bounds_of(partial(arms, 10, 3, "overall")), 1.5),
    "analyze": Row("analyze, 6 x 3", analysis_of(of_case("common_control_6x3")), 0.15),
    "zhao": against_peers("analyze, the Zhao trial", "zhao_table_overall", 0.005, 141),
    "sweep": Row("1,000 designs of 3 x 2, bounds and power", partial(sweep, 1), 5.5),
    "first": Row("The first command, which compiles", partial(command, True), 6),
    "first-large": Row("The same for 6 x 3", partial(command, True, "common_control_6x3")),
    "later": Row("A later command", partial(command, False)),
    "sweep-cores": Row("The 1,000 designs, two cores", partial(sweep, 2)),
    "optimize": Row("optimize over their ranges", optimum),
    "graph": Row("optimize_graph, 4 x 2", whole_graph, 60),
    "patients": Row("100,000 trials of 750 patients", patients, 30),
    "two-arms": Row(
        "10,000 trials of 700 patients, 2 x 3",
        partial(two_arms, "planned"),
        0.6 * BESIDE_LRSTAT,
        lrstat=2.52 * BESIDE_LRSTAT,
    ),
    "own-bounds": Row(
        "The same, on each trial's own bounds", partial(two_arms, "observed"), 3 * BESIDE_LRSTAT
    ),
    "adaptive": Row("100,000 adapted trials, 3 x 2, under 1 GB", adaptive, 10),
    "separate": Row("analyze, 6 x 3, separate", analysis_of(partial(arms, 6, 3, "separate"))),
    "nested": Row("analyze, 3 nested populations x 3", analysis_of(of_case("nested_3x3"))),
    "8x4": Row("Bounds, 8 unlike arms x 4", bounds_of(partial(arms, 8, 4, "overall"))),
    "8x4-cores": Row("The same, two cores", bounds_of(partial(arms, 8, 4, "overall"), 2)),
    "2x20": Row("Bounds, 2 x 20", bounds_of(partial(arms, 2, 20, "overall"))),
    "1x50": Row("analyze, 1 x 50", analysis_of(partial(arms, 1, 50, "overall"))),
    "blocks": Row("Bounds, 12 x 3 in blocks of 2", bounds_of(partial(arms, 12, 3, "separate", 2))),
    "pruned": Row(
        "adjusted_p, 12 x 3 in blocks of 4",
        analysis_of(partial(arms, 12, 3, "separate", 4), wl.adjusted_p),
    ),
    "bonferroni": Row(
        "adjusted_p, bonferroni, 30 x 5",
        analysis_of(partial(arms, 30, 5, "bonferroni"), wl.adjusted_p),
    ),
    "weights": Row("Weights of 12 hypotheses, uneven graph", weights),
    "reject": Row("reject, a million trials of 3 x 2", reject),
}


def warm_up():
    design = arms(3, 3, "overall")
    wl.analyze(design, observed(design))


def compile_kernels():
    """Fill numba's cache, so that no row pays for that in time or in memory."""
    warm_up()
    sweep(1, side=2)
    wl.simulate_patients(wl.load_design(DATA / "two_arms_survival.toml"), trials=100)


def measure(name):
    """Return a row's time, note and peak memory in MB."""
    warm_up()
    seconds, note = ROWS[name].work()
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return seconds, note, peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_a_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peers(row, ours, speed):
    """Yield a line for wpgsd, and for the baseline if R has mvtnorm."""
    case, design = CASES[row.case], of_case(row.case)()
    seconds, source = row.wpgsd * speed, "not installed; recorded, and scaled"
    if baseline.r_has("wpgsd"):
        try:
            seconds, source = baseline.wpgsd_seconds(design, case.get("p")), "timed now"
        except subprocess.CalledProcessError as failure:
            source = f"recorded, and scaled, since it failed: {failure.stderr.strip()}"
    yield f"{'  wpgsd':44}{seconds:9.3f} s  {seconds / ours:,.0f} times ours ({source})"
    if baseline.r_has("mvtnorm"):
        with baseline.mvtnorm() as cdf:
            if case.get("p"):
                seconds, found = timed(
                    partial(baseline.sequential_p_values, design, case["p"], cdf), 1
                )
            else:
                seconds, found = timed(partial(baseline.all_bounds, design, cdf), 1)
        yield (
            f"{'  the baseline, on mvtnorm':44}{seconds:9.3f} s  {seconds / ours:,.0f} times ours, "
            f"error {true_error(case, found):.0e}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS, help="these rows")
    names = parser.parse_args().only
    in_a_new_process(compile_kernels)
    speed = in_a_new_process(yardstick) / YARDSTICK
    print(f"The yardstick took {speed * YARDSTICK:.2f} s, so targets are scaled by {speed:.2f}.\n")
    print(f"{'':44}{'time':>11}{'target':>11}{'peak':>16}")
    for name in names:
        row, goal = ROWS[name], ""
        seconds, note, memory = in_a_new_process(measure, name)
        if row.target:
            target = row.target * speed
            goal = f"{target:9.4f} s {'met' if seconds <= target else 'MISSED'}"
        print(f"{row.title:44}{seconds:9.4f} s{goal:19}{memory:5.0f} MB  {note}", flush=True)
        if row.case:
            print(*peers(row, seconds, speed), sep="\n", flush=True)
        if row.lrstat:
            theirs = row.lrstat * speed
            note = f"{theirs / seconds:.1f} times ours (recorded, and scaled)"
            print(f"{'  lrstat':44}{theirs:9.3f} s  {note}", flush=True)


if __name__ == "__main__":
    main()
