"""The correlation of rates and means, against closed forms that a simulation confirms to 0.002.

With v the variance of one patient, a shared control gives
(v0 / n0) / sqrt((vi / ni + v0 / n0) (vj / nj + v0 / n0)), and a subgroup S within F gives
sqrt(nS vS / (nF vF)).
"""

import math

import pytest
import sympy
from scipy import stats

import wpgsd_lab as wl

PLAIN = {
    "alpha": 0.025,
    "method": "overall",
    "hypotheses": ["H1", "H2"],
    "weights": [0.5, 0.5],
    "edges": {},
}
NESTED = {"H1": [720], "H2": [1200], "H1 & H2": [720]}


def rates(control, **keys):
    return {"rates": {"treatment": control + 0.05, "control": control}, **keys}


def two_arms(sizes, **keys):
    allocation = dict(zip(["C", "E1", "E2"], sizes, strict=True))
    trial = {
        "comparisons": {f"H{n}": {"treatment": f"E{n}", "control": "C"} for n in (1, 2)},
        "allocation": allocation,
        "events": {arm: [n] for arm, n in allocation.items()},
    }
    return wl.Design(**PLAIN, trial=trial, **keys)


def subgroup(inside, outside, **keys):
    effects = {"H1": rates(inside), "H2": rates(0.6 * inside + 0.4 * outside, **keys)}
    return wl.Design(**PLAIN, counts=NESTED, effects=effects)


def correlation(design):
    return design.correlation.to_numpy()[0, 1]


def means(*deviations):
    sides = [{"treatment": sd, "control": 1} for sd in deviations]
    return {f"H{n}": {"difference": 1, "sd": sd} for n, sd in enumerate(sides, 1)}


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (
            lambda: two_arms([300, 150, 450], effects={"H1": rates(0.2), "H2": rates(0.2)}),
            0.4472135955,
        ),
        (
            lambda: two_arms([400] * 3, effects={"H1": rates(0.9), "H2": rates(0.9)}, null=-0.1),
            0.36,
        ),
        (lambda: subgroup(0.1, 0.4), 0.5609681940),
        (lambda: subgroup(0.4, 0.1), 0.8451542547),
        (lambda: two_arms([100] * 3, effects=means(2, 1.5)), 0.2480694692),
        (lambda: subgroup(0.1, 0.4, stratified=True), math.sqrt(0.054 / (0.054 + 0.096))),
    ],
)
def test_the_correlation_allows_for_the_variances(build, expected):
    design = build()
    assert correlation(design) == pytest.approx(expected, abs=1e-9)
    assert wl.Design.from_dict(design.to_dict()) == design


def test_the_level_is_kept_where_counts_would_exceed_it():
    true = stats.multivariate_normal(cov=[[1, 0.5609681940], [0.5609681940, 1]])

    def level(design):
        bounds = wl.boundaries(design).z_bound.sel(intersection="H1 & H2", analysis=1)
        return 1 - true.cdf(bounds.values)

    assert level(subgroup(0.1, 0.4).replace(effects=None)) == pytest.approx(0.02784172, abs=1e-7)
    assert level(subgroup(0.1, 0.4)) == pytest.approx(0.025, abs=1e-7)


def test_observed_rates_replace_the_planned_ones():
    seen = {"H1": (0.5, 0.3), "H2": (0.38, 0.18)}  # pooled, 0.4 and 0.28
    observed = {h: {"rates": {"treatment": [a], "control": [b]}} for h, (a, b) in seen.items()}
    design = subgroup(0.1, 0.4).replace(observed_effects=observed)
    assert correlation(design) == pytest.approx(0.8451542547, abs=1e-9)


def test_a_later_variance_moves_no_earlier_bound():
    counts = {label: [n // 2, n] for label, (n,) in NESTED.items()}
    plan = subgroup(0.1, 0.4).replace(counts=counts, spending={"family": "ldpocock"})

    def first_bounds(held):
        seen = {"H1": [0.15, 0.3][:held], "H2": [0.25, 0.32][:held]}
        observed = {h: {"rates": {"treatment": row, "control": row}} for h, row in seen.items()}
        return wl.boundaries(plan.replace(observed_effects=observed)).p_bound.sel(analysis=1)

    assert first_bounds(2).values == pytest.approx(first_bounds(1).values, rel=1e-9, nan_ok=True)


def test_bare_counts_that_could_be_either_overlap_take_the_lower_correlation():
    counts = {"H1": [200], "H2": [200], "H1 & H2": [100]}
    with pytest.warns(wl.AssumptionWarning, match="lower correlation"):
        design = wl.Design(**PLAIN, counts=counts, effects=means(2, 1.5))
    assert correlation(design) == pytest.approx(0.2480694692, abs=1e-9)


def test_a_deviation_may_be_a_symbol():
    design = two_arms([100] * 3, effects=means("s", 1.5), symbols=["s"])
    assert correlation(design.subs({sympy.Symbol("s"): 2})) == pytest.approx(0.2480694692, abs=1e-9)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"effects": {"H1": rates(1.2)}}, r"effects\.H1\.rates"),
        ({"effects": {"H1": rates(0.4)}, "null": {"H1": 0.1}}, "null of H1.*wrong side"),
        ({"effects": {"H1": {"hazard_ratio": 1}}, "null": {"H1": 0.77}}, "wrong side"),
        ({"effects": {"H1": rates(0.05)}, "null": {"H1": -0.1}}, "between 0 and 1"),
        ({"effects": {"H1": {"drift": 3}}, "null": {"H1": -0.1}}, "drift"),
        ({"effects": {"H1": {"difference": 3}}}, "without sd"),
        ({"effects": {"H1": {"difference": 3, "sd": 0}}}, r"effects\.H1\.sd"),
        ({"effects": {"H1": rates(0.5), "H2": rates(0.1)}}, "No trial could have"),
        (
            {"effects": {"H1": {"difference": 1, "sd": 5}, "H2": {"difference": 1, "sd": 1}}},
            "variances of H1, H2 are impossible",
        ),
        (
            {"observed_effects": {"H1": {"rates": {"treatment": [63], "control": [48]}}}},
            "fractions",
        ),
    ],
)
def test_bad_effects_are_refused_with_the_key_and_the_cause(keys, message):
    with pytest.raises(wl.InputError, match=message):
        wl.Design(**PLAIN, counts=NESTED, **keys)


def test_the_same_controls_cannot_have_two_rates():
    with pytest.raises(wl.InputError, match="same control patients"):
        two_arms([100] * 3, effects={"H1": rates(0.2), "H2": rates(0.3)})
