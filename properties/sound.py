"""Sound procedures, which the FWER check must never accuse. Each reaches alpha somewhere."""

import functools

import numpy as np
from scipy import optimize, special

import wpgsd_lab as wl
from wpgsd_lab.procedures.gatekeeping import truncated_holm
from wpgsd_lab.procedures.published import delayed_recycling, group_sequential_hochberg


def black_box(design, p):
    """Exactly at alpha, and with no bounds to integrate: the hardest case for a false alarm."""
    return wl.reject(design, p)


def _ordered_below(levels):
    """Return P(U_(1) <= levels[0], U_(2) <= levels[1], ...) for independent uniforms."""
    chances = [np.ones_like(levels[0])]
    for n in range(1, len(levels) + 1):  # less the ways in which the (j + 1)-th fails first
        failures = (special.comb(n, j) * chances[j] * (1 - levels[j]) ** (n - j) for j in range(n))
        chances.append(1 - sum(failures))
    return chances[-1]


@functools.cache
def step_up_constants(count, correlation, alpha):
    """Dunnett and Tamhane's c_1 to c_m: P(Z_(1) < c_1, ..., Z_(j) < c_j) = 1 - alpha for each j."""
    if count == 0:
        return ()
    earlier = step_up_constants(count - 1, correlation, alpha)
    common = np.linspace(-9, 9, 721)  # given their common part, the statistics are independent
    weights = np.exp(-(common**2) / 2)

    def excess(last):
        bounds = np.array([*earlier, last])[:, None]
        levels = special.ndtr((bounds - np.sqrt(correlation) * common) / np.sqrt(1 - correlation))
        return 1 - np.average(_ordered_below(levels), weights=weights) - alpha

    return (*earlier, optimize.brentq(excess, max(earlier, default=0) - 0.01, 8))


def _common_correlation(design):
    corr = design.correlation.to_numpy()
    values = np.unique(corr[np.triu_indices(len(corr), 1)].round(12))
    return float(values.sum()) if len(values) < 2 else np.nan


def _is_equicorrelated(design):
    """All pairs have one correlation, from 0 to 0.95."""
    return 0 <= _common_correlation(design) <= 0.95


def _dunnett_step_up(design, p):
    z = -special.ndtri(p[:, :, 0])
    constants = step_up_constants(z.shape[1], _common_correlation(design), design.alpha)
    ordered = np.sort(z, axis=1)
    least_rejected = np.where(ordered >= constants, ordered, np.inf).min(axis=1, keepdims=True)
    return (z >= least_rejected)[..., None]


dunnett_step_up = wl.Procedure(
    _dunnett_step_up,
    domain=wl.Domain(analyses=1, blocks=False, equal_weights=True, predicate=_is_equicorrelated),
    name="dunnett_step_up",
)


def _as_black_box(procedure, name):
    """Declared bounds would be integrated too; it is the simulation that must not accuse."""
    return wl.Procedure(procedure.reject, domain=procedure.domain, name=name)


SOUND = [
    wl.Procedure(black_box),
    wl.simes,
    wl.hochberg,
    dunnett_step_up,
    _as_black_box(group_sequential_hochberg(), "group_sequential_hochberg"),
    _as_black_box(truncated_holm([2, 2], gamma=0.5), "truncated_holm"),
    _as_black_box(delayed_recycling(2), "delayed_recycling"),
]
