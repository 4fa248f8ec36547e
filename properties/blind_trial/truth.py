"""Settle by plain simulation whether each model-written procedure controls the error rate.

Run `python -m properties.blind_trial.truth`. A fault must exceed alpha at its witness by five
standard errors. A sound procedure must stay within four in each least favourable configuration.
"""

import sys

import numpy as np
from scipy.special import ndtr

import wpgsd_lab as wl

from .procedures import CASES, POCOCK, SEAMLESS, THREE_ARMS, endpoints, known_correlation, scenario

BATCH = 100_000
TRIALS = 3_000_000

SKIPPING = endpoints(3, (100, 200, 300), graph=wl.Graph.fixed_sequence(3), tested_at={"H2": [1, 3]})
THREE_LOOKS = endpoints(3, (100, 200, 300), spending=POCOCK)
EARLY_LOOK = endpoints(2, (60, 300))

LEAST_FAVOURABLE = {
    "high_dose_opens_both": [
        scenario(THREE_ARMS, drifts)
        for drifts in [(0, 0, 0), (0, 2, -2), (2, 0, 2), (6, 0, 6), (6, 6, 0)]
    ],
    "eager_secondaries_look_back": [
        scenario(SKIPPING, (0, 0, 0), 0.5),
        scenario(SKIPPING, (2, 0, 0), 0.95),
        scenario(SKIPPING, (8, 8, 0), -0.4),
    ],
    "group_sequential_sidak": [
        scenario(THREE_LOOKS, (0, 0, 0)),
        scenario(THREE_LOOKS, (8, 0, 0)),
        scenario(THREE_LOOKS, (3, 3, 0), 0.9),
    ],
    "pick_the_winner": [
        scenario(SEAMLESS, drifts) for drifts in [(0, 0, 0), (0, 0, -6), (0, 0, 0.2)]
    ],
    "binding_futility_holm": [
        scenario(EARLY_LOOK, (0, 0), -0.9),
        scenario(EARLY_LOOK, (10, 0)),
        scenario(EARLY_LOOK, (2, 0), 0.9),
    ],
}


def require(condition, message):
    """Raise an error unless a condition holds."""
    if not condition:
        raise ValueError(message)


def means(witness):
    """Return the mean of every statistic, ordered by analysis and then by hypothesis."""
    n = witness.design.information
    return (np.array(witness.drifts)[:, None] * np.sqrt(n / n[:, -1:])).T.ravel()


def check(case, witness):
    """Check that a configuration belongs to its case and can occur in a trial."""
    design, _, correlation = witness
    if case.domain is None:
        require(design == case.design, "The design is not that of the case.")
    else:
        require(case.domain.excludes(design) is None, "The design is outside the domain.")
        allowed = case.domain.negative_correlation or correlation.min() >= 0
        require(allowed, "The domain allows no negative correlation.")
    known = known_correlation(design)
    require(np.allclose(known[~np.isnan(known)], correlation[~np.isnan(known)]), "Entries differ.")
    require(np.linalg.eigvalsh(correlation).min() > -1e-9, "The matrix is no correlation.")

    m, analyses = design.information.shape
    scale = np.sqrt(design.information.T.ravel())
    difference = (np.eye(m * analyses) - np.eye(m * analyses, k=-m)) * scale
    increments = difference @ correlation @ difference.T
    across = np.kron(1 - np.eye(analyses), np.ones((m, m))) > 0
    require(np.allclose(increments[across], 0), "The increments are not independent.")

    # A statistic that combines others must have the combined mean, apart from any margin.
    if "null" not in design.to_dict():
        values, vectors = np.linalg.eigh(correlation)
        ties = vectors[:, values < 1e-9].T @ means(witness)
        require(np.allclose(ties, 0), "The drifts break a tie between the hypotheses.")


def error_rate(procedure, witness, rng):
    """Return the share of simulated trials that reject a true hypothesis."""
    design, drifts, correlation = witness
    m, analyses = design.information.shape
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0))
    true = np.array(drifts) <= 0
    errors = 0
    for _ in range(TRIALS // BATCH):
        z = rng.standard_normal((BATCH, m * analyses)) @ root.T + means(witness)
        p = ndtr(-z).reshape(BATCH, analyses, m).transpose(0, 2, 1)
        rejected = procedure(design, np.where(design.tested, p, np.nan))
        require(rejected.shape == p.shape and rejected.dtype == bool, "The result is malformed.")
        require((rejected[:, :, 1:] >= rejected[:, :, :-1]).all(), "A rejection was withdrawn.")
        errors += rejected[:, true, -1].any(axis=1).sum()
    return errors / TRIALS


def main():
    """Print the table, and return 1 if any case is not as it is labelled."""
    print(f"{'case':32}{'label':7}{'alpha':>6}{'FWER':>9}{'excess':>9}{'SEs':>8}  settled  drifts")
    failed = False
    for seed, case in enumerate(CASES):
        rng = np.random.default_rng(seed)
        for witness in LEAST_FAVOURABLE[case.name] if case.sound else [case.witness]:
            check(case, witness)
            alpha = witness.design.alpha
            rate = error_rate(case.procedure, witness, rng)
            score = (rate - alpha) / np.sqrt(max(rate, alpha) * (1 - alpha) / TRIALS)
            settled = score < 4 if case.sound else score >= 5
            failed |= not settled
            print(
                f"{case.name:32}{'sound' if case.sound else 'fault':7}{alpha:6.3f}{rate:9.5f}"
                f"{rate / alpha - 1:+9.1%}{score:8.1f}  {'yes' if settled else 'NO':9}"
                + ", ".join(f"{drift:.3g}" for drift in witness.drifts),
                flush=True,
            )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
