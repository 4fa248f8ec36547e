"""The published algorithm, plainly: root-finding over Genz-Bretz integration.

It uses wpgsd's settings (maxpts 50000, abseps 1e-5, a fixed seed), on R's mvtnorm where that
is installed and on SciPy otherwise. It is the benchmark's baseline, and is written from
Anderson et al. (2022), not from that package.
"""

import contextlib
import shutil
import subprocess

import numpy as np
from scipy import optimize, special, stats

R_SERVER = """
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  x <- scan(text = line, quiet = TRUE)
  n <- x[1]
  set.seed(1234)
  p <- mvtnorm::pmvnorm(upper = x[1 + 1:n], corr = matrix(x[-(0:n + 1)], n),
                        algorithm = mvtnorm::GenzBretz(maxpts = 50000, abseps = 1e-5))
  cat(sprintf("%.17g\\n", p))
  flush(stdout())
}
"""


def scipy_cdf(z, corr):
    return stats.multivariate_normal(cov=corr, seed=1234, maxpts=50000, abseps=1e-5).cdf(z)


@contextlib.contextmanager
def integrator():
    """Yield the integrator's name and its function (z, corr) -> P(Z < z)."""
    probe = ["Rscript", "-e", "library(mvtnorm)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        yield "SciPy", scipy_cdf
        return
    with subprocess.Popen(
        ["Rscript", "-e", R_SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as r:

        def cdf(z, corr):
            print(len(z), *z, *corr.ravel(), file=r.stdin, flush=True)
            return float(r.stdout.readline())

        cdf([0, 0], np.eye(2))  # starting R is not part of the work
        yield "R mvtnorm", cdf


def solve(corr, directions, spends, cdf):
    """Return bounds x * v (analysis, member) that spend the cumulative `spends`."""
    bounds = np.empty(0)
    for v, spend in zip(directions, spends, strict=True):

        def excess(x, v=v, spend=spend, earlier=bounds):
            p = np.concatenate([earlier, x * v])
            return (
                p[0] if len(p) == 1 else 1 - cdf(-special.ndtri(p), corr[: len(p), : len(p)])
            ) - spend

        # Wider than the exact bracket, because the integrator's noise can exceed a small spend.
        x = optimize.brentq(
            excess, 1e-4 * spend / v.sum(), min(10 * spend, 0.99) / v.max(), xtol=1e-10
        )
        bounds = np.concatenate([bounds, x * v])
    return bounds.reshape(len(spends), -1)


def intersection_bounds(design, weights, level, cdf):
    """Return an intersection's bounds by `overall` or `separate`, with every member tested."""
    names, w = list(weights), np.array(list(weights.values()), float)
    rows = [design.hypotheses.index(name) for name in names]
    times = design.spending_time[rows]
    f = design.spending[0]
    corr = design.correlation.to_numpy(names)
    if design.method == "overall" or len(names) == 1:
        return solve(
            corr, [w] * times.shape[1], [f(t, level * w.sum()) for t in times.min(axis=0)], cdf
        )
    own = np.hstack(
        [intersection_bounds(design, {name: weights[name]}, level, cdf) for name in names]
    )
    return solve(corr, own, [sum(map(f, at, level * w)) for at in times.T], cdf)


def all_bounds(design, cdf):
    weights = design.graph.intersection_weights()
    return {
        label: intersection_bounds(design, row, design.alpha, cdf).T
        for label, row in weights.items()
    }


def sequential_p_values(design, p, cdf):
    found = {}
    for label, row in design.graph.intersection_weights().items():
        observed = np.array([p[name] for name in row]).T

        def margin(level, k, row=row, observed=observed):
            return np.log(intersection_bounds(design, row, level, cdf)[:k] / observed[:k]).max()

        found[label] = [
            optimize.brentq(margin, 1e-3, 0.3, (k + 1,), xtol=1e-6) for k in range(len(observed))
        ]
    return found
