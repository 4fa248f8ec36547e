"""The protocol's table, against gsDesign's figures and the design's own bounds."""

import json

import numpy as np
import pytest
from scipy import stats

import wpgsd_lab as wl
from tests.helpers import CASES, DATA, one_hypothesis, zhao
from tests.survival_cases import SIMPLE

PEERS = json.loads((DATA / "protocol_bounds.json").read_text())


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("case", PEERS["survival"], ids=["1:1", "2:1"])
@pytest.mark.parametrize("source", ["arguments", "survival"])
@pytest.mark.filterwarnings("ignore::wpgsd_lab.AssumptionWarning")
def test_gsdesign_s_table(case, source):
    design = one_hypothesis(case["events"])
    effects = {"hazard_ratio": case["hazard_ratio"], "allocation": case["ratio"]}
    if source == "survival":
        model = {
            "enrolment": {"durations": [6, 12], "rates": np.ravel(case["enrol_rate"])},
            "allocation": {"C": 1, "E": case["ratio"]},
            "endpoints": {
                "OS": SIMPLE["endpoints"]["OS"] | {"hazard_ratio": {"E": case["hazard_ratio"]}}
            },
            "analyses": [{"date": date} for date in case["times"]],
        }
        design, effects = design.replace(survival=model), {}
    table = wl.protocol_table(design, **effects)
    close(table.events, case["events"])
    close(table.z_bound, case["efficacy_z"])
    close(table.hazard_ratio_at_bound, case["efficacy_hr"])
    close(table.crossing_null, np.cumsum(case["p_efficacy_h0"]))
    close(table.crossing_alternative, np.cumsum(case["p_efficacy_h1"]))


def test_a_margin_moves_the_hazard_ratio_at_the_bound():
    case = PEERS["non_inferiority"]
    table = wl.protocol_table(one_hypothesis(case["events"]), hazard_ratio=1, null=1.3)
    close(table.hazard_ratio_at_bound, case["efficacy_hr"])
    assert "null hazard ratio 1.3" in wl.format_table(table)


def test_beta_spending_obeyed_and_ignored():
    case = PEERS["beta_spending"]
    futility = {"spending": {"family": "hsd", "gamma": -2}, "beta": 0.1, "drift": case["drift"]}
    design = one_hypothesis([1, 2, 3], spending={"family": "hsd", "gamma": -4}, futility=futility)
    table = wl.protocol_table(design, case["drift"])
    close(table.futility_z, case["futility_z"])
    close(table.crossing_with_futility, np.cumsum(case["p_efficacy_h1"]))
    close(table.iloc[-1].crossing_alternative, case["power_futility_ignored"])
    close(table.iloc[-1].crossing_null, 0.025)
    assert "hazard_ratio_at_bound" not in table  # 3 cannot be a trial's events


def test_the_allocation_reaches_both_kinds_of_bound():
    case = PEERS["two_to_one"]
    design = one_hypothesis([160, 280, 400], futility={"hazard_ratio": [1.05, 0.9]})
    table = wl.protocol_table(design, hazard_ratio=0.7, allocation=2)
    close(table.hazard_ratio_at_bound, case["efficacy_hr"])
    close(table.futility_z[:2], case["futility_z"])
    close(table.crossing_with_futility, np.cumsum(case["p_efficacy_h1"]))
    close(wl.protocol_table(design, allocation=2).hazard_ratio_at_bound, case["efficacy_hr"])


def test_each_level_of_the_graph_is_spent_under_bonferroni():
    table = wl.protocol_table(zhao(method="bonferroni")).query("analysis == '2'")
    close(table.query("hypothesis == 'H1'").level / 0.025, [0.3, 3 / 7, 0.5, 1])
    close(table.crossing_null, table.level)


def test_a_parametric_row_has_the_strictest_bound_at_its_level():
    reference = CASES["zhao_table_overall"]["p_bound"]
    table = wl.protocol_table(zhao())
    twice = table.query("hypothesis == 'H3' and 0.014 < level < 0.015")
    close(twice.p_bound, np.minimum(reference["H1 & H3"]["H3"], reference["H2 & H3"]["H3"]))
    assert (twice.p_bound > twice.bonferroni_p_bound).all()
    assert "strictest bound" in wl.format_table(table)


def test_a_hypothesis_that_skips_an_analysis_or_never_has_alpha():
    counts = {"H1": [100, 200], "H2": [100, 200]}
    graph = wl.Graph.bonferroni(2, [1, 0])
    keys = {"alpha": 0.025, "method": "bonferroni", "spending": {"family": "ldof"}}
    table = wl.protocol_table(wl.Design(graph, counts=counts, tested_at={"H1": [2]}, **keys), 3)
    assert table[["hypothesis", "analysis"]].to_numpy().tolist() == [["H1", "2"]]
    close(table.crossing_alternative, stats.norm.sf(stats.norm.isf(0.025) - 3))
    assert "never gives any alpha to H2" in wl.format_table(table)


def test_a_stopped_hypothesis_has_no_later_rows():
    table = wl.protocol_table(zhao(stopped_after={"H1": 1}))
    assert set(table.query("analysis == '2'").hypothesis) == {"H2", "H3"}


def test_no_hazard_ratio_where_the_counts_are_not_events():
    assert "hazard_ratio_at_bound" not in wl.protocol_table(zhao(), standardized_difference=0.3)
    one = {"H1": {"E": [1], "C": [1]}}
    mixed = wl.protocol_table(zhao(counted={"subjects": one, "events": one}))
    assert mixed.hazard_ratio_at_bound.notna().equals(mixed.hypothesis == "H1")
    by_matrix = zhao().replace(correlation=zhao().correlation.to_numpy())
    assert {"events", "hazard_ratio_at_bound"}.isdisjoint(wl.protocol_table(by_matrix, 3))


def two_endpoints(**keys):
    plan = {"alpha": 0.025, "method": "bonferroni", "spending": {"family": "ldof"}}
    return wl.Design(wl.Graph.bonferroni(["ORR", "OS"], [0.4, 0.6]), **plan | keys)


def test_a_look_for_futility_alone_has_a_row():
    futility = {"spending": {"family": "ldof"}, "beta": 0.2, "at": [1], "hazard_ratio": 0.74}
    design = one_hypothesis([107, 238, 356], tested_at={"H1": [2, 3]}, futility=futility)
    table = wl.protocol_table(design, hazard_ratio=0.74)
    spent = 2 * stats.norm.sf(stats.norm.isf(0.1) / np.sqrt(107 / 356))
    z = -np.log(0.74) * np.sqrt(107 / 4) + stats.norm.ppf(spent)
    first = table.iloc[0]
    close([first.futility_z, first.effect_at_futility], [z, np.exp(-2 * z / np.sqrt(107))])
    close(table.stopping_alternative, spent)
    close(table.stopping_null, stats.norm.cdf(z))
    assert first[["z_bound", "p_bound", "hazard_ratio_at_bound"]].isna().all()
    assert first.crossing_null == first.crossing_alternative == 0
    close(table.crossing_null.iloc[-1], 0.025)


def test_the_columns_of_futility_against_east():
    # East's output, as printed in the repository PSIAIMS/CAMIS.
    futility = {"spending": {"family": "hsd", "gamma": -10}, "beta": 0.0494979, "hazard_ratio": 0.6}
    design = one_hypothesis([176, 235], alpha=0.0125, futility=futility)
    table = wl.protocol_table(design, hazard_ratio=0.6)
    east = {
        "futility_z": 0.737875,
        "futility_p": 0.230295,
        "effect_at_futility": 0.894725,
        "stopping_null": 0.769705,
        "stopping_alternative": 0.004018,
    }
    np.testing.assert_allclose(table.loc[0, list(east)].tolist(), list(east.values()), atol=1e-4)
    efficacy, details = wl.format_table(table).split("Table: Futility bounds")
    assert "stopping, null" not in efficacy
    assert "| 0.7379 | 0.2303 | 0.8947 | 0.7697 | 0.0040 |" in " ".join(details.split())
    assert "0.7697" in wl.format_table(table[["analysis", "stopping_null"]])


def test_a_rejection_prevails_where_the_bounds_overlap():
    futility = {"H1": {"spending": {"family": "ldof"}, "beta": 0.1}}
    table = wl.protocol_table(zhao(method="bonferroni", futility=futility), 3)
    last = table.query("hypothesis == 'H1' and analysis == '2'")
    assert (last.futility_z > last.z_bound + 0.1).any()
    close(last.crossing_with_futility + last.stopping_alternative, 1)


def test_a_futility_rule_with_another_allocation_is_pointed_out():
    design = one_hypothesis([160, 400], futility={"hazard_ratio": [1.05], "allocation": 2})
    with pytest.warns(wl.AssumptionWarning, match="its own null or allocation"):
        wl.protocol_table(design)
    close(wl.protocol_table(design, allocation=2).effect_at_futility[0], 1.05)


def test_each_bound_is_on_its_own_scale():
    # rpact 3.3.4 gives this power and this difference at the bound.
    effects = {"ORR": {"rates": {"treatment": 0.63, "control": 0.48}}, "OS": {"hazard_ratio": 0.69}}
    design = two_endpoints(counts={"ORR": [500], "OS": [334]}, effects=effects)
    table = wl.protocol_table(design)
    ratio = np.exp(-2 * stats.norm.isf(0.015) / np.sqrt(334))
    close(table.effect_at_bound, [0.103825, ratio])
    close(table.hazard_ratio_at_bound, [np.nan, ratio])
    close(table.crossing_alternative[0], 0.855514)
    assert table.scale.tolist() == ["rate difference", "hazard ratio"]
    text = wl.format_table(table)
    assert "hazard ratio at bound" not in text
    assert "For ORR, the counts are patients" in text
    alone = wl.protocol_table(design.replace(effects={"ORR": effects["ORR"]}))
    close(alone.crossing_alternative, [0.855514, np.nan])


def test_the_chances_for_rates_use_both_variances():
    # 0.10 against 0.02 at 3:1, where the two variances differ most.
    effects = {"H1": {"rates": {"treatment": 0.1, "control": 0.02}}}
    design = one_hypothesis([200, 400], effects=effects, futility={"z": [0.5]})
    first = wl.protocol_table(design, allocation=3).iloc[0]
    null, true = np.sqrt([0.08 * 0.92 * (1 / 150 + 1 / 50), 0.09 / 150 + 0.02 * 0.98 / 50])
    close(first.crossing_alternative, stats.norm.sf((first.z_bound * null - 0.08) / true))
    close(first.stopping_alternative, stats.norm.cdf((0.5 * null - 0.08) / true))


def test_the_design_s_margin_needs_no_keyword():
    case = PEERS["non_inferiority"]
    design = one_hypothesis(case["events"], null=1.3)
    close(wl.protocol_table(design).hazard_ratio_at_bound, case["efficacy_hr"])
    assert "hazard_ratio_at_bound" not in wl.protocol_table(design.replace(null=-0.1))
