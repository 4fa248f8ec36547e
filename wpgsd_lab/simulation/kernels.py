"""The compiled loops of simulation.

`mark_crossings` compares simulated Z statistics with bounds. `enrol`, `waiting_times` and `logrank`
simulate and analyse the patients of time-to-event trials.
"""

import math

import numpy as np
from numpy.typing import NDArray

from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.jit import helper, kernel

_WORDS = 64  # a replicate has 2,048 trials in a block, which take 64 words of 32 bits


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
    """For each n, set the bits of `crossed[row[n]]` for trials with `z[statistic[n]] >= limit[n]`.

    `z` holds one block of trials, as (statistic, replicate, trial). `crossed` is (row, replicate,
    block, word), with a bit for each trial. `counted` is (statistic, replicate, block, word), and
    only the trials whose bits it sets can cross. If `counted` is empty, all trials can. A
    comparison that equals the previous comparison is not repeated.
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
    """Return the index of the weight that covers `position`, with a row of weights end to end.

    A uniform position between 0 and the total picks each index in proportion to its weight.
    """
    chosen, reached = 0, 0.0
    for j in range(weights.shape[1] - 1):
        reached += weights[row, j]
        chosen += position >= reached
    return chosen


@kernel
def enrol(
    gaps: Floats, uniforms: Floats, edges: Floats, rates: Floats, block: Floats
) -> tuple[Floats, Ints, Ints]:
    """Return each patient's date of entry, stratum and arm, as (trial, patient) in order of entry.

    `gaps` holds standard exponentials, one more than there are patients, whose scaled cumulative
    sums are sorted uniforms. `uniforms[0]` chooses the strata and `uniforms[1]` the arms. `rates`
    is the enrolment rate as (period, stratum), and `edges` the limits of the periods. Each stratum
    is randomised in permuted blocks, with `block[a]` patients in arm a.
    """
    trials, patients = gaps.shape[0], gaps.shape[1] - 1
    entry = np.empty((trials, patients))
    stratum, arm = np.empty((trials, patients), np.int64), np.empty((trials, patients), np.int64)
    rate, entered = np.empty(len(rates)), np.zeros(len(edges))
    # Find the total rate in each period, and the expected enrolment at each edge.
    for m in range(len(rates)):
        rate[m] = rates[m].sum()
        entered[m + 1] = entered[m] + rate[m] * (edges[m + 1] - edges[m])
    size = block.sum()
    left, places = np.zeros((rates.shape[1], len(block))), np.zeros(rates.shape[1])
    for t in range(trials):
        scale, position, m = entered[-1] / gaps[t].sum(), 0.0, 0
        places[:] = 0
        for i in range(patients):
            # Invert the expected enrolment, which is piecewise linear in the date.
            position += gaps[t, i] * scale
            while m < len(rates) - 1 and position >= entered[m + 1]:
                m += 1
            entry[t, i] = edges[m] + (position - entered[m]) / rate[m]
            s = _pick(rates, m, uniforms[0, t, i] * rate[m])
            # Draw the arm from the places left in the stratum's block, or start a new block.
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
    """Return event times under piecewise constant hazards, as (trial, patient).

    An event occurs when the hazard accumulated from `since` reaches the patient's standard
    exponential draw, or at infinity if it never does. `hazard` is (cell, period), `cell` gives each
    patient's row of it, and `starts` the times at which the periods begin.
    """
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

    Patients are in order of entry, and `order` sorts them by `time`, which runs to the event or to
    dropout and has no ties. `observed` is True for an event. `sides` (test, treatment or control,
    arm) is each arm's relative hazard under the null, and 0 for an arm not on that side. A score is
    the treatment's expected events less its observed events. The counts in `events` (trial,
    analysis, arm, stratum) are filled in.

    One sort serves every analysis date. The patients who are still followed at a date are censored
    in reverse order of entry, so that list is merged with the sorted list of ended follow-ups.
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
                # Remove from the risk sets the patients who are censored before this time.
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
                            # The null probability that this event is on the treatment side.
                            treated_share = treated / (treated + control)
                            score[t, k, c, s] += treated_share - (sides[c, 0, a] > 0)
                            variance[t, k, c, s] += treated_share * (1 - treated_share)
                at_risk[a, s] -= 1
    return score, variance
