"""The verifier's search over matrices of correlations, and over effects that can occur."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

import wpgsd_lab as wl
from properties.broken import better_dose_first, third_when_the_trial_stops
from wpgsd_lab.verification.completions import Completions, assumed_law, by_pair, root_of

ALPHA = 0.025
NAMES = ["H1", "H2", "H3", "H4"]
BLOCKS = [NAMES[:2], NAMES[2:]]


def design_of(counts, **keys):
    count = sum(" & " not in name for name in counts)
    keys = {"method": "overall", "spending": {"family": "ldof"}} | keys
    return wl.Design(wl.Graph.holm(count), alpha=ALPHA, counts=counts, **keys)


def two_blocks(own, first, second, **keys):
    counts = dict.fromkeys(NAMES, own) | {"H1 & H2": first, "H3 & H4": second}
    return design_of(counts, blocks=BLOCKS, **keys)


DOSES = two_blocks([100], [50], [50])
# The larger of two statistics with correlation 1/2, tested at alpha.
LARGER_OF_TWO = 1 - stats.multivariate_normal.cdf([1.959964] * 2, cov=[[1, 0.5], [0.5, 1]])
SKIPPING = two_blocks(
    [30, 60, 100], [15, 30, 50], [15, 30, 50], tested_at={"H3": [3], "H4": [2, 3]}
)
DESIGNS = {
    "doses": DOSES,
    "changing": two_blocks([50, 100], [5, 50], [40, 45]),
    "singular": two_blocks([50, 100], [50, 100], [25, 50]),
    "skipping": SKIPPING,
    "bonferroni": design_of(
        {"H1": [10, 100], "H2": [50, 100], "H3": [90, 100]}, method="bonferroni"
    ),
}


def verify(procedure, **options):
    return wl.verify(procedure, ["fwer"], seed=1, time_limit=math.inf, **options)


@pytest.mark.parametrize("negative", [True, False])
@pytest.mark.parametrize("name", DESIGNS)
def test_every_point_is_a_law_that_the_design_allows(name, negative):
    law, random = assumed_law(DESIGNS[name], negative), np.random.default_rng(0)
    completions, known, lowest = Completions(law), ~np.isnan(law.covariance), 0.0
    information = law.rows(law.design.information)
    for _ in range(20):
        corner = completions.corner(random)
        shaken = completions.shaken(corner, 1.0, random)
        for filling in (corner, shaken, completions.turned(shaken, 0, 2, random.uniform(-1, 1))):
            matrix = root_of(law, filling)[0]
            assert np.linalg.eigvalsh(matrix)[0] > -1e-9
            assert np.array_equal(matrix[known], law.covariance[known])
            lowest = min(lowest, matrix.min())
            # What a hypothesis gains after an analysis is independent of everything up to it.
            scores = matrix * np.sqrt(information)[:, None]
            for a, b in np.argwhere(np.triu(law.owner[:, None] == law.owner, 1)):
                past = law.analysis <= law.analysis[a]
                assert np.allclose(scores[a, past], scores[b, past], atol=1e-6)
    assert lowest < -0.5 if negative else lowest == 0


def test_any_completion_of_the_increments_is_reached():
    """That includes the data of analyses that do not test a hypothesis."""
    law = assumed_law(SKIPPING)
    within = np.array([[1, 0.5], [0.5, 1]])
    for across in (within, -within[::-1], np.array([[0.6, 0.3], [0.1, 0.4]])):
        pairs = np.block([[within, across], [across.T, within]])
        times = np.array([30, 60, 100])
        over_time = np.sqrt(np.minimum.outer(times, times) / np.maximum.outer(times, times))
        tested = SKIPPING.tested.T.ravel()
        expected = np.kron(over_time, pairs)[np.ix_(tested, tested)]
        assert np.allclose(root_of(law, Completions(law).nearest(pairs))[0], expected, atol=1e-6)


@pytest.mark.parametrize("value", [-1, -0.3, 0, 1])
def test_a_turn_gives_a_pair_its_correlation(value):
    law = assumed_law(DOSES)
    turned = Completions(law).turned(0.75, 1, 2, value)
    assert by_pair(law, root_of(law, turned)[0])[1, 2] == pytest.approx(value, abs=1e-6)


def test_the_worst_correlation_is_a_matrix(tmp_path):
    worst = wl.worst_fwer(better_dose_first, DOSES, seed=1, effort=0.25)
    assert worst.fwer == pytest.approx(LARGER_OF_TWO, abs=5e-4)
    assert np.isnan(worst.between)
    wl.save_result(worst, tmp_path / "worst.nc")
    assert wl.load_result(tmp_path / "worst.nc").identical(worst)
    first, *others = worst.drift.values.tolist()
    others = dict(zip(NAMES[1:], others, strict=True))
    for options in ({"correlation": worst.correlation}, {}):
        curve = wl.fwer_curve(better_dose_first, DOSES, "H1", [first], others=others, **options)
        assert curve.fwer.item() == pytest.approx(LARGER_OF_TWO, abs=1e-3)
        assert curve.correlation.dims[0] == "drift"


def plain_fwer(procedure, design, drift, correlation):
    """Simulate a design that tests every hypothesis at every analysis, with no weights."""
    fractions = design.information / design.information[:, -1:]
    mean = (np.array(drift)[:, None] * np.sqrt(fractions)).T.ravel()
    z = np.random.default_rng(0).multivariate_normal(mean, correlation, 400_000, method="eigh")
    p = stats.norm.sf(z).reshape(len(z), -1, len(drift)).transpose(0, 2, 1)
    return procedure(design, p)[:, np.array(drift) <= 0, -1].any(axis=1).mean()


def test_a_stated_matrix_agrees_with_plain_simulation():
    matrix = np.kron([[1, 0.6], [0.6, 1]], [[1, 0.5], [0.5, 1]])
    truth = plain_fwer(better_dose_first, DOSES, [30, 30, 0, 0], matrix)
    curve = wl.fwer_curve(better_dose_first, DOSES, "H1", [30], others={"H2": 30}, between=matrix)
    worst = wl.worst_fwer(better_dose_first, DOSES, between=matrix, effort=0.25)
    assert [curve.fwer.item(), worst.fwer.item()] == pytest.approx([truth] * 2, abs=1e-3)
    assert np.allclose(worst.correlation.squeeze(), matrix)


def test_a_counterexample_keeps_its_matrix(tmp_path):
    (found,) = verify(better_dose_first).counterexamples
    assert "H1 & H3" in repr(found)
    drift = list(found.drift.values())
    assert plain_fwer(better_dose_first, found.design, drift, found.correlation) > 1.1 * ALPHA
    for name in ("found.toml", "found.json"):
        wl.save_counterexample(found, tmp_path / name)
        loaded = wl.load_counterexample(tmp_path / name)
        assert (loaded.correlation, loaded.between) == (found.correlation, None)
    assert wl.replay(better_dose_first, loaded).counterexamples
    assert wl.replay(better_dose_first, dataclasses.replace(loaded, between=0.0)).passed
    wl.save_counterexample(dataclasses.replace(found, correlation=[[1.0]]), tmp_path / "bad.toml")
    with pytest.raises(wl.InputError, match="4 by 4"):
        wl.load_counterexample(tmp_path / "bad.toml")


def test_one_middling_and_one_overwhelming_effect():
    design = design_of({name: [50, 100] for name in NAMES[:3]}, method="bonferroni")
    report = verify(third_when_the_trial_stops, design=design)
    (found,) = report.counterexamples
    assert found.drift["H1"] > 8 > found.drift["H2"] > 0
    highest = found.highest
    drift = list(highest.drift.values())
    truth = plain_fwer(third_when_the_trial_stops, design, drift, highest.correlation)
    assert truth > 1.3 * ALPHA
    assert highest.fwer == pytest.approx(truth, abs=1e-3)
    assert report.coverage.highest is highest
    assert repr(verify(third_when_the_trial_stops, design=design)) == repr(report)


def test_the_highest_fwer_goes_beyond_the_plainest_counterexample():
    def unadjusted(design, p):
        return np.logical_or.accumulate(p <= design.alpha, axis=2)

    (found,) = verify(unadjusted, domain=wl.Domain(hypotheses=(2, 4), analyses=1)).counterexamples
    assert len(found.design.hypotheses) == 2
    assert 2.2 < found.highest.fwer / found.highest.design.alpha < 4.05  # Bonferroni's inequality
    assert "highest FWER found" in repr(found)
    assert "importance-sampled" in found.observed


UNION = wl.Design(
    wl.Graph.holm(3),
    alpha=ALPHA,
    method="overall",
    trial={
        "populations": {"A": ["a"], "B": ["b"], "all": ["a", "b"]},
        "comparisons": {
            "H1": {"population": "A"},
            "H2": {"population": "B"},
            "H3": {"population": "all"},
        },
        "events": {"a": [100], "b": [100]},
    },
)
BARE = design_of(
    {"H1": [100], "H2": [100], "H3": [200], "H1 & H2": [0], "H1 & H3": [100], "H2 & H3": [100]}
)


def union_first(design, p):
    """Sound: if both subgroups are null, so is their union."""
    return (p <= design.alpha) & (p[:, 2:] <= design.alpha)


def test_only_effects_that_can_occur_are_tried():
    report = verify(union_first, design=UNION)
    assert report.passed
    assert "arms and populations allow" in report["fwer"].detail
    assert wl.worst_fwer(union_first, UNION, effort=0.25).fwer == pytest.approx(ALPHA, abs=3e-4)


def test_declared_bounds_are_integrated_only_where_their_nulls_can_be_the_true_ones():
    def bounds(intersection):
        members = intersection.members
        level = [ALPHA * (name == "H3" or "H3" not in members) for name in members]
        return np.array(level)[:, None]

    assert verify(wl.from_bounds(bounds), design=UNION).passed
    assert "integration" in verify(wl.from_bounds(bounds), design=BARE).counterexamples[0].observed


def test_bare_counts_get_every_effect_and_a_caution():
    (found,) = verify(union_first, design=BARE).counterexamples
    assert "contradict the singular correlation" in repr(found)
    with pytest.warns(wl.AssumptionWarning, match="singular"):
        wl.worst_fwer(union_first, BARE, effort=0.1)
    again = wl.replay(union_first, dataclasses.replace(found, design=UNION))
    assert again.passed
    assert "cannot occur" in again["fwer"].detail


def test_a_curve_marks_drifts_that_cannot_occur():
    with pytest.warns(wl.AssumptionWarning, match="1 of the 2 points"):
        curve = wl.fwer_curve(union_first, UNION, "H3", [0, 30], effort=0.25)
    assert curve.possible.values.tolist() == [True, False]
    assert curve.fwer[1] == pytest.approx(1 - (1 - ALPHA) ** 2, abs=5e-4)
