"""Results by arm, the design's margins and scales, and the observed variances."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import wpgsd_lab as wl
from tests.helpers import figures, one_hypothesis


def sides(*values):
    return dict(
        zip(("treatment", "control"), (np.atleast_1d(v).tolist() for v in values), strict=True)
    )


def by_arm(responders, patients):
    return {"responders": sides(*responders), "patients": sides(*patients)}


def rates(treatment=0.5, control=0.3, **keys):
    return {"rates": {"treatment": treatment, "control": control}, **keys}


def nested(method="overall"):
    """Return a subgroup of 60%, planned with the same response rate as the rest."""
    return wl.Design(
        wl.Graph.holm(["sub", "all"]),
        alpha=0.025,
        method=method,
        counts={"sub": [600], "all": [1000], "sub & all": [600]},
        effects={"sub": rates(), "all": rates()},
    )


# Pooled rates of 0.1 in the subgroup and 0.4 outside it.
NESTED = {"sub": by_arm((40, 20), (300, 300)), "all": by_arm((125, 95), (500, 500))}


@pytest.mark.parametrize("case", figures("score_tests")["cases"])
def test_a_difference_of_rates_matches_gsdesign(case):
    design = one_hypothesis([sum(case["patients"])], null=case["null"])
    found = wl.analyze(design, {"H1": by_arm(case["responders"], case["patients"])}).squeeze()
    assert found.unadjusted_z.item() == pytest.approx(case["gsDesign_z"], abs=1e-11)
    assert found.nominal_p.item() == pytest.approx(special.ndtr(-case["gsDesign_z"]))
    for kind in ("unadjusted", "repeated", "stagewise"):  # one analysis needs no adjustment
        ends = [found[f"{kind}_{end}"] for end in ("lower", "upper")]
        np.testing.assert_allclose(ends, case["own_interval"], atol=1e-9)
        np.testing.assert_allclose(ends, case["gsDesign_interval"], atol=2e-5)
    assert "hazard_ratio" not in found


def pearson_z(x, n, ratio):
    """Return the score statistic as the root of Pearson's chi-square, at SciPy's maximum."""
    x, n, slopes = np.array(x), np.array(n), np.array([ratio, 1])
    best = optimize.minimize_scalar(
        lambda q: -stats.binom.logpmf(x, n, q * slopes).sum(),
        bounds=(0, min(1, 1 / ratio)),
        options={"xatol": 1e-12},
    )
    q = best.x * slopes
    square = ((x - n * q) ** 2 / (n * q * (1 - q))).sum() * (1 - 1 / n.sum())
    return np.copysign(np.sqrt(square), x[0] / n[0] - ratio * x[1] / n[1])


@pytest.mark.parametrize(("x", "n"), [((60, 20), (200, 100)), ((5, 0), (90, 30))])
def test_a_ratio_of_rates_inverts_an_independent_score_test(x, n):
    design = one_hypothesis([sum(n)], effects={"H1": rates(scale="ratio")}, null=0.8)
    result = wl.analyze(design, {"H1": by_arm(x, n)})
    found, quantile = result.squeeze(), special.ndtri(0.975)
    assert found.unadjusted_z.item() == pytest.approx(pearson_z(x, n, 0.8), abs=1e-6)
    for name in ("unadjusted_risk_ratio_lower", "risk_ratio_lower"):
        assert pearson_z(x, n, found[name].item()) == pytest.approx(quantile, abs=1e-6)
    upper = found.unadjusted_risk_ratio_upper.item()
    assert upper == np.inf if x[1] == 0 else pearson_z(x, n, upper) == pytest.approx(-quantile)
    assert "Risk ratios" in wl.format_table(result)
    assert "risk ratio at" in " ".join(str(wl.explain(design, {"H1": by_arm(x, n)})).split())


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_trial_without_responders_has_no_evidence(scale):
    design = one_hypothesis([40], effects={"H1": rates(scale=scale)})
    found = wl.analyze(design, {"H1": by_arm((0, 0), (20, 20))})
    assert found.nominal_p.item() == 0.5
    assert found.lower.item() < 0


def test_means_match_scipys_welch_test():
    rng = np.random.default_rng(1)
    arms = rng.normal(3, 2, 12), rng.normal(1, 5, 9)
    observed = {
        "means": sides(*map(np.mean, arms)),
        "sd": sides(*(np.std(arm, ddof=1) for arm in arms)),
        "patients": sides(12, 9),
    }
    found = wl.analyze(one_hypothesis([21], null=-1), {"H1": observed}).squeeze()
    shifted = stats.ttest_ind(arms[0] + 1, arms[1], equal_var=False, alternative="greater")
    assert found.nominal_p.item() == pytest.approx(shifted.pvalue)
    interval = stats.ttest_ind(*arms, equal_var=False).confidence_interval()
    np.testing.assert_allclose([found.unadjusted_lower, found.unadjusted_upper], interval)


def test_the_observed_rates_give_the_correlation():
    result = wl.analyze(nested(), NESTED)
    correlation = np.sqrt(0.6 * 0.1 * 0.9 / (0.22 * 0.78))
    assert wl.design_of(result).correlation.to_numpy()[0, 1] == pytest.approx(correlation)
    law = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    assert 1 - law.cdf(result.z_bound.values[0, :, 0]) == pytest.approx(0.025, abs=1e-6)
    np.testing.assert_allclose(wl.adjusted_p(nested(), NESTED).adjusted_p, result.adjusted_p)


def table_of(observed):
    rows = [
        {"hypothesis": name, "analysis": 1}
        | {f"{key}_{side}": v[0] for key, both in table.items() for side, v in both.items()}
        for name, table in observed.items()
    ]
    return pd.DataFrame(rows)


@pytest.mark.parametrize("reader", [wl.read_p_values, wl.read_observed])
def test_tables_carry_the_rates_to_the_analysis(reader):
    expected, long = wl.analyze(nested(), NESTED), table_of(NESTED)
    wide = long.set_index(["analysis", "hypothesis"]).unstack()
    wide.columns = [" ".join(column) for column in wide.columns]
    for table in (long, long.assign(p=expected.nominal_p.values[:, 0]), wide.reset_index()):
        found = wl.analyze(nested(), reader(table, nested()))
        np.testing.assert_allclose(found.adjusted_p, expected.adjusted_p)


def test_computed_p_values_follow_a_margin_that_is_given_after_reading():
    case = figures("score_tests")["cases"][1]
    design = one_hypothesis([300])
    read = wl.read_observed(table_of({"H1": by_arm(case["responders"], case["patients"])}), design)
    found = wl.analyze(design.replace(null=case["null"]), read)
    assert found.nominal_p.item() == pytest.approx(special.ndtr(-case["gsDesign_z"]))


def test_an_incomplete_table_is_refused_only_if_it_has_no_p_values():
    table = table_of(NESTED).drop(columns="patients_control")
    with pytest.raises(wl.InputError, match="needs the column 'control patients'"):
        wl.read_observed(table, nested())
    assert wl.read_observed(table.assign(p=0.1), nested())["sub"] == {"p": [0.1]}


@pytest.mark.parametrize("entry", [wl.analyze, wl.adjusted_p, wl.explain])
def test_planned_variances_are_warned_of_once(entry):
    with pytest.warns(wl.AssumptionWarning, match="planned variances.*observed_effects") as caught:
        entry(nested(), {"sub": [0.01], "all": [0.02]})
    assert len(caught) == 1


def test_planned_variances_pass_where_no_analysis_rests_on_them():
    p = {"sub": [0.01], "all": [0.02]}
    in_sequence = nested().replace(weights=[1, 0])
    with warnings.catch_warnings(action="error"):
        assert wl.analyze(nested("bonferroni"), p).rejected.all()
        assert wl.analyze(in_sequence, p).rejected.all()
        assert wl.reject(nested(), [list(p.values())]).all()


@pytest.mark.parametrize(
    ("design", "change", "message"),
    [
        (nested(), {"p": [0.4]}, "disagrees with the results by arm"),
        (nested(), by_arm((40, 20), (350, 350)), "700 patients, but the design's planned count"),
        (nested(), by_arm((40, 20), (400, 200)), "allocation of 1 to 1"),
        (
            nested().replace(observed_effects={"sub": {"rates": sides(0.2, 0.067)}}),
            {},
            "treatment rates at 0.1333, but observed_effects has 0.2",
        ),
    ],
)
def test_disagreements(design, change, message):
    with pytest.warns(wl.AssumptionWarning, match=message) as caught:
        wl.analyze(design, NESTED | {"sub": NESTED["sub"] | change})
    assert len(caught) == 1


RATIO = {"p": [0.01], "hazard_ratio": [0.7], "events": [200]}
ESTIMATE = {"p": [0.01], "estimate": [0.23], "standard_error": [0.1]}


@pytest.mark.parametrize(
    ("keys", "observed", "message"),
    [
        ({"effects": {"H1": rates()}}, RATIO, "hazard_ratio, but .* is a rate difference"),
        ({"effects": {"H1": {"hazard_ratio": 0.7}}}, by_arm((9, 5), (100, 100)), "a hazard ratio"),
        ({"effects": {"H1": {"hazard_ratio": 1}}, "null": 1.3}, ESTIMATE, "Give its hazard_ratio"),
        ({"effects": {"H1": rates(scale="ratio")}}, ESTIMATE, "Give its responders"),
        ({"null": 1.3}, by_arm((9, 5), (100, 100)), "null value of H1, a rate difference"),
        ({}, by_arm((101, 5), (100, 100)), "101 as its treatment responders"),
        ({}, by_arm((0.3, 0.2), (100, 100)), "whole number"),
        ({}, by_arm((0, 0), (100, 0)), "0 as its control patients"),
        ({}, by_arm((9, np.nan), (100, 100)), "both arms"),
        ({}, {"responders": sides(9, 5)}, "Give responders and patients"),
        ({}, {"responders": [14], "patients": [200]}, "by arm"),
    ],
)
def test_bad_results(keys, observed, message):
    with pytest.raises(wl.InputError, match=message):
        wl.analyze(one_hypothesis([200], **keys), {"H1": observed})


def test_the_designs_margin_is_the_one_that_is_tested_and_compared():
    design = one_hypothesis([400], null=1.3)
    seen = {"hazard_ratio": [1.0], "lower": [0.822], "upper": [1.217]}
    found = wl.confidence_bounds(design, **{key: {"H1": value} for key, value in seen.items()})
    assert found.stagewise_p.item() == pytest.approx(special.ndtr(-np.log(1.3) / 0.1), rel=0.01)
    assert wl.analyze(design, {"H1": {"p": [0.0044], **seen}}).rejected.item()
    with pytest.warns(wl.AssumptionWarning, match="the null value 1.3"):
        wl.analyze(design, {"H1": {"p": [0.5], **seen}})
