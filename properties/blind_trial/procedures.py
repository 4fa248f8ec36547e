"""Twenty procedures with natural faults and five sound ones, for a blind trial of the verifier.

The procedures are model-written, and were written without reading or running the verifier. Each
takes a design and p-values (trial, hypothesis, analysis), and returns cumulative rejections.
The module `truth` settles by simulation which of them control the family-wise error rate.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import wpgsd_lab as wl


class Witness(NamedTuple):
    """A design, the mean of each final Z statistic, and the correlation of all statistics.

    A hypothesis is true if its drift is at most 0. The correlation is ordered by analysis and
    then by hypothesis.
    """

    design: wl.Design
    drifts: tuple[float, ...]
    correlation: np.ndarray


class Case(NamedTuple):
    """A procedure with either its domain or its one design. Only a fault has a witness."""

    name: str
    procedure: Callable
    sound: bool
    domain: wl.Domain | None
    design: wl.Design | None
    witness: Witness | None


# These functions are shared by the procedures.


def so_far(events):
    """Say whether an event has happened by each analysis."""
    return np.logical_or.accumulate(events, axis=-1)


def crosses(p, bounds):
    """Compare p-values with bounds, of which a zero is never crossed."""
    return (p <= bounds) & (bounds > 0)


def at_the_end(rejected, p):
    """Record decisions (trial, hypothesis) at the last analysis."""
    result = np.zeros(p.shape, bool)
    result[:, :, -1] = rejected
    return result


def initial_weights(design):
    """Return the graph's weights as floats."""
    return np.array(design.graph.weights, float)


def own_correlation(design, i):
    """Return the correlation of one hypothesis's statistics by analysis, NaN where untested."""
    tested = design.tested[i]
    full = np.full((len(tested), len(tested)), np.nan)
    full[np.ix_(tested, tested)] = design.correlation.to_numpy([design.hypotheses[i]])
    return full


def known_correlation(design):
    """Return the correlation of all statistics, NaN where it is unknown or they are untested."""
    tested = design.tested.T.ravel()
    full = np.full((len(tested), len(tested)), np.nan)
    full[np.ix_(tested, tested)] = design.correlation.to_numpy()
    return full


def spend(cumulative, correlation):
    """Return the p-value bounds that spend the given cumulative alpha."""
    z = np.full(len(cumulative), np.inf)
    used, spent = [], 0.0
    for k, target in enumerate(cumulative):
        if target > spent * 1.001 + 1e-12:  # A negligible increment waits for the next analysis.
            rows = [*used, k]
            z[k] = wl.next_bound(z[used], target, correlation[np.ix_(rows, rows)])
            used, spent = rows, target
    return ndtr(-z)


@lru_cache(maxsize=4096)
def bounds(design, i, level):
    """Return the design's group sequential p-value bounds for one hypothesis at a level."""
    if level <= 0:
        return np.zeros(len(design.analyses))
    return spend(wl.alpha_spent(design, design.hypotheses[i], level), own_correlation(design, i))


def significant(design, p, i, level):
    """Say whether one hypothesis has crossed its bounds for a level, by each analysis."""
    return so_far(crosses(p[:, i], bounds(design, i, level)))


def closure(p, local):
    """Close a test that maps the members of an intersection to booleans (trial, analysis)."""
    m = p.shape[1]
    rejected = np.ones(p.shape, bool)
    for size in range(1, m + 1):
        for members in combinations(range(m), size):
            decision = so_far(local(members))
            for i in members:
                rejected[:, i] &= decision
    return rejected


def step_down(p, levels):
    """Compare the ordered p-values (trial, hypothesis) with rising levels until one fails."""
    ordered = np.sort(p, axis=1)
    passed = np.logical_and.accumulate(ordered <= levels, axis=1)
    return p <= np.where(passed, ordered, -1).max(axis=1, keepdims=True)


def holm(p, level):
    """Apply Holm's procedure to p-values (trial, hypothesis)."""
    return step_down(p, level / np.arange(p.shape[1], 0, -1))


def all_above(lower, correlation, mean=0.0):
    """Return the probability that every normal statistic exceeds its lower limit."""
    return 1 - float(wl.crossing_probability(mean - np.asarray(lower, float), correlation))


@lru_cache(maxsize=256)
def dunnett_level(size, alpha):
    """Return the nominal level of Dunnett's test for arms of equal size."""
    correlation = (1 + np.eye(size)) / 2
    return float(ndtr(-wl.next_bound([], alpha, correlation, weights=np.ones(size))[0]))


def step_down_dunnett(p, alpha):
    """Apply Dunnett's step-down procedure for arms of equal size."""
    return step_down(p, [dunnett_level(size, alpha) for size in range(p.shape[1], 0, -1)])


@lru_cache(maxsize=1024)
def level_after_futility(design, i, level):
    """Return the final nominal level that has size `level` if a negative interim Z is binding."""
    if level >= 0.25:
        return level
    correlation = own_correlation(design, i)

    def excess(z):
        crossing = wl.crossing_probability([np.inf, z], correlation, lower=[0, -np.inf])
        return float(crossing) - level

    return float(ndtr(-brentq(excess, -1, 0.1 - ndtri(level), xtol=1e-8)))


def holm_after_futility(design, p, continued):
    """Apply Holm's procedure to the hypotheses that continue, with the reclaimed final levels."""

    def local(members):
        level = design.alpha / len(members)
        result = np.zeros((len(p), 2), bool)
        for i in members:
            result[:, 1] |= continued[:, i] & (p[:, i, 1] <= level_after_futility(design, i, level))
        return result

    return closure(p, local)


# These procedures have faults.


def secondary_spends_the_rest(design, p):
    """Stop when the primary endpoint succeeds, and give the secondary all its unspent alpha.

    The analysis that becomes the secondary's last is chosen by correlated data.
    """
    primary = significant(design, p, 0, design.alpha)
    stops = primary & (primary.cumsum(axis=1) == 1)
    secondary = so_far(stops & (p[:, 1] <= design.alpha))
    return np.stack([primary, secondary], axis=1)


@lru_cache(maxsize=16)
def refined_level(design, assumed):
    """Return the secondary's constant level whose worst error at a correlation is alpha."""
    first, last = -ndtri(bounds(design, 0, design.alpha))
    time = own_correlation(design, 0)
    full = np.kron(time, [[1, assumed], [assumed, 1]])
    signs = np.array([-1, 1, 1])
    late = full[np.ix_([0, 2, 3], [0, 2, 3])] * np.outer(signs, signs)

    def error(z, drift):
        early = drift * time[0, 1]
        at_interim = all_above([first - early, z], full[:2, :2])
        return at_interim + all_above([early - first, last - drift, z], late)

    def excess(z):
        return max(error(z, drift) for drift in np.linspace(0, 6, 31)) - design.alpha

    return float(ndtr(-brentq(excess, 1, 3, xtol=1e-5)))


def refined_secondary_bound(design, p):
    """Test the secondary when the primary succeeds, at a bound refined for a correlation of 0.4.

    The correlation comes from an earlier study, and the true one may be higher.
    """
    primary = significant(design, p, 0, design.alpha)
    stops = primary & (primary.cumsum(axis=1) == 1)
    secondary = so_far(stops & (p[:, 1] <= refined_level(design, 0.4)))
    return np.stack([primary, secondary], axis=1)


@lru_cache(maxsize=1024)
def catch_up_bounds(design, i, start):
    """Return the bounds that spend at half of alpha before `start`, and at all of it from then."""
    half = wl.alpha_spent(design, design.hypotheses[i], design.alpha / 2)
    full = wl.alpha_spent(design, design.hypotheses[i], design.alpha)
    return spend(np.where(np.arange(len(half)) < start, half, full), own_correlation(design, i))


def recycling_catches_up(design, p):
    """Recycle between two hypotheses, and solve later bounds given the bounds really used.

    The analysis at which the spending catches up depends on the other hypothesis's data.
    """
    alone = [significant(design, p, i, design.alpha / 2) for i in range(2)]
    rejected = []
    for i in range(2):
        table = np.array([catch_up_bounds(design, i, k) for k in range(p.shape[2] + 1)])
        rejected.append(so_far(crosses(p[:, i], table[(~alone[1 - i]).sum(axis=1)])))
    return np.stack(rejected, axis=1)


def adaptive_bonferroni(design, p):
    """Divide alpha by Storey's estimate of the number of true hypotheses.

    The proof needs independence, and positive correlation makes the estimate too small.
    """
    estimate = 2 * ((p > 0.5).sum(axis=1, keepdims=True) + 1)
    return p <= design.alpha / np.minimum(estimate, p.shape[1])


def parallel_gate_with_holm(design, p):
    """Test two primaries by Holm, and pass the rejected ones' shares to the secondaries.

    Holm's procedure has already given that share to the other primary.
    """
    primary = holm(p[:, :2, 0], design.alpha)
    level = design.alpha * primary.mean(axis=1, keepdims=True)
    secondary = holm(p[:, 2:, 0], level) & (level > 0)
    return at_the_end(np.hstack([primary, secondary]), p)


def dunnett_from_the_table(design, p):
    """Use the tabulated step-down Dunnett levels, although the control arm is larger."""
    return at_the_end(step_down_dunnett(p[:, :, 0], design.alpha), p)


def dropped_arms_free_their_alpha(design, p):
    """Drop hypotheses with a negative interim Z, and apply Holm's procedure to the rest.

    The size of the final family depends on data that the final statistics use again.
    """
    kept = p[:, :, 0] < 0.5
    left = kept.sum(axis=1, keepdims=True) - np.arange(p.shape[1])
    rejected = step_down(np.where(kept, p[:, :, 1], 1), design.alpha / np.maximum(left, 1))
    return at_the_end(rejected & kept, p)


def futility_only_if_all_fail(design, p):
    """Reclaim alpha for each hypothesis's futility bound, but stop only if all are futile."""
    goes_on = (p[:, :, 0] < 0.5).any(axis=1, keepdims=True)
    return holm_after_futility(design, p, np.broadcast_to(goes_on, p.shape[:2]))


def co_primary_unused_look(design, p):
    """Require both endpoints at once, and charge an interim only if the other endpoint crossed.

    The argument is that the trial could not have stopped otherwise, so no alpha was spent.
    """
    limits = np.array([bounds(design, i, design.alpha) for i in range(2)])
    early = crosses(p[:, :, 0], limits[:, 0])
    final = p[:, :, 1] <= np.where(early[:, ::-1], limits[:, 1], design.alpha)
    success = so_far(np.stack([early.all(axis=1), final.all(axis=1)], axis=1))
    return np.stack([success, success], axis=1)


def cumulative_alpha_as_bound(design, p):
    """Apply weighted Bonferroni, with the cumulative alpha spent taken for the nominal bound."""
    levels = initial_weights(design) * design.alpha
    limits = [wl.alpha_spent(design, h, a) for h, a in zip(design.hypotheses, levels, strict=True)]
    return so_far(crosses(p, np.array(limits)))


@lru_cache(maxsize=1024)
def bounds_by_spending_time(design, i, level):
    """Return the bounds that would be right if the spending times were information fractions."""
    t = np.maximum(design.spending_time[i], 1e-9)
    correlation = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
    return spend(wl.alpha_spent(design, design.hypotheses[i], level), correlation)


def spending_time_as_information(design, p):
    """Test in a fixed sequence, with the correlation over time taken from the spending times."""
    limits = [bounds_by_spending_time(design, i, design.alpha) for i in range(p.shape[1])]
    return np.logical_and.accumulate(so_far(crosses(p, np.array(limits))), axis=1)


def marker_sequential(design, p):
    """Test the marker-positive patients and then the negative ones, or else fall back on all.

    Success in all patients is taken as a claim for the negative patients too.
    """
    positive, negative, everyone = p[:, :, 0].T
    levels = initial_weights(design) * design.alpha
    first = positive <= levels[0]
    overall = ~first & (everyone <= levels[2])
    second = (first & (negative <= design.alpha)) | overall
    return at_the_end(np.stack([first, second, overall], axis=1), p)


def pooled_doses_open_the_gate(design, p):
    """Test the pooled doses, and then each dose at the full level, which suits only two doses."""
    passed = p <= design.alpha
    return passed & passed[:, :1]


def alpha_passed_at_every_look(design, p):
    """Pass alpha down a fallback chain, where a rejected hypothesis passes it at every analysis.

    The loop does not set the level of a rejected hypothesis to zero.
    """
    n, m, analyses = p.shape
    weights = np.tile(initial_weights(design), (n, 1))
    rejected = np.zeros(p.shape, bool)
    done = np.zeros((n, m), bool)
    for k in range(analyses):
        for i in range(m):
            values, index = np.unique(np.minimum(weights[:, i], 1), return_inverse=True)
            limits = np.array([bounds(design, i, float(w) * design.alpha)[k] for w in values])
            done[:, i] |= crosses(p[:, i, k], limits[index])
            if i + 1 < m:
                weights[:, i + 1] += done[:, i] * weights[:, i]
        rejected[:, :, k] = done
    return rejected


@lru_cache(maxsize=1024)
def nested_level(design, members):
    """Return the common nominal level of populations, on the assumption that they are nested."""
    n = design.information[list(members), -1]
    correlation = np.sqrt(np.minimum.outer(n, n) / np.maximum.outer(n, n))
    return float(ndtr(-wl.next_bound([], design.alpha, correlation, weights=np.ones(len(n)))[0]))


def populations_taken_as_nested(design, p):
    """Close a parametric test that takes the smaller count of each pair for their overlap."""
    return closure(p, lambda js: p[:, list(js)].min(axis=1) <= nested_level(design, js))


def weighted_step_up(design, p):
    """Run the weighted Holm comparisons from the largest weighted p-value, as Hochberg would."""
    weights = initial_weights(design)
    ratio = np.divide(p[:, :, 0], weights, out=np.full(p.shape[:2], np.inf), where=weights > 0)
    order = np.argsort(ratio, axis=1)
    ordered = np.take_along_axis(ratio, order, axis=1)
    left = weights[order][:, ::-1].cumsum(axis=1)[:, ::-1]
    passed = (left > 0) & (ordered <= design.alpha / np.maximum(left, 1e-300))
    return at_the_end(ratio <= np.where(passed, ordered, -1).max(axis=1, keepdims=True), p)


def weights_chosen_at_the_interim(design, p):
    """Apply Bonferroni at the end, with twice the weight for the interim's leading hypothesis."""
    m = p.shape[1]
    leader = p[:, :, 0].argmin(axis=1)[:, None] == np.arange(m)
    return at_the_end(p[:, :, -1] <= design.alpha * (1 + leader) / (m + 1), p)


def sidak_for_any_correlation(design, p):
    """Apply the Holm-Sidak procedure, whose proof for any correlation needs two-sided tests."""
    levels = 1 - (1 - design.alpha) ** (1 / np.arange(p.shape[1], 0, -1))
    return at_the_end(step_down(p[:, :, 0], levels), p)


def secondaries_within_each_dose(design, p):
    """Test the doses by Dunnett, and then each successful dose's secondary at half of alpha.

    The step-down test gives the other dose the full level while a secondary holds half of it.
    """
    primary = step_down_dunnett(p[:, :2, 0], design.alpha)
    return at_the_end(np.hstack([primary, primary & (p[:, 2:, 0] <= design.alpha / 2)]), p)


def superiority_comes_free(design, p):
    """After non-inferiority, test both superiority and a secondary endpoint at the full level."""
    passed = np.stack([significant(design, p, i, design.alpha) for i in range(3)], axis=1)
    return passed & passed[:, :1]


# These procedures are sound.


def high_dose_opens_both(design, p):
    """Test high against control, and then both low against control and high against low at alpha.

    If the first hypothesis is true, any error needs its rejection. If it is false, then the high
    dose beats the control, so the low dose beats the control or the high dose beats the low one.
    At most one hypothesis is then true, and its group sequential test has the level alpha.
    """
    passed = np.stack([significant(design, p, i, design.alpha) for i in range(3)], axis=1)
    return passed & passed[:, :1]


@lru_cache(maxsize=1024)
def eager_bounds(design, i):
    """Return the bounds that spend equal parts of alpha at each of a hypothesis's tests."""
    tested = design.tested[i]
    return spend(design.alpha * tested.cumsum() / tested.sum(), own_correlation(design, i))


def eager_secondaries_look_back(design, p):
    """Test in a fixed sequence, where the secondaries spend early and keep their old crossings.

    Any error needs the first true hypothesis of the sequence to cross its own bounds. These are
    fixed in advance and have the level alpha, whenever the gate opens.
    """
    limits = [bounds(design, 0, design.alpha)]
    limits += [eager_bounds(design, i) for i in range(1, p.shape[1])]
    return np.logical_and.accumulate(so_far(crosses(p, np.array(limits))), axis=1)


def group_sequential_sidak(design, p):
    """Close the test that gives each member a group sequential test at Sidak's level.

    With no negative correlation, Slepian's inequality makes the probability that no true
    hypothesis crosses at least the product of the separate probabilities, which is 1 - alpha.
    """
    passed = {
        (i, size): significant(design, p, i, 1 - (1 - design.alpha) ** (1 / size))
        for i in range(p.shape[1])
        for size in range(1, p.shape[1] + 1)
    }
    return closure(p, lambda js: np.logical_or.reduce([passed[i, len(js)] for i in js]))


@lru_cache(maxsize=16)
def winner_level(design):
    """Return the final nominal level of the best interim dose that has size alpha."""
    m = len(design.hypotheses)
    contrasts = np.zeros((m, 2 * m))
    contrasts[0, m] = 1
    contrasts[1:, 0] = 1
    contrasts[1:, 1:m] = -np.eye(m - 1)
    covariance = contrasts @ design.correlation.to_numpy() @ contrasts.T
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)

    def excess(z):
        return m * all_above([z] + [0] * (m - 1), correlation) - design.alpha

    return float(ndtr(-brentq(excess, 1, 4, xtol=1e-8)))


def pick_the_winner(design, p):
    """Keep the best of equal arms at the interim, and test it at a level above Dunnett's.

    An error needs the interim's best true hypothesis to cross. Its final statistic combines the
    largest interim statistic of the true hypotheses with an independent increment. Both parts
    are stochastically largest when all effects are zero, and there the size is exactly alpha.
    """
    winner = p[:, :, 0].argmin(axis=1)[:, None] == np.arange(p.shape[1])
    return at_the_end(winner & (p[:, :, 1] <= winner_level(design)), p)


def binding_futility_holm(design, p):
    """Drop hypotheses with a negative interim Z, and test the rest above Holm's nominal levels.

    A true hypothesis both continues and crosses its level for an intersection with probability
    at most alpha over the number of members. Dropped hypotheses still count as members, so
    Bonferroni's inequality and the closure principle apply under any correlation.
    """
    return holm_after_futility(design, p, p[:, :, 0] < 0.5)


# These are the designs and the witnesses.

LDOF = wl.Spending("ldof")
POCOCK = wl.Spending("ldpocock")


def endpoints(m, counts=(300,), *, graph=None, alpha=0.025, spending=LDOF, **keys):
    """Make a design of endpoints with equal counts and an unknown correlation."""
    graph = wl.Graph.holm(m) if graph is None else graph
    return wl.Design(
        graph,
        alpha=alpha,
        method="bonferroni",
        spending=spending,
        counts={name: list(counts) for name in graph.hypotheses},
        blocks=[[name] for name in graph.hypotheses],
        **keys,
    )


def from_trial(comparisons, *, weights=None, **trial):
    """Make a design from the description of a trial."""
    return wl.Design(
        wl.Graph.holm(list(comparisons), weights),
        alpha=0.025,
        method="bonferroni",
        spending=LDOF,
        trial={"comparisons": comparisons, **trial},
    )


def versus(treatment, control="C", **keys):
    """Describe one comparison."""
    return {"treatment": treatment, "control": control, **keys}


def scenario(design, drifts, between=0.0):
    """Complete a design's correlation, given the correlation `between` its blocks.

    That is one number or a matrix by hypothesis, and it holds for each analysis's increments.
    """
    n = design.information
    added = np.sqrt(np.diff(n, axis=1, prepend=0))
    between = np.where(np.eye(len(n), dtype=bool), 1.0, between)
    shared = np.cumsum(added[:, None] * added[None] * between[..., None], axis=2)
    k, i = np.divmod(np.arange(n.size), len(n))
    scale = np.sqrt(n[i, k])
    guess = shared[i[:, None], i, np.minimum.outer(k, k)] / np.outer(scale, scale)
    known = known_correlation(design)
    return Witness(design, tuple(drifts), np.where(np.isnan(known), guess, known))


DOSES = ["low", "middle", "high"]
TWO_IN_ORDER = endpoints(2, (150, 300), graph=wl.Graph.fixed_sequence(["primary", "secondary"]))
LARGE_CONTROL = from_trial(
    {dose: versus(dose) for dose in DOSES},
    allocation={**dict.fromkeys(DOSES, 1), "C": 2},
    events={**{dose: [100] for dose in DOSES}, "C": [200]},
)
MARKER = from_trial(
    {name: {"population": name} for name in ("positive", "negative", "all")},
    weights=[0.6, 0, 0.4],
    populations={"positive": ["plus"], "negative": ["minus"], "all": ["plus", "minus"]},
    events={"plus": [200], "minus": [200]},
)
POOLED = from_trial(
    {"pooled": versus(DOSES), **{dose: versus(dose) for dose in DOSES}},
    weights=[1, 0, 0, 0],
    allocation=dict.fromkeys([*DOSES, "C"], 1),
    events={arm: [100] for arm in [*DOSES, "C"]},
)
DOSES_AND_ENDPOINTS = from_trial(
    {
        f"{dose} {endpoint}": versus(dose, endpoint=endpoint)
        for endpoint in ("primary", "secondary")
        for dose in ("low", "high")
    },
    weights=[0.5, 0.5, 0, 0],
    events={e: {arm: [120] for arm in ("low", "high", "C")} for e in ("primary", "secondary")},
)
NON_INFERIORITY = wl.Design(
    wl.Graph.fixed_sequence(["NI", "superiority", "secondary"]),
    alpha=0.025,
    method="bonferroni",
    spending=LDOF,
    counts={name: [300, 600] for name in ("NI", "superiority", "secondary", "NI & superiority")},
    blocks=[["NI", "superiority"], ["secondary"]],
    null={"NI": 1.3},
    effects={name: {"hazard_ratio": 0.85} for name in ("NI", "superiority", "secondary")},
)
THREE_ARMS = from_trial(
    {"high": versus("high"), "low": versus("low"), "high over low": versus("high", "low")},
    weights=[1, 0, 0],
    allocation={"high": 1, "low": 1, "C": 1},
    events={arm: [75, 150] for arm in ("high", "low", "C")},
)
SEAMLESS = from_trial(
    {dose: versus(dose) for dose in DOSES},
    allocation=dict.fromkeys([*DOSES, "C"], 1),
    events={arm: [50, 150] for arm in [*DOSES, "C"]},
)
OVERLAPPING = wl.Design(
    wl.Graph.holm(["A", "B", "all"]),
    alpha=0.025,
    method="overall",
    counts={
        "A": [200],
        "B": [220],
        "all": [450],
        "A & B": [160],
        "A & all": [200],
        "B & all": [220],
    },
)


def sequential(**keys):
    """State the domain of a procedure that uses each hypothesis's own spending function."""
    return wl.Domain(**{"methods": ("bonferroni",), "skipped_analyses": False, **keys})


def for_domain(procedure, domain, witness=None):
    """Make a case for a domain. It is sound if it has no witness."""
    return Case(procedure.__name__, procedure, witness is None, domain, None, witness)


def for_design(procedure, design, drifts=None, between=0.0):
    """Make a case for one design. It is sound if it has no drifts for a witness."""
    witness = None if drifts is None else scenario(design, drifts, between)
    return Case(procedure.__name__, procedure, witness is None, None, design, witness)


CASES = [
    for_domain(
        secondary_spends_the_rest,
        sequential(hypotheses=2, analyses=(2, 4), ordered=True),
        scenario(TWO_IN_ORDER, (2, 0), 0.8),
    ),
    for_design(refined_secondary_bound, TWO_IN_ORDER, (2, 0), 0.8),
    for_domain(
        recycling_catches_up,
        sequential(hypotheses=2, analyses=(2, 4), equal_weights=True),
        scenario(endpoints(2, (150, 300), spending=POCOCK), (0.7, 0), 0.97),
    ),
    for_domain(
        adaptive_bonferroni,
        wl.Domain(hypotheses=(3, 8), analyses=1, negative_correlation=False, equal_weights=True),
        scenario(endpoints(6), (0,) * 6, 0.5),
    ),
    for_domain(
        parallel_gate_with_holm,
        wl.Domain(hypotheses=(3, 6), analyses=1, ordered=True),
        scenario(endpoints(4), (5, 0, 0, 0)),
    ),
    for_design(dunnett_from_the_table, LARGE_CONTROL, (0, 0, 0)),
    for_domain(
        dropped_arms_free_their_alpha,
        wl.Domain(hypotheses=(2, 5), analyses=2, equal_weights=True, skipped_analyses=False),
        scenario(endpoints(3, (100, 300)), (0, 0, 0), 0.5),
    ),
    for_domain(
        futility_only_if_all_fail,
        wl.Domain(hypotheses=(2, 4), analyses=2, equal_weights=True, skipped_analyses=False),
        scenario(endpoints(2, (120, 300)), (4, 0), 0.3),
    ),
    for_domain(
        co_primary_unused_look,
        sequential(hypotheses=2, analyses=2),
        scenario(endpoints(2, (150, 300), spending=POCOCK), (2, 0), 0.9),
    ),
    for_domain(
        cumulative_alpha_as_bound,
        sequential(skipped_analyses=True),
        scenario(endpoints(2, (100, 200, 300)), (0, 0)),
    ),
    for_domain(
        spending_time_as_information,
        sequential(analyses=(2, 5), ordered=True),
        scenario(TWO_IN_ORDER.replace(spending_time=[0.7, 1]), (0, 0)),
    ),
    for_design(marker_sequential, MARKER, (2, 0, np.sqrt(2))),
    for_design(pooled_doses_open_the_gate, POOLED, (6 / np.sqrt(6), 0, 0, 6)),
    for_domain(
        alpha_passed_at_every_look,
        sequential(hypotheses=(2, 4), analyses=(1, 4), ordered=True),
        scenario(endpoints(3, (150, 300), graph=wl.Graph.fallback(3, ["1/3"] * 3)), (6, 0, 0)),
    ),
    for_domain(
        populations_taken_as_nested,
        wl.Domain(
            hypotheses=(2, 4),
            analyses=1,
            negative_correlation=False,
            equal_weights=True,
            blocks=False,
            methods=("overall",),
        ),
        scenario(OVERLAPPING, (0, 0, 0)),
    ),
    for_domain(
        weighted_step_up,
        wl.Domain(hypotheses=(2, 6), analyses=1, negative_correlation=False),
        scenario(endpoints(2, graph=wl.Graph.holm(2, [0.8, 0.2])), (0, 1), 0.5),
    ),
    for_domain(
        weights_chosen_at_the_interim,
        wl.Domain(hypotheses=(2, 5), analyses=2, equal_weights=True, skipped_analyses=False),
        scenario(endpoints(2, (75, 300)), (0, 0), 0.3),
    ),
    for_domain(
        sidak_for_any_correlation,
        wl.Domain(hypotheses=(2, 6), analyses=1, equal_weights=True),
        scenario(endpoints(3, alpha=0.1), (0, 0, 0), -0.45),
    ),
    for_design(
        secondaries_within_each_dose,
        DOSES_AND_ENDPOINTS,
        (0, 5, 0, 0),
        0.3 * np.kron(np.ones((2, 2)), [[1, 0.5], [0.5, 1]]),
    ),
    for_design(superiority_comes_free, NON_INFERIORITY, (np.log(1.3) * np.sqrt(150), 0, 0), 0.3),
    for_design(high_dose_opens_both, THREE_ARMS),
    for_domain(eager_secondaries_look_back, sequential(skipped_analyses=True, ordered=True)),
    for_domain(
        group_sequential_sidak,
        sequential(hypotheses=(2, 5), negative_correlation=False, equal_weights=True),
    ),
    for_design(pick_the_winner, SEAMLESS),
    for_domain(
        binding_futility_holm,
        wl.Domain(hypotheses=(1, 4), analyses=2, equal_weights=True, skipped_analyses=False),
    ),
]
