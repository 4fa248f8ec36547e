import math

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import wpgsd_lab as wl
from wpgsd_lab.files.adam.event_counts import adam_events

EVENTS = {
    ("High", "Y"): 3,
    ("High", "N"): 4,
    ("Low", "Y"): 5,
    ("Low", "N"): 6,
    ("Placebo", "Y"): 7,
    ("Placebo", "N"): 8,
}
HYPOTHESES = {
    "high": {"PARAMCD": "OS", "treatment": "High", "control": "Placebo"},
    "marker": {"PARAMCD": "OS", "treatment": ["High", "Low"], "control": "Placebo", "markfl": "Y"},
    "dose": {"PARAMCD": "OS", "treatment": "Low", "control": "High"},
    "pfs": {"PARAMCD": "PFS", "treatment": "Low", "control": "Placebo"},
}
EXPECTED = {
    "high": [22],
    "marker": [15],
    "dose": [18],
    "pfs": [40],
    # A pooled side makes the equal arms' sizes count. Each stratum, with the marker or without it,
    # adds the correlation of the two contrasts times the root of the product of their events.
    "high & marker": pytest.approx([math.sqrt(3) / 2 * math.sqrt(10 * 15)]),
    "high & dose": pytest.approx([-(math.sqrt(10 * 8) + math.sqrt(12 * 10)) / 2]),
    "marker & dose": [0],
}


def data_cut(events=EVENTS):
    """Return an invented ADSL and ADTTE, with ten subjects in each cell and all progressed."""
    rows = [
        (f"{arm}-{flag}-{n}", arm, flag, 0.0 if n < deaths else 1.0 + n % 2)
        for (arm, flag), deaths in events.items()
        for n in range(10)
    ]
    subjects = pd.DataFrame(rows, columns=["USUBJID", "TRT01P", "MARKFL", "CNSR"])
    deaths = subjects[["USUBJID", "CNSR"]].assign(PARAMCD="OS")
    return subjects.drop(columns="CNSR"), pd.concat(
        [deaths, deaths.assign(PARAMCD="PFS", CNSR=0.0)], ignore_index=True
    )


@pytest.mark.parametrize("suffix", ["csv", "xpt"])
def test_files_give_the_counts_that_were_put_in(tmp_path, suffix):
    paths = [tmp_path / f"{name}.{suffix}" for name in ("adsl", "adtte")]
    for frame, path in zip(data_cut(), paths, strict=True):
        if suffix == "csv":
            frame.sample(frac=1, random_state=0).to_csv(path, sep=";", encoding="utf-16")
        else:
            pyreadstat.write_xport(frame, path, file_format_version=5)
    assert wl.adam_counts([paths], HYPOTHESES) == EXPECTED


def test_a_design_file_names_one_pair_for_each_analysis(tmp_path):
    for k, events in enumerate([EVENTS, dict.fromkeys(EVENTS, 10)]):
        for name, frame in zip(("adsl", "adtte"), data_cut(events), strict=True):
            frame.to_csv(tmp_path / f"{name}{k}.csv", index=False)
    (tmp_path / "d.toml").write_text(
        """
        alpha = 0.025
        method = "overall"
        hypotheses = ["A", "B"]
        weights = [0.5, 0.5]
        edges = {}
        spending = { family = "ldof" }
        [adam]
        adsl = ["adsl0.csv", "adsl1.csv"]
        adtte = ["adtte0.csv", "adtte1.csv"]
        hypotheses.A = { PARAMCD = "OS", treatment = "High", control = "Placebo" }
        hypotheses.B = { PARAMCD = "OS", treatment = "Low", control = "Placebo" }
        """
    )
    assert wl.load_design(tmp_path / "d.toml").to_dict()["counts"] == {
        "A": [22, 40],
        "B": [26, 40],
        "A & B": [15, 20],
    }


@pytest.mark.parametrize(
    ("spoil", "changes", "message"),
    [
        (lambda sl, tte: (sl, tte), {"treatment": "Hihg"}, "Did you mean 'High'"),
        (lambda sl, tte: (sl, tte), {"MARKERFL": "Y"}, "Did you mean 'MARKFL'"),
        (
            lambda sl, tte: (sl, tte),
            {"control": []},
            "needs one PARAMCD, a treatment and a control",
        ),
        (lambda sl, tte: (sl[1:], tte), {}, "'High-Y-0' is in ADTTE but not in ADSL"),
        (lambda sl, tte: (sl, pd.concat([tte, tte[:1]])), {}, "two ADTTE rows"),
        (lambda sl, tte: (sl, tte.assign(CNSR=tte.CNSR.where(tte.index > 0))), {}, "CNSR is ''"),
        (lambda sl, tte: (sl, tte.assign(TRT01P="Low")), {}, "disagree on TRT01P"),
        (lambda sl, tte: (tte, sl), {}, "no column PARAMCD"),
        (lambda sl, tte: (sl, tte.replace("PFS", "os")), {}, "also holds 'os'"),
        (lambda sl, tte: (sl, tte[:0]), {}, "ADTTE of analysis 1 has no rows"),
    ],
)
def test_bad_data(spoil, changes, message):
    with pytest.raises(wl.InputError, match=message):
        wl.adam_counts([spoil(*data_cut())], {"high": HYPOTHESES["high"] | changes})


def test_the_table_of_subjects_and_events():
    cuts = [data_cut(), data_cut(dict.fromkeys(EVENTS, 10))]
    table = adam_events(cuts, {"marker": HYPOTHESES["marker"]})
    assert list(table) == ["hypothesis", "analysis", "arm", "subjects", "events"]
    assert table.values.tolist() == [
        ["marker", 1, "High", 10, 3],
        ["marker", 1, "Low", 10, 5],
        ["marker", 1, "Placebo", 10, 7],
        *(["marker", 2, arm, 10, 10] for arm in ("High", "Low", "Placebo")),
    ]


def flagged(adtte):
    return adtte.assign(ANL01FL=["", *["Y"] * (len(adtte) - 1)])


@pytest.mark.parametrize(
    ("spoil", "events", "message"),
    [
        (lambda sl, tte: (sl, tte[2:]), 20, "2 subjects in ADSL with no.*'High-Y-0'"),
        (
            lambda sl, tte: (sl.assign(TRT01P=sl.TRT01P.where(sl.index > 0)), tte),
            21,
            "TRT01P is blank for 1 subject.*'High-Y-0'",
        ),
        (lambda sl, tte: (sl, flagged(tte)), 22, 'ANL01FL is not "Y" in 1 of the 40 rows'),
    ],
)
def test_doubtful_data_are_counted_with_a_warning(spoil, events, message):
    with pytest.warns(wl.AssumptionWarning, match=message) as caught:
        counts = wl.adam_counts([spoil(*data_cut())], {"high": HYPOTHESES["high"]})
    assert counts == {"high": [events]}
    assert [warning.filename for warning in caught] == [__file__]


def test_what_is_left_out_on_purpose_draws_no_warning():
    adsl, adtte = data_cut()
    failures = pd.DataFrame({"USUBJID": ["S1", "S2"], "TRT01P": ["", "High"], "ITTFL": "N"})
    cut = pd.concat([adsl.assign(ITTFL="Y"), failures]), flagged(adtte)
    high = HYPOTHESES["high"] | {"ITTFL": "Y"}
    assert wl.adam_counts([cut], {"H": high | {"ANL01FL": "Y"}}) == {"H": [21]}
    assert wl.adam_counts([cut], {"H": high | {"ANL01FL": ["Y", ""]}}) == {"H": [22]}


def test_two_assessments_under_one_paramcd_are_not_one_endpoint():
    adsl, adtte = data_cut()
    both = pd.concat([adtte.assign(BY="site"), adtte.assign(BY="review")])
    hypotheses = {by: HYPOTHESES["pfs"] | {"BY": by} for by in ("site", "review")}
    with pytest.warns(wl.AssumptionWarning, match="different ADTTE rows"):
        wl.adam_counts([(adsl, both)], hypotheses)


def test_a_subject_without_the_chosen_assessment_is_missed_aloud():
    adsl, adtte = data_cut()
    both = pd.concat([adtte.assign(BY="site"), adtte[2:].assign(BY="review")])
    with pytest.warns(wl.AssumptionWarning, match=r"2 subjects.*no ADTTE row for \w+ and BY"):
        wl.adam_counts([(adsl, both)], {"H": HYPOTHESES["high"] | {"BY": "review"}})


def test_an_endpoint_may_be_absent_where_it_is_not_tested():
    adsl, adtte = data_cut()
    only = {code: (adsl, adtte[adtte.PARAMCD.eq(code)]) for code in ("OS", "PFS")}
    hypotheses = {name: HYPOTHESES[name] for name in ("high", "pfs")}
    assert wl.adam_counts([only["PFS"], only["OS"]], hypotheses) == {"high": [0, 22], "pfs": [40]}
    cuts = [(adsl, adtte), only["OS"], (adsl, adtte)]
    assert wl.adam_counts(cuts, hypotheses, tested_at={"pfs": [1, 3]})["pfs"] == [40, 40, 40]
    with pytest.raises(wl.InputError, match=r"'PFS' in pfs, at analysis 2.*tested_at"):
        wl.adam_counts(cuts, hypotheses)
    with pytest.raises(wl.InputError, match="'PFS' in pfs, at analysis 2"):
        wl.adam_counts(cuts[:2], {"pfs": HYPOTHESES["pfs"]})


def trial(sizes, events):
    """Return a cut with these subjects and events in each arm, or each (arm, marker)."""
    rows = [
        (f"{cell}-{n}", *(cell if isinstance(cell, tuple) else (cell, "Y")), int(n >= events[cell]))
        for cell, size in sizes.items()
        for n in range(size)
    ]
    frame = pd.DataFrame(rows, columns=["USUBJID", "TRT01P", "MARKFL", "CNSR"])
    return frame.drop(columns="CNSR"), frame[["USUBJID", "CNSR"]].assign(PARAMCD="OS")


def half(sizes):
    return trial(sizes, {cell: n // 2 for cell, n in sizes.items()})


def versus(treatment, control="C", **more):
    return {"PARAMCD": "OS", "treatment": treatment, "control": control, **more}


DOSES = {"H1": versus("E1"), "H2": versus("E2")}
UNEQUAL = {"E1": 300, "E2": 300, "C": 600}
RATIO = {"E1": 1, "E2": 1, "C": 2}


def test_unequal_arms_give_no_false_rejection():
    with pytest.warns(wl.AssumptionWarning, match="C = 600, E1 = 300, E2 = 300. These sizes are"):
        counts = wl.adam_counts([half(UNEQUAL)], DOSES)
    assert counts == wl.adam_counts([half(UNEQUAL)], DOSES, allocation=RATIO)
    assert counts == {"H1": [450], "H2": [450], "H1 & H2": [150]}
    design = wl.Design(wl.Graph.holm(2), alpha=0.025, method="overall", counts=counts)
    result = wl.analyze(design, {"H1": [0.014], "H2": [0.3]})
    assert result.adjusted_p.sel(hypothesis="H1").item() == pytest.approx(0.02691, abs=5e-6)


def test_sizes_that_chance_gives_leave_the_published_formula():
    assert wl.adam_counts([half({"E1": 280, "E2": 300, "C": 330})], DOSES)["H1 & H2"] == [165]


def test_sizes_that_contradict_the_allocation():
    with pytest.warns(wl.AssumptionWarning, match="contradict the allocation C = 1, E1 = 1"):
        counts = wl.adam_counts([half(UNEQUAL)], DOSES, allocation=dict.fromkeys(RATIO, 1))
    assert counts["H1 & H2"] == [225]
    with pytest.raises(wl.InputError, match="no entry for the arm 'E2'"):
        wl.adam_counts([half(UNEQUAL)], DOSES, allocation={"E1": 1, "C": 2})


def test_a_population_with_another_ratio_is_seen():
    sizes = {("E1", "Y"): 50, ("E1", "N"): 150, ("C", "Y"): 120, ("C", "N"): 80}
    hypotheses = {"all": versus("E1"), "marker": versus("E1", MARKFL="Y")}
    with pytest.warns(wl.AssumptionWarning, match="arms of marker .* contradict equal allocation"):
        wl.adam_counts([half(sizes)], hypotheses)


def test_a_pooled_control_among_equal_arms_draws_no_warning():
    hypotheses = {name: versus(arm, ["C1", "C2"]) for name, arm in (("H1", "E1"), ("H2", "E2"))}
    counts = wl.adam_counts([half(dict.fromkeys(["E1", "E2", "C1", "C2"], 300))], hypotheses)
    assert counts["H1 & H2"] == [450 / 3]


def test_arms_that_only_a_later_cut_shows_to_be_unequal_move_no_earlier_count():
    first = trial({"E1": 10, "E2": 10, "C": 20}, {"E1": 5, "E2": 5, "C": 10})
    with pytest.warns(wl.AssumptionWarning, match="from that analysis on"):
        counts = wl.adam_counts([first, half(UNEQUAL)], DOSES)
    assert counts["H1 & H2"] == [10, 10 + (450 - 15) / 3]


def test_populations_and_pooled_arms_agree_with_differences_of_means():
    """Where events are in proportion to subjects, each subject can stand for one measurement."""
    sizes = {(arm, m): n * r for arm, r in RATIO.items() for m, n in (("Y", 40), ("N", 100))}
    hypotheses = {
        "A": versus("E1"),
        "B": versus("E2", MARKFL="Y"),
        "pooled": versus(["E1", "E2"]),
        "dose": versus("E2", "E1", MARKFL="N"),
    }
    adsl, adtte = half(sizes)
    counts = wl.adam_counts([(adsl, adtte)], hypotheses, allocation=RATIO)
    weights = {}
    for name, chosen in hypotheses.items():
        inside = adsl.MARKFL.isin(list(chosen.get("MARKFL", "YN")))
        sides = [inside & adsl.TRT01P.isin(np.ravel(chosen[s])) for s in ("treatment", "control")]
        difference = sides[0] / sides[0].sum() - sides[1] / sides[1].sum()
        weights[name] = difference / np.linalg.norm(difference)
    assert len(counts) == 10
    for label, (shared,) in counts.items():
        a, b = label.split(" & ")[0], label.split(" & ")[-1]
        correlation = shared / math.sqrt(counts[a][0] * counts[b][0])
        assert correlation == pytest.approx(weights[a] @ weights[b], abs=1e-12)


def test_each_cell_and_analysis_adds_its_own_part():
    sizes = {(arm, marker): 50 * r for arm, r in RATIO.items() for marker in "YN"}
    first = dict(zip(sizes, [10, 2, 3, 12, 20, 9], strict=True))
    second = dict(zip(sizes, [15, 30, 25, 13, 31, 40], strict=True))
    hypotheses = DOSES | {"H3": versus("E1", MARKFL="Y")}
    counts = wl.adam_counts(
        [trial(sizes, first), trial(sizes, second)], hypotheses, allocation=RATIO
    )
    added = [math.sqrt(30 * 23) + math.sqrt(11 * 21), math.sqrt(16 * 33) + math.sqrt(59 * 32)]
    assert counts["H1 & H2"] == pytest.approx(np.cumsum(added) / 3, rel=1e-14)
    assert counts["H1 & H3"] == counts["H3"] == [30, 46]


def test_an_event_withdrawn_on_review_comes_off_the_new_ones():
    sizes = {"E1": 50, "E2": 50, "C": 100}
    first = trial(sizes, {"E1": 10, "E2": 10, "C": 20})
    second = trial(sizes, {"E1": 9, "E2": 20, "C": 30})
    counts = wl.adam_counts([first, second], DOSES, allocation=RATIO)
    assert counts["H1"] == [30, 39]
    assert counts["H1 & H2"] == pytest.approx([10, 10 + math.sqrt(9 * 20) / 3])
