"""Are the bounds and p-values as accurate as promised, and does `error` cover the true error?

Trials of each structure are generated, and the intersection of all their hypotheses is solved at
the default tolerance. Another integrator (judges.py) then gives the true errors. The exit status
is 1 if a promise is not made or not kept, or if an error is understated.
"""

import argparse
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import wpgsd_lab as wl
from studies import judges
from wpgsd_lab.numeric.bounds import Problem, solve_bounds
from wpgsd_lab.numeric.methods import METHODS
from wpgsd_lab.numeric.repeated_p import repeated_level
from wpgsd_lab.numeric.spending_formulas import Schedule
from wpgsd_lab.progress import track

JUDGES_ERROR = 3e-10  # relative
SAMPLED_MISSES = 0.01  # Sobol points give a 99.9% limit, so a few errors may exceed it
SPENDING = [wl.Spending("ldof"), wl.Spending("ldpocock"), wl.Spending("hsd", gamma=-4)]


class Trial(NamedTuple):
    corr: np.ndarray  # of every hypothesis at every analysis
    tested: np.ndarray  # (analysis, hypothesis)
    judge: Callable
    promise: float = 1e-7


def correlation(covariance):
    """Return the statistics' correlation, from the covariances of each analysis's increments."""
    k, size = np.arange(len(covariance)), covariance[:, 0].size
    scores = covariance.cumsum(axis=0)[np.minimum.outer(k, k)].swapaxes(1, 2).reshape(size, size)
    return scores / np.sqrt(np.outer(scores.diagonal(), scores.diagonal()))


def with_factor(loading, own):
    return loading[:, :, None] * loading[:, None] + own[:, :, None] ** 2 * np.eye(own.shape[1])


def accrual(random, analyses, groups):
    """Draw the events that some groups gain by each analysis, unevenly but in step."""
    return random.uniform(0.4, 1.6, (analyses, 1)) * random.uniform(0.8, 1.2, (analyses, groups))


def shared_control(random, arms, analyses, highest):
    events, rho = accrual(random, analyses, arms + 1), random.uniform(0.2, highest)
    allocation = random.uniform(1, 2, arms) ** random.integers(2)
    loading = np.sqrt(events[:, :1]) * np.ones(arms)
    return loading, np.sqrt(events[:, 1:] * allocation * (1 - rho) / rho)


def arms(random, small):
    analyses = random.integers(1, 4 if small else 5)
    m = random.integers(max(3, 6 // analyses + 1), 8 if small else 13)
    loading, own = shared_control(random, m, analyses, 0.6 if small or analyses == 4 else 0.9)
    tested = np.ones((analyses, m), bool)
    judge = judges.by_hermite_paths(loading, own)
    return Trial(correlation(with_factor(loading, own)), tested, judge)


def arms_skipping(random, small):
    """Some arms skip an analysis or end early."""
    analyses, m = random.integers(3, 4 if small else 5), random.integers(4, 7)
    loading, own = shared_control(random, m, analyses, 0.6)
    tested = random.random((analyses, m)) < 0.7
    tested[random.integers(analyses, size=m), range(m)] = True
    tested[range(analyses), random.integers(m, size=analyses)] = True
    judge = judges.by_hermite_paths(loading, own)
    return Trial(correlation(with_factor(loading, own)), tested, judge)


def close_arms(random, small):
    """Three arms at four analyses, with correlations of 0.7 to 0.9."""
    events, rho = accrual(random, 4, 4), random.uniform(0.7, 0.75 if small else 0.9)
    own = np.sqrt(events[:, 1:] * (1 - rho) / rho)
    corr = correlation(with_factor(np.sqrt(events[:, :1]) * np.ones(3), own))
    return Trial(corr, np.ones((4, 3), bool), judges.by_fourier_series(corr, 3))


def two_hypotheses(random, small):
    analyses = random.integers(4, 7) if small else random.choice([4, 5, 6, 8, 12, 20])
    sd = np.sqrt(accrual(random, analyses, 2))
    rho = random.uniform(-0.6, 0.6) if small else random.uniform(-0.9, 0.9)
    covariance = sd[:, :, None] * sd[:, None] * (rho + (1 - rho) * np.eye(2))
    covariance[:, [0, 1], [1, 0]] *= random.uniform(0.9, 1.0, (analyses, 1))
    tested = random.random((analyses, 2)) < random.choice([1.0, 1.0, 0.8])
    tested[range(analyses), random.integers(2, size=analyses)] = tested[1] = True
    return Trial(correlation(covariance), tested, judges.by_joint_density(covariance))


def of_strata(random, analyses, membership, sizes):
    """Return the covariances of populations that are unions of strata."""
    events = accrual(random, analyses, len(sizes)) * sizes
    return np.einsum("si,ks,sj->kij", membership, events, membership)


def populations(random, small):
    """Two overlapping subgroups and the whole, or three nested or nearly nested populations."""
    analyses = 3 if small else random.integers(3, 5)
    membership = np.array([[1, 1, 1], [0, 1, 1], [0, 0, 1], [1, 0, 1]])
    while True:
        sizes = random.uniform([0.5, 0.3, 0.6, 0.0], [2, 1.5, 3, 0.3])
        sizes[3] *= random.choice([0, 0.01, 1])
        c = of_strata(random, analyses, membership, sizes)
        if (c[:, 0, 2] * c[:, 1, 2] / c[:, 0, 1] < c[:, 2, 2]).all():  # it has a factor
            break
    order = random.permutation(3)
    corr = correlation(c[:, order][:, :, order])
    judge = judges.by_plackett(corr) if analyses == 3 else judges.by_fourier_series(corr, 3)
    return Trial(corr, np.ones((analyses, 3), bool), judge)


def no_new_data(random, small):
    """Two or three arms, one of which gains nothing at one analysis."""
    m = random.integers(2, 4)
    analyses = 6 - m
    loading, own = shared_control(random, m, analyses, 0.7)
    k, i = random.integers(1, analyses), random.integers(m)
    loading[k, i] = own[k, i] = 0.0
    corr = correlation(with_factor(loading, own))
    return Trial(corr, np.ones((analyses, m), bool), judges.by_plackett(corr))


def few_statistics(random, small):
    """Up to six statistics, judged as a pair or by their factor."""
    m, analyses = [(2, 2), (3, 2), (2, 3), (6, 1)][random.integers(4)]
    loading, own = shared_control(random, m, analyses, 0.9)
    judge = judges.by_hermite_paths(loading, own)
    return Trial(correlation(with_factor(loading, own)), np.ones((analyses, m), bool), judge)


def two_factors(random, small):
    """Two arms in each of two populations, which only Sobol points serve."""
    membership = np.kron([[1, 1], [1, 0], [0, 1]], [[1, 1], [0, 1]])
    corr = correlation(of_strata(random, 2, membership, random.uniform(0.5, 2, 6)))
    return Trial(corr, np.ones((2, 4), bool), judges.by_plackett(corr), 1e-4)


KINDS = {  # with the number of trials
    arms: 40,
    arms_skipping: 20,
    close_arms: 6,
    two_hypotheses: 24,
    populations: 24,
    no_new_data: 20,
    few_statistics: 60,
    two_factors: 60,
}


def problem_of(trial, random):
    m, keep = trial.tested.shape[1], trial.tested.ravel()
    method, function = METHODS[random.choice(["overall", "separate"])], random.choice(SPENDING)
    information = trial.corr[:m].reshape(m, -1, m).diagonal(0, 0, 2) ** -2
    times = np.maximum.accumulate(information / information[-1] * trial.tested)
    if method.name == "overall":
        times = np.arange(1, len(times) + 1)[:, None] / len(times)
    weights = random.integers(1, 6, m) ** random.integers(2)
    return Problem(
        method,
        tuple((weights / weights.sum()).tolist()),
        tuple(tuple(np.flatnonzero(at).tolist()) for at in trial.tested),
        trial.corr[keep][:, keep].tobytes(),
        tuple(Schedule(function, tuple(own.tolist()), True) for own in times.T),
    )


def true_errors(trial, path):
    """Return the log of each analysis's true bounds over those given, by a Newton step."""
    z, errors, before = np.full(trial.tested.shape, np.inf), np.zeros(len(path)), 0.0
    for k, solved in enumerate(path):
        members, bounds = list(solved.p_bound), np.array(list(solved.p_bound.values()))
        if members:
            spends = []
            for log_scale in (0.0, 1e-5):
                z[k, members] = -special.ndtri(bounds * math.exp(log_scale))
                spends.append(math.log(trial.judge(z[: k + 1])))
            excess = spends[0] - math.log(solved.spent - before)
            errors[k] = -1e-5 * excess / (spends[1] - spends[0])
            z[k, members], before = -special.ndtri(bounds * math.exp(errors[k])), solved.spent
    return errors


def examine(trial, random):
    """Return the true, reported and promised error of each bound, and of one p-value."""
    problem, analyses = problem_of(trial, random), len(trial.tested)
    level = random.choice([0.025, 0.025, 0.2, 1e-4, 1e-8 if analyses < 6 else 1e-3])
    path = solve_bounds(problem, level, analyses, None)
    errors = true_errors(trial, path)
    found = [
        (abs(errors[k]), solved.error, problem.tolerance(k, None))
        for k, solved in enumerate(path)
        if solved.p_bound
    ]
    # A p-value on its true bound has this level as its repeated p-value.
    k = max(k for k, solved in enumerate(path) if solved.p_bound)
    j, p = random.choice(list(path[k].p_bound)), [1.0] * len(problem.weights)
    p[j] = path[k].p_bound[j] * math.exp(errors[k])
    repeated, error = repeated_level(problem, k, p, None)
    return [*found, (abs(repeated / level - 1), error, problem.tolerance(k, None))]


def faults(entries, promise):
    """Return what is wrong with some (true, reported, promised) errors."""
    true, reported, promised = np.array(entries).T
    allowed = max(1, SAMPLED_MISSES * len(true)) if promise > 1e-7 else 0
    checks = {
        "less is promised than should be": (promised > promise).any(),
        "a reported error is above the tolerance": not (reported <= promised).all(),
        "a true error is above the tolerance": (~(true <= promised)).sum() > allowed,
        "a true error is above the reported one": (true > reported + JUDGES_ERROR).sum() > allowed,
    }
    return [fault for fault, found in checks.items() if found]


def study(kind, count, seed=0, small=False):
    """Print a line on some trials of one kind, and return its faults."""
    entries, promise = [], 0.0
    for number in track(range(count), kind.__name__):
        random = np.random.default_rng([seed, number])
        trial = kind(random, small)
        entries += examine(trial, random)
        promise = trial.promise
    true, reported, _ = np.array(entries).T
    found = faults(entries, promise)
    print(
        f"{kind.__name__:16}{count:4} trials {len(true):5} entries, "
        f"{np.mean(true <= reported + JUDGES_ERROR):7.2%} covered; largest true error "
        f"{true.max():.1e}, reported {reported.max():.1e}  {'; '.join(found) or 'ok'}",
        flush=True,
    )
    return found


def main(arguments=None):
    names = [kind.__name__ for kind in KINDS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="one small trial of each kind")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    found = [
        study(kind, 1 if options.small else count, options.seed, options.small)
        for kind, count in KINDS.items()
        if kind.__name__ in options.only
    ]
    if any(found):
        sys.exit(1)


if __name__ == "__main__":
    main()
