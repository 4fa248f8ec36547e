"""Two-arm survival trials with their logrank tests and Cox models, in NumPy alone."""

import numpy as np
from scipy import special


def cox_trials(rng, trials, hazard_ratio, ratio, events):
    """Return arrays of the logrank Z, the Cox log hazard ratio and its standard error.

    Times are exponential and entry is uniform. The analysis is at the given number of events,
    which between 25% and 90% of the patients have had.
    """
    patients = int(events / rng.uniform(0.25, 0.9))
    treated = np.arange(patients) < round(patients * ratio / (1 + ratio))
    entry = rng.uniform(0, 0.5, (trials, patients))
    date = entry + rng.exponential(size=entry.shape) / np.where(treated, hazard_ratio, 1)
    cut = np.sort(date, axis=1)[:, [events - 1]]
    order = np.argsort(entry - np.minimum(date, cut), axis=1)  # the longest follow-up first
    died, arm = np.take_along_axis(date <= cut, order, axis=1), treated[order]
    at_risk = np.cumsum(arm, axis=1) / np.arange(1, patients + 1)
    share, arm = (values[died].reshape(trials, events) for values in (at_risk, arm))

    def score_and_information(log):
        weighted = share * np.exp(log)[:, None]
        expected = weighted / (weighted + 1 - share)
        return (arm - expected).sum(axis=1), (expected * (1 - expected)).sum(axis=1)

    log = np.zeros(trials)
    score, information = score_and_information(log)
    z = -score / np.sqrt(information)
    for _ in range(8):  # Newton's method
        log += score / information
        score, information = score_and_information(log)
    return z, log, 1 / np.sqrt(information)


def as_printed(z, log, error, events):
    """Return each way to report a trial, with numbers rounded as a journal rounds them."""
    p = float(special.ndtr(-z))
    p = round(p, 2) if p > 0.01 else round(p, 3) if p > 0.001 else max(round(p, 4), 0.0001)
    ratio, lower, upper = np.exp(log + np.array([0, -1.96, 1.96]) * error).round(2).tolist()
    ways = {
        "events": {"events": [events]},
        "standard error": {"standard_error": [round(float(error), 3)]},
        "interval": {"lower": [lower], "upper": [upper]},
    }
    ways["all"] = {key: v for way in ways.values() for key, v in way.items()}
    ways["all"]["z"] = [round(float(-log / error), 2)]
    ways["exact p"] = {"events": [events], "p": [float(special.ndtr(-z))]}
    return {name: {"p": [p], "hazard_ratio": [ratio]} | way for name, way in ways.items()}
