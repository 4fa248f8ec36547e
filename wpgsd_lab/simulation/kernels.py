"""The compiled loops of simulation, over statistics and over patients."""

import math

import numpy as np
from numpy.typing import NDArray

from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.jit import helper, kernel

_WORDS = 64  # of 32 bits, for the 2,048 trials that a replicate has in a block


@kernel
def mark_crossings(
    z: NDArray[np.float32],
    statistic: Ints,
    limit: NDArray[np.float32],
    row: Ints,
    counted: NDArray[np.uint32],
    crossed: NDArray[np.uint32],
    block: int,
) -> None:
    """Set the bits of `crossed[row[n]]` for the trials with `z[statistic[n]] >= limit[n]`.

    `z` is one block, as (statistic, replicate, trial). `crossed` is (row, replicate, block,
    word), and so is `counted`, by statistic, unless it is empty: it masks the trials that count.
    Equal comparisons that follow each other are made once.
    """
    words = np.empty(_WORDS, np.uint32)
    for replicate in range(z.shape[1]):
        for n in range(len(row)):
            s, bound = statistic[n], limit[n]
            if n == 0 or s != statistic[n - 1] or bound != limit[n - 1]:
                values = z[s, replicate]
                for w in range(_WORDS):
                    word = np.uint32(0)
                    for bit in range(32):  # trials a stride apart, so that the words vectorise
                        reaches = values[_WORDS * bit + w] >= bound
                        word = np.uint32(word | (np.uint32(1 << bit) if reaches else np.uint32(0)))
                    words[w] = word
                if len(counted):
                    for w in range(_WORDS):
                        words[w] &= counted[s, replicate, block, w]
            target = crossed[row[n], replicate, block]
            for w in range(_WORDS):
                target[w] |= words[w]


@helper
def _pick(weights: Floats, row: int, position: float) -> int:
    """Return the entry of a row in which `position` lies, when they are laid end to end."""
    chosen, reached = 0, 0.0
    for j in range(weights.shape[1] - 1):
        reached += weights[row, j]
        chosen += position >= reached
    return chosen


@kernel
def enrol(
    gaps: Floats, uniforms: Floats, edges: Floats, rates: Floats, block: Floats
) -> tuple[Floats, Ints, Ints]:
    """Return the date of entry, the stratum and the arm (trial, patient), in order of entry.

    `gaps` are standard exponentials, one more than the patients: their scaled sums are sorted
    uniforms. `rates` is (period, stratum). Each stratum has permuted blocks, with `block`
    patients in each arm.
    """
    trials, patients = gaps.shape[0], gaps.shape[1] - 1
    entry = np.empty((trials, patients))
    stratum, arm = np.empty((trials, patients), np.int64), np.empty((trials, patients), np.int64)
    rate, entered = np.empty(len(rates)), np.zeros(len(edges))
    for m in range(len(rates)):
        rate[m] = rates[m].sum()
        entered[m + 1] = entered[m] + rate[m] * (edges[m + 1] - edges[m])
    size = block.sum()
    left, places = np.zeros((rates.shape[1], len(block))), np.zeros(rates.shape[1])
    for t in range(trials):
        scale, position, m = entered[-1] / gaps[t].sum(), 0.0, 0
        places[:] = 0
        for i in range(patients):
            position += gaps[t, i] * scale
            while m < len(rates) - 1 and position >= entered[m + 1]:
                m += 1
            entry[t, i] = edges[m] + (position - entered[m]) / rate[m]
            s = _pick(rates, m, uniforms[0, t, i] * rate[m])
            if places[s] == 0:
                places[s] = size
                for a in range(len(block)):
                    left[s, a] = block[a]
            a = _pick(left, s, uniforms[1, t, i] * places[s])
            left[s, a] -= 1
            places[s] -= 1
            stratum[t, i], arm[t, i] = s, a
    return entry, stratum, arm


@kernel
def waiting_times(
    exponentials: Floats, since: Floats, cell: Ints, starts: Floats, hazard: Floats
) -> Floats:
    """Return the times at which a hazard (cell, period), from `since` on, adds up to each draw."""
    times = np.empty_like(exponentials)
    for t in range(times.shape[0]):
        for i in range(times.shape[1]):
            now, left, c, m = since[t, i], exponentials[t, i], cell[t, i], 0
            while m < len(starts) - 1:
                if now < starts[m + 1]:
                    spent = hazard[c, m] * (starts[m + 1] - now)
                    if left < spent:
                        break
                    now, left = starts[m + 1], left - spent
                m += 1
            times[t, i] = now + left / hazard[c, m] if hazard[c, m] > 0 else math.inf
    return times


@kernel
def logrank(
    entry: Floats,
    stratum: Ints,
    arm: Ints,
    time: Floats,
    observed: Bools,
    order: Ints,
    dates: Floats,
    sides: Floats,
    events: Floats,
) -> tuple[Floats, Floats]:
    """Return the logrank scores and variances (trial, analysis, test, stratum) of one endpoint.

    Patients are in order of entry, and `order` sorts them by `time`, which is to the event or to
    dropout and has no ties. `sides` (test, treatment or control, arm) is each arm's relative
    hazard under the null, and 0 for an arm not on that side. A score is the treatment's expected
    events less its observed ones. The `events` (trial, analysis, arm, stratum) are filled in.

    One sort serves every date: whoever is still followed at a date is censored in reverse order
    of entry, so two sorted lists are merged.
    """
    trials, analyses, arms, strata = events.shape
    patients = entry.shape[1]
    score = np.zeros((trials, analyses, len(sides), strata))
    variance = np.zeros((trials, analyses, len(sides), strata))
    at_risk = np.zeros((arms, strata))
    ended, followed = np.empty(patients + 1, np.int64), np.empty(patients + 1, np.int64)
    for t in range(trials):
        for k in range(analyses):
            date, n_ended, n_followed = dates[t, k], 0, 0
            at_risk[:] = 0
            for j in range(patients):  # without branches, which would be mispredicted
                at_risk[arm[t, j], stratum[t, j]] += 1
                i = order[t, j]
                ended[n_ended], followed[n_followed] = i, j
                n_ended += entry[t, i] + time[t, i] <= date
                n_followed += entry[t, j] + time[t, j] > date
            for j in range(n_ended):
                i = ended[j]
                while n_followed and date - entry[t, followed[n_followed - 1]] < time[t, i]:
                    n_followed -= 1
                    at_risk[arm[t, followed[n_followed]], stratum[t, followed[n_followed]]] -= 1
                a, s = arm[t, i], stratum[t, i]
                if observed[t, i]:
                    events[t, k, a, s] += 1
                    for c in range(len(sides)):
                        if sides[c, 0, a] + sides[c, 1, a] > 0:
                            treated, control = 0.0, 0.0
                            for b in range(arms):
                                treated += sides[c, 0, b] * at_risk[b, s]
                                control += sides[c, 1, b] * at_risk[b, s]
                            chance = treated / (treated + control)
                            score[t, k, c, s] += chance - (sides[c, 0, a] > 0)
                            variance[t, k, c, s] += chance * (1 - chance)
                at_risk[a, s] -= 1
    return score, variance
