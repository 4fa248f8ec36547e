"""A hypothesis that is rejected after its last test is shown as it now stands."""

import wpgsd_lab as wl
from tests.helpers import STUDY_DATA
from wpgsd_lab.reports.result_tables import effect_tables

DESIGN = wl.Design(
    wl.Graph.holm(["PFS", "OS"], [0.2, 0.8]),
    alpha=0.025,
    method="bonferroni",
    spending={"family": "ldof"},
    counts={"PFS": [400], "OS": [200, 400]},
    tested_at={"PFS": [1]},
)
# PFS's bound is 0.8 exp(0.1 * 2.576) = 1.04 at the level 0.005. OS then passes on its alpha.
OBSERVED = {
    "PFS": {"p": [0.01283], "hazard_ratio": [0.8], "events": [400]},
    "OS": {"p": [0.0573, 0.002], "hazard_ratio": [0.8, 0.75], "events": [200, 400]},
}


def test_the_explanation_and_the_table_have_the_latest_bound():
    text = wl.explain(DESIGN, OBSERVED).decisions["PFS"].text
    assert "At analysis 2, the simultaneous upper bound is 1.00," in text
    table, _after_a_stop = effect_tables(wl.analyze(DESIGN, OBSERVED))
    assert [row[3] for row in table.rows if row[1] == "PFS"] == ["1.04", "1.00"]


def test_the_forest_plot_has_the_latest_bound_and_decision():
    result = wl.analyze(DESIGN, OBSERVED)
    for analysis, label, bound in ((None, ", rejected at 2", "1.00"), (1, "", "1.04")):
        axes, side = wl.plot_forest(result, analysis).axes
        assert axes.get_yticklabels()[0].get_text() == f"PFS\nanalysis 1{label}"
        assert side.texts[1].get_text() == bound


def test_one_hypothesis_s_estimate_leaves_the_margin_of_another():
    design = wl.load_design(STUDY_DATA / "non_inferiority.toml").replace(
        observed_counts={"MACE": [210, 420], "Bleeding": [150, 290]}
    )
    bleeding = {"p": [None, 0.01], "hazard_ratio": [None, 0.761], "events": [None, 290]}
    # Against 1.3, p = 0.4 is a hazard ratio of 1.27, which is beyond the futility bound of 1.2.
    page = wl.report(design, {"MACE": [None, 0.4], "Bleeding": bleeding})
    assert "futility" in page[page.index("<li>") : page.index("</li>")]
