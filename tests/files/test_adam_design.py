"""Design files that name ADaM data, alone or beside typed counts."""

import json
import math

import pandas as pd
import pytest

import wpgsd_lab as wl

SIZES = {"E1": 100, "E2": 100, "C": 100}
# Events by endpoint and arm. The final cut has no PFS.
INTERIM = {"PFS": {"E1": 50, "E2": 55, "C": 70}, "OS": {"E1": 20, "E2": 25, "C": 30}}
FINAL = {"OS": {"E1": 45, "E2": 50, "C": 60}}
SELECTIONS = {
    name: {"PARAMCD": name.rstrip("12"), "treatment": "E2" if "2" in name else "E1", "control": "C"}
    for name in ("PFS", "OS", "OS1", "OS2")
}
DOSES = ["OS1", "OS2"]
DOSE_PLAN = {"OS1": [60, 120], "OS2": [60, 120], "OS1 & OS2": [30, 60]}


@pytest.fixture
def load(tmp_path):
    def load(names, cuts, sizes=SIZES, adam=None, **keys):
        subjects = [(f"{arm}-{n}", arm, n) for arm, size in sizes.items() for n in range(size)]
        adsl = pd.DataFrame(subjects, columns=["USUBJID", "TRT01P", "N"])
        for k, cut in enumerate(cuts):
            rows = [
                (subject, code, int(n >= events[arm]))
                for code, events in cut.items()
                for subject, arm, n in subjects
                if arm in events
            ]
            adtte = pd.DataFrame(rows, columns=["USUBJID", "PARAMCD", "CNSR"])
            adtte.to_csv(tmp_path / f"adtte{k}.csv", index=False)
        adsl.to_csv(tmp_path / "adsl.csv", index=False)
        design = {
            "alpha": 0.025,
            "method": "overall",
            "spending": {"family": "ldof"},
            "hypotheses": names,
            "weights": [f"1/{len(names)}"] * len(names),
            "edges": {a: {b: f"1/{len(names) - 1}" for b in names if b != a} for a in names},
            "adam": {
                "adsl": ["adsl.csv"] * len(cuts),
                "adtte": [f"adtte{k}.csv" for k in range(len(cuts))],
                "hypotheses": {name: SELECTIONS[name] for name in names if name in SELECTIONS},
                **(adam or {}),
            },
        }
        (tmp_path / "d.json").write_text(json.dumps(design | keys))
        return wl.load_design(tmp_path / "d.json")

    return load


def described(names, events, **more):
    arms = {name: {"treatment": f"E{name[-1]}", "control": "C"} for name in names}
    return {"comparisons": arms, "events": events, **more}


def test_pfs_tested_at_the_interim_only(load):
    design = load(["PFS", "OS"], [INTERIM, FINAL], tested_at={"PFS": [1]})
    assert design.to_dict()["counts"] == {"PFS": [120, 120], "OS": [50, 105]}
    assert design.blocks == (("PFS",), ("OS",))
    result = wl.analyze(design, {"PFS": [0.001, None], "OS": [0.2, 0.02]})
    assert result.rejected.values.tolist() == [[True, True], [False, True]]
    with pytest.raises(wl.InputError, match=r"'PFS' in PFS, at analysis 2.*tested_at"):
        load(["PFS", "OS"], [INTERIM, FINAL])


def test_at_the_interim_only_what_goes_on_needs_a_plan(load):
    design = load(["PFS", "OS"], [INTERIM], tested_at={"PFS": [1]}, counts={"OS": [60, 125]})
    assert design.to_dict()["observed_counts"] == {"PFS": [120], "OS": [50]}
    assert design.spending_time.tolist() == [[1, 1], [0.4, 1]]
    with pytest.raises(wl.InputError, match=r"OS has an analysis still to come.*planned count"):
        load(["PFS", "OS"], [INTERIM], tested_at={"PFS": [1]}, analyses=["IA", "FA"])


def test_os_is_not_yet_tested_or_derived(load):
    keys = {"tested_at": {"PFS": [1], "OS": [2]}, "counts": {"PFS": [125], "OS": [60, 110]}}
    early = {"PFS": INTERIM["PFS"]}
    interim, final = (
        load(["PFS", "OS"], [early], **keys),
        load(["PFS", "OS"], [early, FINAL], **keys),
    )
    assert interim.to_dict()["observed_counts"] == {"PFS": [120], "OS": [0]}
    assert final.to_dict()["observed_counts"] == {"PFS": [120], "OS": [0, 105]}
    assert final.to_dict()["counted"]["subjects"]["OS"] == {"E1": [0, 100], "C": [0, 100]}
    assert wl.analyze(final, {"PFS": [0.5, None], "OS": [None, 0.012]}).rejected[1, 1]


@pytest.mark.parametrize("method", ["overall", "bonferroni"])
@pytest.mark.parametrize("plan", [{}, DOSE_PLAN])
def test_os_from_adam_beside_a_typed_response(load, method, plan):
    keys = {"counts": plan | {"ORR": [200]}, "tested_at": {"ORR": [1]}, "method": method}
    design = load(["OS1", "ORR", "OS2"], [INTERIM, FINAL], **keys)
    assert design.blocks == (("OS1", "OS2"), ("ORR",))
    assert design.correlation[("OS1", 2), ("OS2", 2)] ** 2 * 105 * 110 == 60**2
    assert design.spending_time[0, 0] == pytest.approx(50 / 120 if plan else 50 / 105)


def test_typed_observed_counts_join_those_of_adam(load):
    responses = {"ORR1": [100, 200], "ORR2": [100, 200], "ORR1 & ORR2": [50, 100]}
    seen = {"ORR1": [90], "ORR2": [96], "ORR1 & ORR2": [47]}
    names, counts = ["ORR1", "OS", "ORR2"], responses | {"OS": [60, 125]}
    design = load(names, [INTERIM], counts=counts, observed_counts=seen)
    assert design.to_dict()["observed_counts"] == seen | {"OS": [50]}
    assert design.blocks == (("ORR1", "ORR2"), ("OS",))
    with pytest.warns(wl.AssumptionWarning, match="planned counts of ORR1.* taken as observed"):
        assert load(names, [INTERIM], counts=counts).spending_time[:, 0].tolist() == [0.5, 0.4, 0.5]
    with pytest.raises(wl.InputError, match="'OS' is counted by adam and given"):
        load(names, [INTERIM], counts=counts, observed_counts=seen | {"OS": [51]})
    with pytest.raises(wl.InputError, match="ORR1 is in neither adam"):
        load(names, [INTERIM, FINAL])


def test_a_missing_typed_pair_is_never_silent(load):
    names, counts = ["OS", "ORR", "QoL"], {"ORR": [100, 200], "QoL": [90, 180]}
    with pytest.warns(wl.AssumptionWarning, match="no entry for 'ORR & QoL'"):
        assert len(load(names, [INTERIM, FINAL], counts=counts).blocks) == 3
    assert (
        len(load(names, [INTERIM, FINAL], counts=counts, blocks=[[n] for n in names]).blocks) == 3
    )


def test_a_response_described_by_trial_beside_adam(load):
    trial = described(["ORR1", "ORR2"], {"E1": [50], "E2": [60], "C": [70]})
    keys = {"trial": trial, "tested_at": {"ORR1": [1], "ORR2": [1]}}
    seen = {"E1": [51], "E2": [62], "C": [73]}
    design = load(["ORR1", "ORR2", "OS"], [INTERIM, FINAL], observed_events=seen, **keys)
    observed = {"ORR1": [124], "ORR2": [135], "ORR1 & ORR2": [73], "OS": [50, 105]}
    assert design.to_dict()["observed_counts"] == observed
    assert design.blocks == (("ORR1", "ORR2"), ("OS",))


def test_a_dropped_arm_needs_no_later_rows(load):
    final = {"OS": {"E1": 45, "C": 60}}
    design = load(DOSES, [INTERIM, final], counts=DOSE_PLAN, stopped_after={"OS2": 1})
    assert design.correlation[("OS2", 1), ("OS2", 2)] ** 2 * (55 + 60) == 55
    assert wl.analyze(design, {"OS1": [0.2, 0.001], "OS2": [0.9, None]}).rejected[0, 1]
    with pytest.raises(wl.InputError, match=r"OS2 was stopped.*planned count"):
        load(DOSES, [INTERIM, final], stopped_after={"OS2": 1})


def test_an_unplanned_analysis_moves_the_schedule(load):
    extra = {"OS": {"E1": 30, "E2": 35, "C": 40}}
    keys = {"tested_at": {"PFS": [1]}, "counts": {"OS": [60, 125]}, "unplanned": [2]}
    design = load(["PFS", "OS"], [INTERIM, extra, FINAL], **keys)
    assert design.tested.tolist() == [[True, False, False], [True, True, True]]
    assert design.spending_time[1].tolist() == pytest.approx([0.4, 0.56, 1])


UNEQUAL = {"E1": 300, "E2": 300, "C": 600}
HALF = {"OS": {"E1": 150, "E2": 150, "C": 300}}
RATIO = {"E1": 1, "E2": 1, "C": 2}
ONE_LOOK = {"E1": [140], "E2": [140], "C": [310]}
RENAMED = {
    "comparisons": {name: {"treatment": name.lower(), "control": "soc"} for name in DOSES},
    "allocation": {"os1": 1, "os2": 1, "soc": 2},
    "events": {"os1": [140], "os2": [140], "soc": [310]},
}


@pytest.mark.parametrize(
    "keys",
    [
        {"adam": {"allocation": RATIO}},
        {"trial": described(DOSES, ONE_LOOK, allocation=RATIO)},
        {"trial": {"allocation": RATIO}},
        {"trial": RENAMED},
    ],
)
def test_a_stated_allocation(load, keys):
    design = load(DOSES, [HALF], UNEQUAL, **keys)
    assert design.correlation[("OS1", 1), ("OS2", 1)] * 3 == 1
    adjusted = wl.analyze(design, {"OS1": [0.014], "OS2": [0.3]}).adjusted_p
    assert adjusted[0, 0] == pytest.approx(0.02691, abs=5e-6)
    with pytest.warns(wl.AssumptionWarning, match="contradict the allocation"):
        load(DOSES, [HALF], dict.fromkeys(UNEQUAL, 300), **keys)


def test_two_allocations_must_agree(load):
    trial = described(DOSES, ONE_LOOK, allocation=RATIO)
    assert load(DOSES, [HALF], UNEQUAL, {"allocation": UNEQUAL}, trial=trial).trial
    with pytest.raises(wl.InputError, match=r"adam\.allocation and trial\.allocation differ"):
        load(DOSES, [HALF], UNEQUAL, {"allocation": RATIO | {"E1": 1.01}}, trial=trial)


@pytest.mark.parametrize("plan", [{}, {"counts": {"OS1": [300], "OS2": [300], "OS1 & OS2": [200]}}])
def test_a_shared_count_may_exceed_an_own_count(load, plan):
    sizes, events = {"E1": 400, "E2": 400, "C": 100}, {"OS": {"E1": 60, "E2": 300, "C": 50}}
    design = load(DOSES, [events], sizes, {"allocation": sizes}, **plan)
    assert float(design.correlation[("OS1", 1), ("OS2", 1)]) == pytest.approx(0.8)
    assert 0.8 * math.sqrt(110 * 350) > 110


def test_a_plan_that_ignores_the_allocation(load):
    plan = {"OS1": [450, 720], "OS2": [450, 720], "OS1 & OS2": [300, 480]}
    with pytest.warns(wl.AssumptionWarning, match=r"correlation 0\.67, and the data .* 0\.33"):
        load(DOSES, [HALF], UNEQUAL, {"allocation": RATIO}, counts=plan)


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_what_was_counted_is_saved_with_the_design(load, tmp_path, suffix):
    with pytest.warns(wl.AssumptionWarning, match="These sizes are used") as caught:
        design = load(DOSES, [{"OS": {"E1": 101, "E2": 150, "C": 300}}], UNEQUAL)
    wl.save_design(design, tmp_path / f"saved.{suffix}")
    saved = wl.load_design(tmp_path / f"saved.{suffix}")
    assert saved == design
    counted = saved.to_dict()["counted"]
    assert counted["subjects"] == {
        "OS1": {"E1": [300], "C": [600]},
        "OS2": {"E2": [300], "C": [600]},
    }
    assert counted["events"] == {"OS1": {"E1": [101], "C": [300]}, "OS2": {"E2": [150], "C": [300]}}
    assert counted["allocation"] == UNEQUAL
    assert counted["cautions"] == [str(warning.message) for warning in caught]


def test_a_typed_endpoint_in_unequal_arms_is_never_taken_as_equal(load):
    names, responses = ["OS1", "OS2", "ORR1", "ORR2"], {"E1": [300], "E2": [300], "C": [600]}
    plain = {"ORR1": [900], "ORR2": [900], "ORR1 & ORR2": [600]}
    trial = described(names[2:], responses, allocation=RATIO)
    design = load(names, [HALF], UNEQUAL, trial=trial, observed_events=responses)
    assert design.correlation[("ORR1", 1), ("ORR2", 1)] * 3 == 1
    design = load(names, [HALF], UNEQUAL, trial=trial, observed_counts=plain)
    assert design.correlation[("ORR1", 1), ("ORR2", 1)] * 3 == 1
    with pytest.warns(wl.AssumptionWarning, match="ORR1 & ORR2 is used as typed"):
        load(names, [HALF], UNEQUAL, {"allocation": RATIO}, counts=plain)


def test_a_survival_model_is_the_plan(load):
    survival = {
        "enrolment": {"durations": [12], "rates": [100]},
        "allocation": RATIO,
        "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E1": 0.8, "E2": 0.8}}},
        "analyses": [{"date": 20}, {"date": 40}],
    }
    trial = {"comparisons": {name: {"treatment": f"E{name[-1]}"} for name in DOSES}}
    design = load(DOSES, [HALF], UNEQUAL, survival=survival, trial=trial)
    assert design.survival
    assert design.to_dict()["observed_counts"] == {"OS1": [450], "OS2": [450], "OS1 & OS2": [150]}


def test_blocks_keep_two_assessments_of_one_endpoint_apart(load, tmp_path):
    load(["PFS"], [INTERIM])
    adtte = pd.read_csv(tmp_path / "adtte0.csv")
    pd.concat([adtte.assign(BY="A"), adtte.assign(BY="B")]).to_csv(tmp_path / "both.csv")
    adam = {"adtte": ["both.csv"], "hypotheses": {h: SELECTIONS["PFS"] | {"BY": h} for h in "AB"}}
    with pytest.warns(wl.AssumptionWarning, match="different ADTTE rows"):
        load(["A", "B"], [INTERIM], adam=adam)
    assert len(load(["A", "B"], [INTERIM], adam=adam, blocks=[["A"], ["B"]]).blocks) == 2


def covariances(design):
    return [float(n) for _, row in sorted(design.state.covariance.items()) for n in row]


def by_events(design, **keys):
    """Return the same plan, told what happened by `observed_events` and not by the data."""
    plan = {k: v for k, v in design.to_dict().items() if k not in ("counted", "observed_counts")}
    return wl.Design.from_dict(plan | keys)


MODEL = {
    "enrolment": {"durations": [12], "rates": [100]},
    "allocation": RATIO,
    "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E1": 0.8, "E2": 0.8}}},
    "analyses": [{"date": 20}, {"date": 40}],
}
FOUR = [*DOSES, "ORR1", "ORR2"]
BY_ENDPOINT = {
    name: {"endpoint": name[:-1], "treatment": f"E{name[-1]}", "control": "C"} for name in FOUR
}
OS_PLAN = {"E1": [140, 250], "E2": [140, 250], "C": [310, 520]}
OS_SEEN = {"E1": [150], "E2": [150], "C": [300]}


@pytest.mark.parametrize("source", ["survival", "trial"])
@pytest.mark.parametrize("describes_response", [False, True])
def test_a_typed_response_beside_a_plan_for_the_other_hypotheses(load, source, describes_response):
    names = FOUR if describes_response else FOUR[:3]
    trial = {
        "comparisons": {name: BY_ENDPOINT[name] for name in (FOUR if describes_response else DOSES)}
    }
    keys = {"trial": trial | {"allocation": RATIO, "events": {"OS": OS_PLAN}}}
    if source == "survival":
        keys = {"trial": trial, "survival": MODEL}
    keys["counts"] = {name: [450, 900] for name in names[2:]}
    seen = {name: [420] for name in names[2:]}
    design = load(names, [HALF], UNEQUAL, observed_counts=seen, **keys)
    assert design.trial.allocation == RATIO
    assert bool(design.survival) == (source == "survival")
    assert design.correlation[("OS1", 1), ("OS2", 1)] * 3 == 1
    if describes_response:
        assert design.correlation[("ORR1", 1), ("ORR2", 1)] * 3 == 1
    events = {arm: {"all": row} for arm, row in OS_SEEN.items()} if design.survival else OS_SEEN
    told = by_events(design, observed_events={"OS": events}, observed_counts=seen)
    assert covariances(design) == pytest.approx(covariances(told))


def test_the_data_are_the_plan_of_what_the_model_leaves_out(load):
    cut = HALF | {"PFS": {"E1": 200, "C": 410}}
    trial = {"comparisons": {name: BY_ENDPOINT[name] for name in DOSES}}
    keys = {"survival": MODEL, "trial": trial, "tested_at": {"PFS": [1]}}
    design = load([*DOSES, "PFS"], [cut], UNEQUAL, **keys)
    assert design.survival
    assert design.information[:, 0].tolist() == [450, 450, 610]


def test_events_of_a_response_in_nested_populations_keep_their_strata(load):
    comparisons = {
        "ORR1": {"treatment": "E1", "control": "C", "population": "all"},
        "ORR2": {"treatment": "E2", "control": "C", "population": "pos"},
    }
    plan = {arm: {"pos": [n // 2], "all": [n]} for arm, n in UNEQUAL.items()}
    seen = {arm: {"pos": [n // 3], "all": [n]} for arm, n in UNEQUAL.items()}
    trial = {"comparisons": comparisons, "nested": [["pos", "all"]], "allocation": RATIO}
    design = load(FOUR, [HALF], UNEQUAL, trial=trial | {"events": plan}, observed_events=seen)
    # A third of the patients, and the 1/3 of a shared control at 1:1:2.
    assert float(design.correlation[("ORR1", 1), ("ORR2", 1)]) == pytest.approx(3**-1.5)
    keys = {
        "trial": trial | {"events": plan},
        "counts": {"OS1": [450], "OS2": [450], "OS1 & OS2": [150]},
    }
    with pytest.warns(wl.AssumptionWarning, match="taken as observed"):
        design = load(FOUR, [HALF], UNEQUAL, **keys)
    assert float(design.correlation[("ORR1", 1), ("ORR2", 1)]) == pytest.approx(0.5**0.5 / 3)


def test_a_trial_without_events_does_not_vouch_for_a_typed_pair(load):
    plain = {"ORR1": [900], "ORR2": [900], "ORR1 & ORR2": [600]}
    with pytest.warns(wl.AssumptionWarning, match="ORR1 & ORR2 is used as typed"):
        load(FOUR, [HALF], UNEQUAL, trial={"allocation": RATIO}, counts=plain)


BY_STRATUM = {"early": {"E1": 1, "C": 1}, "late": RATIO}
STRATA_EVENTS = {"E1": {"early": [50], "late": [90]}, "E2": {"late": [90]}}
STRATA_EVENTS["C"] = {"early": [50], "late": [180]}


@pytest.mark.parametrize(
    "keys",
    [
        {"adam": {"allocation": BY_STRATUM}},
        {"trial": described(DOSES, STRATA_EVENTS, allocation=BY_STRATUM)},
    ],
)
def test_an_allocation_by_stratum_is_refused_with_the_cause(load, keys):
    with pytest.raises(wl.InputError, match=r"allocation is by stratum.*observed_events"):
        load(DOSES, [HALF], UNEQUAL, **keys)


@pytest.fixture
def count_later(load, tmp_path):
    """Save an adapted design, add the table `adam` to the file, and read it again."""

    def count(adapted, cuts, sizes=SIZES):
        wl.save_design(adapted, tmp_path / "adapted.json")
        saved = json.loads((tmp_path / "adapted.json").read_text())
        return load(DOSES, cuts, sizes, edges=None, **saved)

    return count


def adapt(design, **change):
    with pytest.warns(wl.AssumptionWarning, match="still in follow-up"):
        return wl.adapt(design, {"OS1": [0.07], "OS2": [0.4]}, **change)


def test_a_later_cut_of_an_adapted_design(load, count_later):
    adapted = adapt(load(DOSES, [INTERIM], counts=DOSE_PLAN), drop="OS2", counts={"OS1": [50, 150]})
    final = {"OS": {"E1": 65, "C": 80}}
    design = count_later(adapted, [INTERIM, final])
    assert design.to_dict()["counted"]["events"]["OS1"] == {"E1": [20, 65], "C": [30, 80]}
    typed = adapted.replace(observed_counts={"OS1": [50, 145], "OS2": [55], "OS1 & OS2": [30]})
    assert wl.boundaries(design).equals(wl.boundaries(typed))
    with pytest.raises(wl.InputError, match="cannot change the past"):
        count_later(adapted, [{"OS": INTERIM["OS"] | {"E1": 21}}, final])


@pytest.mark.parametrize("first", [{}, {"allocation": RATIO}])
@pytest.mark.parametrize("later", [None, {"E1": 3, "E2": 1, "C": 1}])
def test_a_later_cut_under_a_new_allocation(load, count_later, first, later):
    sizes = UNEQUAL if first else dict.fromkeys(UNEQUAL, 600)
    trial = described(DOSES, OS_PLAN, **first)
    design = load(DOSES, [HALF], sizes, trial=trial)
    final = {"E1": 290, "E2": 200, "C": 380}
    counted = count_later(adapt(design, allocation=later), [HALF, {"OS": final}], sizes)
    told = wl.adapt(
        by_events(design, observed_events=OS_SEEN), {"OS1": [0.07], "OS2": [0.4]}, allocation=later
    ).replace(observed_events={arm: [*OS_SEEN[arm], n] for arm, n in final.items()})
    assert covariances(counted) == pytest.approx(covariances(told))
    assert counted.state.reallocated == told.state.reallocated
    assert bool(later) == bool(adapt(design, allocation=later).state.reallocated)


def test_a_later_cut_of_an_adapted_survival_design(load, count_later):
    trial = {"comparisons": {name: BY_ENDPOINT[name] for name in DOSES}}
    adapted = adapt(load(DOSES, [HALF], UNEQUAL, survival=MODEL, trial=trial), drop="OS2")
    design = count_later(adapted, [HALF, {"OS": {"E1": 250, "C": 500}}], UNEQUAL)
    assert design.information[0].tolist() == [450, 750]
