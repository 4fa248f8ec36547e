"""No change gives the plan, both paths decide alike, and adapted bounds spend the error."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import special

import wpgsd_lab as wl
from wpgsd_lab.design.adapted_from import score_covariance, seen_at_interim
from wpgsd_lab.design.counts import by_label, pair_label
from wpgsd_lab.generators.design_strategies import SOMETIMES, designs_of_any_graph
from wpgsd_lab.inference.adaptation import checked_adaptation

pytestmark = pytest.mark.filterwarnings("ignore::wpgsd_lab.AssumptionWarning")
SEEDS = st.integers(0, 2**32 - 1)
FEWER = settings(max_examples=settings().max_examples // 2)


def projected(design):
    return design.replace(projected=True) if design.state.held else design


@st.composite
def adaptable(draw):
    """Return a design with any features, and an analysis after which it can be adapted."""
    design = draw(
        designs_of_any_graph(analyses=st.integers(2, 4), matrix=st.just(False), rules=SOMETIMES)
    )
    analyses, held = len(design.analyses), design.state.held
    if held >= analyses:  # keep what was observed at the first analysis
        seen = {key: row[:1] for key, row in design.to_dict().get("observed_counts", {}).items()}
        assume(seen and "observed_events" not in design.to_dict())
        design, held = design.replace(observed_counts=seen, unplanned=None), 1
    assume(design.tested[:, max(held, 1) :].sum() <= 9)
    return projected(design), draw(st.integers(max(held, 1), len(design.analyses) - 1))


def drawn_p(design, trials, random):
    """Return p-values at every analysis, tested or not, of which many are near some bound."""
    information = np.nan_to_num(score_covariance(design.state).diagonal(0, 1, 2).T)
    steps = np.diff(information, prepend=0).clip(0)
    drift = random.uniform(0.5, 3.5, (trials, len(steps), 1)) / np.sqrt(information.max(1))[:, None]
    score = np.cumsum(
        drift * steps + np.sqrt(steps) * random.normal(size=(trials, *steps.shape)), 2
    )
    p = special.ndtr(-score / np.sqrt(np.where(information > 0, information, 1)))
    return np.where(design.stopped, 1.0, p)


def seen(design, p, after):
    """Return what a rule would see of the p-values."""
    return np.where(design.tested | seen_at_interim(design.state, after), p, np.nan)[..., :after]


def adapted(design, p, keep=True, growth=1.0, **options):
    """Return the design that `adapt` gives for one trial's interim p-values and choices."""
    names, after = design.hypotheses, p.shape[1]
    keep = np.broadcast_to(keep, len(names))
    if growth != 1:
        stops = design.observed.stopped_after
        options["counts"] = {
            pair_label(pair, names): [
                *row[:after],
                *(float(row[after - 1] + growth * (n - row[after - 1])) for n in row[after:]),
            ]
            for pair, row in design.state.counts.items()
            if all(keep[i] and stops.get(i, np.inf) > after for i in pair)
        }
    interim = dict(zip(names, np.where(design.stopped[:, :after], np.nan, p), strict=True))
    return projected(wl.adapt(design, interim, drop=np.array(names)[~keep].tolist(), **options))


def by_counts(design):
    """Return the design with counts in place of a trial, so that `adapt` takes new counts."""
    if not design.trial:
        return design
    keys = design.to_dict()
    assume(not {"survival", "observed_events", "effects"} & keys.keys())
    counts = by_label(design.state.planned.counts, design.hypotheses)
    return design.replace(trial=None, counts=counts)


@FEWER
@given(adaptable(), SEEDS)
def test_no_change_gives_the_planned_bounds_even_twice(case, seed):
    design, after = case
    p, planned = drawn_p(design, 1, np.random.default_rng(seed))[0], wl.boundaries(design).p_bound
    first = seen(design, p, after)
    once = adapted(design, first)
    np.testing.assert_allclose(wl.boundaries(once).p_bound, planned, rtol=1e-9)
    second = seen(design, p, len(design.analyses) - 1)
    np.testing.assert_allclose(wl.boundaries(adapted(once, second)).p_bound, planned, rtol=1e-9)


@given(adaptable(), SEEDS)
def test_no_change_gives_the_planned_decisions(case, seed):
    design, after = case
    p = drawn_p(design, 500, np.random.default_rng(seed))
    unchanged, p = wl.Adaptation(p=seen(design, p, after)), np.where(design.tested, p, np.nan)
    for adaptation in (None, unchanged):
        decided = wl.conditional_error_test()(design, p, adaptation=adaptation)
        np.testing.assert_array_equal(decided, wl.reject(design, p))


@given(adaptable(), SEEDS, st.booleans())
def test_many_trials_are_decided_as_each_is_alone(case, seed, at_once):
    """Each adapted design is tried on many later results, some within 0.1% of its bounds."""
    design, after, random = by_counts(case[0]), case[1], np.random.default_rng(seed)
    each, trials = 60, []
    for interim in seen(design, drawn_p(design, 2, random), after):
        keep, growth = random.random(len(interim)) < 0.75, random.choice([1, 0.25, 1.5, 4])
        one = adapted(design, interim, keep, growth, reject_at_once=at_once)
        bounds = np.nan_to_num(wl.boundaries(one).p_bound.values)
        p = drawn_p(design, each, random)
        near = bounds[random.integers(len(bounds), size=each)]
        near = near * random.choice([0.9, 0.99, 0.999, 1.001, 1.01, 1.1], p.shape)
        p = np.where((near > 0) & (random.random(p.shape) < 0.7), np.minimum(near, 1), p)
        p[np.maximum.accumulate(random.random(p.shape) < 0.05, axis=2)] = 1  # futility
        p[..., :after] = interim
        p = np.where(design.tested, np.where(one.stopped, 1.0, p), np.nan)
        made = checked_adaptation(wl.Adaptation(keep, growth), np.array([interim] * each))
        trials.append((p, made.keep, made.growth, made.p, wl.reject(one, p)))
    p, keep, growth, interim, expected = map(np.concatenate, zip(*trials, strict=True))
    test = wl.conditional_error_test(reject_at_once=at_once)
    decided = test(design, p, adaptation=wl.Adaptation(keep, growth, p=interim))
    np.testing.assert_array_equal(decided, expected)


def chance_by_simulation(design, bounds, z, after, random, draws=100_000):
    """Return each intersection's null chance of a later crossing, summed over its blocks."""
    covariance = score_covariance(design.state)
    blocks = design.plan.method.tested_jointly(design.plan.information.blocks)
    limits = -special.ndtri(np.where(design.stopped | design.state.void, 0, np.nan_to_num(bounds)))
    total = np.zeros(len(bounds))
    for block in map(list, blocks):
        cumulative = np.nan_to_num(covariance[:, block][:, :, block])
        score = z[block] * np.sqrt(cumulative[after - 1].diagonal())
        crossed = np.zeros((len(bounds), draws), bool)
        for k in range(after, len(covariance)):
            # A hypothesis that has ended has no later counts to share.
            live = (limits[:, block, k:] < np.inf).any(axis=(0, 2))
            step = (cumulative[k] - cumulative[k - 1]) * np.outer(live, live)
            score = score + random.multivariate_normal(np.zeros(len(block)), step, draws)
            for j, i in enumerate(block):
                if design.tested[i, k]:
                    crossed |= score[:, j] / np.sqrt(cumulative[k, j, j]) >= limits[:, i, k, None]
        total += crossed.mean(axis=1)
    return total


@FEWER
@given(adaptable(), SEEDS)
def test_adapted_bounds_are_crossed_as_often_as_the_planned_ones_would_be(case, seed):
    design, after, random = by_counts(case[0]), case[1], np.random.default_rng(seed)
    interim = seen(design, drawn_p(design, 1, random)[0], after)
    one = adapted(design, interim, random.random(len(interim)) < 0.75, random.choice([0.25, 3]))
    z, result = np.nan_to_num(-special.ndtri(interim[:, -1]), neginf=-40), wl.boundaries(one)
    bounds, error = result.p_bound.values, result.conditional_error.values[:, -1]
    planned = chance_by_simulation(design, wl.boundaries(design).p_bound.values, z, after, random)
    spent = chance_by_simulation(one, bounds, z, after, random)
    allowed, standing = 5 * np.sqrt((error + 1e-4) / 100_000), error < 1
    assert (np.abs(planned - error) <= allowed)[standing].all()
    assert (spent <= error + allowed)[standing].all()
    # All of it is spent if a member has weight, and new data, at the last analysis.
    can_spend = (bounds[..., -1] > 0) & ~one.stopped[:, -1]
    new = one.information[:, -1] > one.information[:, after - 1]
    assert (spent >= error - allowed)[standing & (can_spend & new).any(axis=1)].all()
