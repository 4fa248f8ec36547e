"""Stated levels before a function, and spending times that follow a date or another hypothesis."""

import json
import pickle

import numpy as np
import pytest
import sympy
from scipy import integrate, optimize, stats

import wpgsd_lab as wl

THEN_HSD = {"family": "nominal", "levels": [0.001], "inner": {"family": "hsd", "gamma": -1}}
COUNTS = {"sub": [180, 240, 295], "all": [500, 680, 800]}
SURVIVAL = {
    "enrolment": {"durations": [12], "rates": [50]},
    "allocation": {"C": 1, "E": 1},
    "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": 0.7}}},
    "analyses": [{"date": 12}, {"date": 24}, {"date": 36}],
}


def hsd(t, level):
    return level * np.expm1(np.minimum(t, 1)) / np.expm1(1)


def recursion(counts, spent):
    """Return the p bounds that spend these cumulative alphas, by Simpson's rule on the score."""
    grid, density, before, bounds = None, None, 0.0, []
    for n, step, alpha in zip(counts, np.diff(counts, prepend=0) ** 0.5, spent, strict=True):

        def mixed(kernel, x, grid=grid, density=density, step=step):
            if grid is None:
                return kernel(x, 0, step)
            return integrate.simpson(kernel(np.asarray(x)[..., None], grid, step) * density, x=grid)

        def excess(z, n=n, new=alpha - before, mixed=mixed):
            return mixed(stats.norm.sf, z * n**0.5) - new

        z = optimize.brentq(excess, 0, 9) if alpha > before else np.inf
        bounds.append(stats.norm.sf(z))
        grid = np.linspace(-7, min(z, 8), 801) * n**0.5
        density, before = mixed(stats.norm.pdf, grid), alpha
    return pytest.approx(bounds, rel=2e-5)


def pair(**keys):
    plain = {
        "hypotheses": ["sub", "all"],
        "alpha": 0.025,
        "method": "bonferroni",
        "weights": [0.5, 0.5],
        "edges": {"sub": {"all": 1}},
        "spending": THEN_HSD["inner"],
        "counts": COUNTS,
    }
    return wl.Design.from_dict(plain | keys)


def by_date(**keys):
    trial = {"comparisons": {"all": {"treatment": "E", "control": "C"}}}
    plain = {"hypotheses": ["all"], "weights": [1], "edges": None, "counts": None}
    return pair(**plain, trial=trial, survival=SURVIVAL, spending_time="calendar", **keys)


def bounds(design, intersection="all"):
    return wl.boundaries(design).p_bound.sel(intersection=intersection, hypothesis="all").values


def test_the_published_table_of_a_level_and_then_a_function():
    """The values are from the example report of the R package appendMCP."""
    design = pair(
        weights=[0.4, 0.6],
        tested_at={"sub": [1]},
        counts={"sub": [500], "all": [187, 234, 284, 334]},
        spending=THEN_HSD,
    )
    assert bounds(design, "sub & all") == pytest.approx([1e-3, 0.00876, 0.00717, 0.00848], abs=1e-5)
    assert bounds(design) == pytest.approx([0.001, 0.01472, 0.01251, 0.01493], abs=1e-5)
    # The only test of "sub" is its last, which spends all of its level.
    assert wl.boundaries(design).p_bound.sel(intersection="sub", hypothesis="sub")[0] == 0.01


@pytest.mark.parametrize("level", [0.0005, 0.0011, 0.002, 0.025])
def test_a_low_level_is_used_up_by_the_stated_one(level):
    design = pair(weights=[1 - level * 40, level * 40], spending=THEN_HSD)
    spent = np.maximum(min(level, 0.001), hsd(np.array([0, 0.85, 1]), level))
    assert bounds(design, "sub & all") == recursion(COUNTS["all"], spent)


@pytest.mark.parametrize("method", ["overall", "separate"])
def test_a_parametric_test_spends_the_stated_level_and_then_the_function(method):
    design = pair(method=method, spending=THEN_HSD, counts=COUNTS | {"sub & all": COUNTS["sub"]})
    expected = [0.001, hsd(240 / 295, 0.025), 0.025]
    if method == "separate":
        expected[:2] = 0.002, hsd(240 / 295, 0.0125) + hsd(0.85, 0.0125)
    assert wl.boundaries(design).alpha_spent.values[0] == pytest.approx(expected, rel=1e-6)


def test_p_values_after_a_stated_level_are_the_levels_that_reach_the_bounds():
    design = pair(spending=THEN_HSD)
    p = bounds(design.replace(alpha=0.008))
    result = wl.analyze(design, {"sub": [0.5] * 3, "all": [0.002, *p[1:]]})
    assert result.repeated_p.sel(intersection="all").values == pytest.approx([1, 8e-3, 8e-3], 1e-5)


def test_the_function_serves_an_unplanned_analysis_after_the_stated_levels_only():
    observed = {"sub": [170, 200, 250, 290], "all": [480, 560, 700, 790]}
    design = pair(spending=THEN_HSD, observed_counts=observed, unplanned=[2])
    spent = [0.001, *hsd(np.array([0.7, 0.875, 1]), 0.025)]
    assert bounds(design) == recursion(observed["all"], spent)
    with pytest.raises(wl.InputError, match="gives an unplanned one before that no level"):
        design.replace(unplanned=[1])


def test_a_void_analysis_skips_its_stated_level():
    observed = {"sub": [180, 240, 295], "all": [700, 700, 800]}
    design = pair(spending=THEN_HSD | {"levels": [0.001, 0.002]}, observed_counts=observed)
    assert bounds(design)[1] == 0
    assert bounds(design)[[0, 2]] == recursion([700, 800], [0.001, 0.025])


def test_stated_levels_and_their_function_are_saved_printed_and_substituted():
    design = pair(spending=THEN_HSD)
    assert wl.Design.from_dict(json.loads(design.to_json())) == design
    assert pickle.loads(pickle.dumps(design)) == design
    assert all(word in str(design) for word in ("0.001", "hsd", "-1"))
    inner = {"family": "hsd", "gamma": sympy.Symbol("g")}
    assert pair(spending=THEN_HSD | {"inner": inner}).subs({"g": -1}) == design


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"levels": []}, "levels in spending is empty"),
        ({"levels": [0.001] * 3}, "inner has nothing to spend"),
        ({"levels": [0.03]}, "overspends"),
        ({"inner": {"family": "pocock"}}, "must be a named family of t"),
    ],
)
def test_bad_stated_levels(change, message):
    with pytest.raises(wl.InputError, match=message):
        pair(spending=THEN_HSD | change)


@pytest.mark.parametrize(
    ("keys", "times"),
    [
        ({"observed_counts": {"sub": [185, 245, 290], "all": [529, 700, 830]}}, [185, 245]),
        (
            {
                "observed_counts": {"sub": [170, 200, 250, 290], "all": [480, 560, 700, 790]},
                "unplanned": [2],
            },
            [170, 200, 250],
        ),
        (  # a stopped hypothesis adds its planned increment
            {
                "observed_counts": {"sub": [170], "all": [480, 700, 790]},
                "stopped_after": {"sub": 1},
            },
            [170, 230],
        ),
        (
            {
                "observed_counts": {"sub": [185, 230, 290], "all": [529, 700, 830]},
                "spending_time": {"all": "sub", "sub": "minimum"},
            },
            [180, 230],
        ),
    ],
)
def test_spending_follows_the_other_hypothesis(keys, times):
    design = pair(**{"spending_time": {"all": "sub"}, **keys})
    spent = hsd(np.array([*times, 295]) / 295, 0.025)
    assert bounds(design) == recursion(keys["observed_counts"]["all"], spent)


def test_an_overrun_of_the_other_hypothesis_ends_the_spending_with_a_warning():
    observed = {"sub": [185, 300, 320], "all": [529, 700, 800]}
    with pytest.warns(wl.AssumptionWarning) as caught:
        found = bounds(pair(spending_time={"all": "sub"}, observed_counts=observed))
    assert any("of all, which follows sub, has reached 1" in str(w.message) for w in caught)
    assert found == recursion(observed["all"], [hsd(185 / 295, 0.025), 0.025, 0.025])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"spending_time": {"all": "sub", "sub": "all"}}, "itself follows another"),
        ({"tested_at": {"sub": [1, 2]}}, "would spend all its alpha by analysis 2"),
        (
            {
                "tested_at": {"sub": [2], "all": [1, 2]},
                "counts": None,
                "correlation": np.kron([[1, 0.7], [0.7, 1]], np.eye(2)),
            },
            "skips analysis 1",
        ),
        ({"spending_time": "calendar"}, "only survival gives"),
        ({"observed_dates": [12]}, "used only with"),
    ],
)
def test_times_that_cannot_be_followed(keys, message):
    with pytest.raises(wl.InputError, match=message):
        pair(**{"spending_time": {"all": "sub"}, **keys})


@pytest.mark.parametrize(
    ("counts", "dates", "unplanned"),
    [
        ([140, 330, 450], [13, 22, 40], None),
        ([140, 330, 400], [26, 29, 31], None),  # an interim after the next one's planned date
        ([140, 250, 330, 450], [13, 18, 25, 35], [2]),
    ],
)
def test_spending_by_the_observed_dates(counts, dates, unplanned):
    design = by_date(observed_counts={"all": counts}, observed_dates=dates, unplanned=unplanned)
    assert bounds(design) == recursion(counts, hsd(np.array([*dates[:-1], 36]) / 36, 0.025))


def test_dates_that_are_planned_missing_late_or_falling():
    planned = by_date()
    assert bounds(planned) == recursion(planned.information[0], hsd(np.arange(1, 4) / 3, 0.025))
    with pytest.warns(wl.AssumptionWarning, match="analysis 1 has no observed date"):
        by_date(observed_counts={"all": [140]})
    with pytest.warns(wl.AssumptionWarning, match="goes by date, has reached 1"):
        by_date(observed_counts={"all": [140, 330]}, observed_dates=[13, 37])
    with pytest.raises(wl.InputError, match="falls at analysis 2"):
        by_date(observed_counts={"all": [140, 330]}, observed_dates=[13, 12])
    with pytest.raises(wl.InputError, match="An unplanned analysis needs one"):
        by_date(observed_counts={"all": [140, 250]}, observed_dates=[13], unplanned=[2])


def test_conditional_power_is_the_same_by_date_as_at_those_times():
    design = by_date(observed_counts={"all": [140]}, observed_dates=[9])
    stated = design.replace(spending_time=[0.25, "2/3", 1], observed_dates=None)
    one, other = (wl.conditional_power(d, {"all": [0.1]}, drift=3) for d in (design, stated))
    assert np.array_equal(one.power, other.power)
