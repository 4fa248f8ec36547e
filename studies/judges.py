"""Slow, plain integrators that judge the package's rules in the accuracy study.

Each is a function of Z bounds (analysis, hypothesis), infinite where there is no test, that gives
the probability of first crossing at the last of those analyses. The first two are told how the
trial was generated, and share no code with the package.
"""

import functools
import math

import numpy as np
from scipy import special

from wpgsd_lab.numeric.integrators import fourier, structure
from wpgsd_lab.numeric.integrators.plackett import Plackett

_legendre = functools.cache(special.roots_legendre)


def _density(x, sd):
    return np.exp(-0.5 * (x / sd) ** 2) / (sd * math.sqrt(2 * math.pi))


def _grid(low, high, sd):
    """Return Gauss-Legendre nodes and weights that resolve a normal density with this sd."""
    nodes, weights = _legendre(int(8 + 2.6 * (high - low) / sd))
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def by_hermite_paths(loading, own):
    """Judge a one-factor trial: Gauss-Hermite paths, and a recursion for each hypothesis."""
    sd = np.sqrt((loading**2 + own**2).cumsum(axis=0))
    count = int(21 + 7 * ((loading / own) ** 2).max() * loading.shape[1] ** 0.6)
    nodes, weights = special.roots_hermitenorm(count)
    nodes, weights = nodes[abs(nodes) < 9], weights[abs(nodes) < 9]

    def spend(z):
        last, likeliest = len(z) - 1, z[-1].argmin()
        centres = z[-1].min() * loading[: last + 1, likeliest] / sd[last, likeliest]
        factors = centres[:, None] + 0.85 * nodes
        each = 0.85 * weights * _density(factors, 1.0) * np.exp(nodes**2 / 2)
        some, none_before = 0.0, 1.0
        for i, bounds in enumerate((z * sd[: last + 1]).T):
            x, mass, survives = np.zeros(1), np.ones((1, 1)), np.ones(1)
            for k, bound in enumerate(bounds):
                means = x[:, None] + loading[k, i] * factors[k]
                crosses = mass @ special.ndtr((means - bound) / own[k, i])
                if k < last:
                    top = min(bound, (z[-1].min() + 7) * sd[k, i])
                    y, cells = _grid(-7 * sd[k, i], top, own[k : k + 2, i].min())
                    step = _density(y - means[:, :, None], own[k, i]) * cells
                    x, mass = y, (mass @ step.reshape(len(x), -1)).reshape(-1, len(y))
                    survives = (survives[:, None] - crosses).ravel()
            some = some * (survives[:, None] - crosses) + none_before * crosses
            none_before = none_before * survives[:, None]
        return float(functools.reduce(np.multiply.outer, each).ravel() @ some.ravel())

    return spend


def by_joint_density(covariance):
    """Judge two hypotheses: the joint density of the paths that have not crossed, on a grid."""
    variance = covariance.diagonal(0, 1, 2)
    rho = covariance[:, 0, 1] / np.sqrt(variance.prod(axis=1))
    loading = np.sqrt(abs(rho)[:, None] * variance) * np.column_stack([rho * 0 + 1, np.sign(rho)])
    own, sd = np.sqrt(variance - loading**2), np.sqrt(variance.cumsum(axis=0))
    given_other = np.sqrt(variance * (1 - rho**2)[:, None])

    def factor(k):
        spacing = 0.85 * math.sqrt((1 - abs(rho[k])) / (1 + abs(rho[k])))
        u = np.arange(-13, 13, spacing)
        return zip(u, spacing * _density(u, 1.0), strict=True)

    @functools.lru_cache(maxsize=2)
    def survivors(bounds):
        if not bounds:
            return np.zeros((2, 1)), np.ones((1, 1))
        (points, mass), k = survivors(bounds[:-1]), len(bounds) - 1
        lowest = -7.5 if rho.min() >= 0 else -12
        grids = [
            _grid(lowest * sd[k, i], min(bound, 13) * sd[k, i], given_other[k : k + 2, i].min())
            for i, bound in enumerate(bounds[-1])
        ]
        density = 0.0
        for u, weight in factor(k):
            a, b = (
                _density(y - points[i][:, None] - loading[k, i] * u, own[k, i]) * cells
                for i, (y, cells) in enumerate(grids)
            )
            density = density + weight * (a.T @ mass @ b)
        return [y for y, _ in grids], density

    def spend(z):
        (points, mass), k = survivors(tuple(map(tuple, z[:-1]))), len(z) - 1
        total = 0.0
        for u, weight in factor(k):
            a, b = (
                special.ndtr((points[i] + loading[k, i] * u - z[k, i] * sd[k, i]) / own[k, i])
                for i in range(2)
            )
            total += weight * (a @ mass.sum(axis=1) + (1 - a) @ mass @ b)
        return float(total)

    return spend


def by_plackett(corr):
    """Judge up to ten statistics by Plackett's identity, which uses no structure."""

    def spend(z):
        live = np.flatnonzero(np.isfinite(z))
        rule = Plackett(corr[np.ix_(live, live)], int(np.isfinite(z[:-1]).sum()))
        return rule.within(z.ravel()[live].tolist(), 2e-12 * special.ndtr(-z[-1].min()))

    return spend


def by_fourier_series(corr, hypotheses):
    """Judge the one-factor rule by the package's other structured rule, for three hypotheses."""

    def spend(z):
        if z.size <= 6:
            return by_plackett(corr)(z)
        walk = structure.regular_walk(
            corr[: z.size, : z.size], (tuple(range(hypotheses)),) * len(z)
        )
        rule = fourier.Fourier(fourier.plan_fourier(walk), {})
        return rule.integrate(z.ravel(), 1e-10, special.ndtr(-z[-1].min()) / 5, False)[0]

    return spend
