"""Adaptation where it meets the other features of a design, and of reported results."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wpgsd_lab as wl
from tests.adapted_designs import (
    ARMS,
    COUNTS,
    INTERIM,
    NESTED,
    RATES,
    THREE,
    adapt,
    case,
    plan,
    survival,
)


def test_one_count_resizes_an_endpoint_of_a_survival_model():
    design = survival()
    adapted = adapt(design, INTERIM, counts={"H2": [None, 550]})
    planned = wl.timeline(design.replace(observed_counts=None)).events.sel(hypothesis="H1").values
    doubled = planned[0] + 2 * (planned[1] - planned[0])
    np.testing.assert_allclose(adapted.own_counts, [[93, doubled], [256, 550]], rtol=1e-6)
    assert adapted.to_dict()["effects"]["H1"] == {"hazard_ratio": 0.6}
    with pytest.warns(wl.AssumptionWarning, match=r"0\.045"):
        wl.adapt(adapted, INTERIM, drop="H1")
    with pytest.raises(wl.InputError, match="by different factors"):
        adapt(design, INTERIM, counts={"H1": [93, 300], "H2": [256, 410]})


def test_enrichment_by_events_is_enrichment_by_counts():
    trial = NESTED | {"nested": [["positive", "all"]]}
    design = plan(trial=trial | {"events": {"positive": [40, 80], "all": [100, 200]}})
    typed = plan(counts={"H1": [40, 80], "H2": [100, 200], "H1 & H2": [40, 80]})
    expected = wl.boundaries(wl.adapt(typed, INTERIM, drop="H2", counts={"H1": [40, 240]}))
    for changes in ({"events": {"positive": [40, 240]}}, {"counts": {"H1": [40, 240]}}):
        found = wl.boundaries(wl.adapt(design, INTERIM, drop="H2", **changes))
        np.testing.assert_allclose(found.p_bound, expected.p_bound, rtol=1e-6)


def test_new_events_cannot_contradict_the_observed_ones():
    design = plan(trial=ARMS, observed_events={"A1": [48], "A2": [50], "C": [53]})
    with pytest.raises(wl.InputError, match="A1 had 48 events at analysis 1"):
        wl.adapt(design, INTERIM, drop="H2", events={"A1": [40, 150], "C": [53, 163]})
    adapted = wl.adapt(design, INTERIM, drop="H2", events={"A1": [48, 150], "C": [53, 155]})
    assert adapted.own_counts[0].tolist() == [101, 305]


def test_a_hypothesis_that_goes_on_needs_more_data():
    with pytest.raises(wl.InputError, match="H1 would get no more data"):
        wl.adapt(plan(counts=COUNTS), INTERIM, drop="H2", counts={"H1": [100, 100]})


def test_a_futility_threshold_on_the_hazard_ratio_stays():
    adapted = adapt(survival(futility={"hazard_ratio": 0.9}), INTERIM, counts={"H2": [256, 480]})
    z = wl.boundaries(adapted).futility_z.sel(hypothesis="H2", analysis=1)
    assert z == pytest.approx(-math.log(0.9) * math.sqrt(256 / 4))


def by_arm(treated, control, patients):
    return {
        "responders": {"treatment": treated, "control": control},
        "patients": {"treatment": patients, "control": patients},
    }


@pytest.mark.parametrize("tested_at", [None, {"H1": [2], "H2": [2]}])
@pytest.mark.parametrize("interim_by_arm", [True, False])
@pytest.mark.filterwarnings("ignore:The design was adapted, so", "ignore:.*planned variances")
def test_results_by_arm_before_and_after(tested_at, interim_by_arm):
    design = plan(trial=ARMS, effects={"H1": RATES, "H2": RATES}, tested_at=tested_at)
    first = {"H1": by_arm([22], [15], [50]), "H2": by_arm([17], [15], [50])}
    if not interim_by_arm:
        seen = wl.analyze(design.replace(tested_at=None), first).nominal_p.values
        first = dict(zip(first, seen.tolist(), strict=True))
    adapted = wl.adapt(design, first, drop="H2", counts={"H1": [100, 300]})
    whole = {"H1": by_arm([22, 75], [15, 45], [50, 150]), "H2": by_arm([17], [15], [50])}
    assert wl.analyze(adapted, whole).rejected.values[:, -1].tolist() == [True, False]


def test_results_beside_pooled_p_values_raise_no_alarm():
    adapted, p, counts = case("more events by date")
    results = {}
    for name, events in counts.items():
        ratio = np.exp(-2 * stats.norm.isf(p[name]) / np.sqrt(events)).round(3).tolist()
        results[name] = {"p": p[name], "hazard_ratio": ratio, "events": events}
    with pytest.warns(wl.AssumptionWarning) as caught:
        wl.analyze(adapted.replace(observed_counts=counts), results)
    assert ["usual confidence bounds" in str(each.message) for each in caught] == [True]


def test_an_interim_that_overruns_after_an_adaptation_does_not_spend_everything():
    adapted = wl.adapt(plan(counts=THREE), INTERIM, drop="H2")
    late = adapted.replace(observed_counts={"H1": [100, 320], "H2": [100], "H1 & H2": [50]})
    assert not late.state.cautions


def test_a_frame_and_a_table_after_a_new_allocation():
    adapted = case("allocation")[0]
    frame = pd.DataFrame({"H1": [0.08, 0.01], "H2": [0.3, 0.2]})
    assert wl.adapt(plan(trial=ARMS), frame[:1]) == wl.adapt(plan(trial=ARMS), INTERIM)
    table = frame.assign(analysis=[1, 2])
    for pooled in (frame, wl.read_p_values(table, adapted)):
        with pytest.raises(wl.InputError, match="allocation of H1 changed"):
            wl.analyze(adapted, pooled)
    table["H1 stage z"] = [None, 2.0]
    z = np.sqrt([0.4, 0.6]) @ [stats.norm.isf(0.08), 2.0]  # information of 25, and then 37.5
    with pytest.warns(wl.AssumptionWarning, match="'H1' is not used. Stage-wise"):
        result = wl.analyze(adapted, wl.read_observed(table, adapted))
    assert result.nominal_p.values[:, 1] == pytest.approx([stats.norm.sf(z), 0.2])
    with pytest.raises(wl.InputError, match=r"adapted on the p-value 0\.08"):
        wl.read_p_values(table.assign(H1=[0.07, 0.01]), adapted)


def test_stage_wise_results_at_a_second_interim_without_a_test():
    design = plan(counts=THREE, tested_at={"H1": [1, 3]})
    first = wl.adapt(design, INTERIM, drop="H2")
    second = wl.adapt(first, {"H1": {"stage_z": [None, 1.0]}, "H2": [0.3]})
    assert second.adapted_from.z[0] == pytest.approx((stats.norm.isf(0.08) + 1) / math.sqrt(2))
