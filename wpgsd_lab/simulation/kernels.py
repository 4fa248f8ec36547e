"""The compiled loops of simulation.

`mark_crossings` compares simulated Z statistics with bounds. `enrol` and `waiting_times` simulate
the patients of time-to-event trials, and `event_dates`, `cut_data` and `logrank` analyse them.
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


@kernel
def enrol(
    gaps: Floats,
    uniforms: Floats,
    edges: Floats,
    rates: Floats,
    block: Ints,
    entry: Floats,
    stratum: Ints,
    arm: Ints,
) -> None:
    """Fill in each patient's `entry`, `stratum` and `arm`, as (trial, patient) in order of entry.

    `gaps` holds standard exponentials, one more than there are patients, whose scaled cumulative
    sums are sorted uniforms. `uniforms[0]` chooses the arms, and `uniforms[1]` the strata if there
    are several. `rates` is the enrolment rate as (period, stratum), and `edges` the limits of the
    periods. Each stratum is randomised in permutations of `block`, which lists arms.
    """
    trials, patients = entry.shape
    (periods, strata), size = rates.shape, len(block)
    # With the strata's rates end to end, a uniform position picks each in proportion to its rate.
    ends, entered = np.empty(rates.shape), np.zeros(len(edges))
    for m in range(periods):
        total = 0.0
        for s in range(strata):
            total += rates[m, s]
            ends[m, s] = total
        entered[m + 1] = entered[m] + total * (edges[m + 1] - edges[m])  # expected at each edge
    shuffled, places = np.empty((strata, size), np.int64), np.empty(strata, np.int64)
    for t in range(trials):
        scale, position, m = entered[-1] / gaps[t].sum(), 0.0, 0
        for i in range(patients):
            # Invert the expected enrolment, which is piecewise linear in the date.
            position += gaps[t, i] * scale
            while m < periods - 1 and position >= entered[m + 1]:
                m += 1
            rate, s = ends[m, strata - 1], 0
            entry[t, i] = edges[m] + (position - entered[m]) / rate
            for j in range(strata - 1):
                s += uniforms[1, t, i] * rate >= ends[m, j]
            stratum[t, i] = s
        for s in range(strata):
            places[s] = size
            for j in range(size):
                shuffled[s, j] = block[j]
        for i in range(patients):
            # Take one of the places left in the stratum's block, and swap it behind the rest.
            own = np.uint64(stratum[t, i])  # an unsigned index needs no test of its sign
            left = places[own]
            taken, last = np.uint64(int(uniforms[0, t, i] * left)), np.uint64(left - 1)
            arm[t, i] = shuffled[own, taken]
            shuffled[own, taken], shuffled[own, last] = shuffled[own, last], arm[t, i]
            places[own] = left - 1 if left > 1 else size


@kernel
def waiting_times(
    exponentials: Floats, since: Floats, cell: Ints, starts: Floats, hazard: Floats, times: Floats
) -> None:
    """Fill `times` with event times under piecewise constant hazards, as (trial, patient).

    An event occurs when the hazard accumulated from `since` reaches the patient's standard
    exponential draw, or at infinity if it never does. `hazard` is (cell, period), `cell` gives each
    patient's row of it, and `starts` the times at which the periods begin.
    """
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


@kernel
def event_dates(
    entry: Floats,
    stratum: Ints,
    arm: Ints,
    time: Floats,
    observed: Bools,
    skip: Floats,
    out: Floats,
) -> None:
    """Fill `out` (trial, patient) with the date of each event, or infinity if there is none.

    `skip` (arm, stratum) is added, and is 0 where events are counted and infinity elsewhere.
    """
    for t in range(out.shape[0]):
        for i in range(out.shape[1]):
            date = entry[t, i] + time[t, i] + skip[np.uint64(arm[t, i]), np.uint64(stratum[t, i])]
            out[t, i] = date if observed[t, i] else math.inf


@helper
def _bits(count: int) -> int:
    """Return how many bits hold the numbers below `count`."""
    bits = 0
    while 1 << bits < count:
        bits += 1
    return bits


@kernel
def cut_data(
    entry: Floats,
    stratum: Ints,
    arm: Ints,
    time: Floats,
    observed: Bools,
    dates: Floats,
    arms: int,
    strata: int,
    records: Ints,
) -> None:
    """Fill `records` (trial, analysis, patient) with one endpoint's data as of each date.

    `time` runs to the event or to dropout, and `observed` is True for an event. A record is one
    integer, since NumPy sorts those several times as fast as it finds an order. From the highest
    bits down it holds the stratum, the follow-up, and a mark, which is twice the arm, plus 1 for an
    event. The bits of a positive float sort as the float does, and the last few make room for the
    rest. A patient who has not yet entered has a follow-up of 0.
    """
    low, high = _bits(2 * arms), _bits(strata)
    follow_up = np.empty(entry.shape[1])
    as_bits = follow_up.view(np.int64)
    for t in range(len(dates)):
        for k in range(dates.shape[1]):
            date, cut = dates[t, k], records[t, k]
            for i in range(len(cut)):
                follow_up[i] = max(min(time[t, i], date - entry[t, i]), 0.0)
            for i in range(len(cut)):
                mark = 2 * arm[t, i] + (observed[t, i] & (entry[t, i] + time[t, i] <= date))
                cut[i] = stratum[t, i] << (63 - high) | as_bits[i] >> (high + low) << low | mark


@kernel
def logrank(records: Ints, sides: Floats, events: Floats, score: Floats, variance: Floats) -> None:
    """Fill in one endpoint's logrank `score` and `variance` (trial, analysis, test, stratum).

    `records` are those of `cut_data`, sorted, and have no tied times. `sides` (test, treatment or
    control, arm) is each arm's relative hazard under the null, and 0 for an arm not on that side. A
    score is the treatment's expected events less its observed events. The counts are added to
    `events` (trial, analysis, arm, stratum).
    """
    trials, analyses, arms, strata = events.shape
    mask, high = (1 << _bits(2 * arms)) - 1, _bits(strata)
    treated, at_risk = np.empty(records.shape[2] + 1), np.empty(records.shape[2] + 1)
    # What a patient with each mark adds to a test's risk sets, and to its events.
    to_treated, to_risk = np.empty((len(sides), 2 * arms)), np.empty((len(sides), 2 * arms))
    to_events, marks = np.empty((len(sides), 2 * arms), np.uint64), np.empty(2 * arms, np.int64)
    for c in range(len(sides)):
        for m in range(2 * arms):
            to_treated[c, m] = sides[c, 0, m // 2]
            to_risk[c, m] = sides[c, 0, m // 2] + sides[c, 1, m // 2]
            to_events[c, m] = m % 2 == 1 and to_risk[c, m] > 0
    for t in range(trials):
        for k in range(analyses):
            cut, end = records[t, k], 0
            for s in range(strata):
                start = end
                marks[:] = 0
                while end < len(cut) and cut[np.uint64(end)] >> (63 - high) == s:
                    marks[np.uint64(cut[np.uint64(end)] & mask)] += 1
                    end += 1
                for a in range(arms):
                    events[t, k, a, s] += marks[2 * a + 1]
                for c in range(len(sides)):
                    # Gather the risk sets from the longest follow-up down, and keep those at
                    # events. A branch here would be mispredicted, and signed indices are slower.
                    n, on_treatment, on_either = np.uint64(0), 0.0, 0.0
                    for j in range(end - 1, start - 1, -1):
                        mark = np.uint64(cut[np.uint64(j)] & mask)
                        on_treatment += to_treated[c, mark]
                        on_either += to_risk[c, mark]
                        treated[n], at_risk[n] = on_treatment, on_either
                        n += to_events[c, mark]
                    u = v = 0.0
                    for e in range(n):
                        share = treated[e] / at_risk[e]  # the null chance of the treatment side
                        u += share
                        v += share * (1 - share)
                    for a in range(arms):
                        u -= marks[2 * a + 1] * (sides[c, 0, a] > 0)
                    score[t, k, c, s], variance[t, k, c, s] = u, v
