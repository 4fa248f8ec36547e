"""Data cuts that cannot be of one trial, subjects who are lost, and honest cuts."""

import json

import numpy as np
import pandas as pd
import pytest

import wpgsd_lab as wl
from wpgsd_lab.cli.main import main

ALL = {"PARAMCD": "OS", "treatment": "Drug 10 mg", "control": "Placebo", "ITTFL": "Y"}
HYPOTHESES = {"all": ALL, "marker": ALL | {"MARKER": "Positive"}}


def cut(day, seed=0, n=400, corrections=0):
    """Return the cut on a day of a trial that enrols for 600 days, with late and pending data."""
    rng = np.random.default_rng(seed)
    entry, life = rng.integers(0, 600, n), rng.exponential(600, n).astype(int) + 1
    lag, marker = rng.integers(0, 45, n), rng.choice(["Positive", "Negative"], n)
    died = entry + life + lag <= day
    end = np.where(died, entry + life, day)
    frame = pd.DataFrame(
        {
            "STUDYID": "S1",
            "USUBJID": [f"ID-{k:04}" for k in range(n)],
            "TRT01P": np.array(["Drug 10 mg", "Placebo"])[np.argsort(np.argsort(entry)) % 2],
            "ITTFL": "Y",
            "MARKER": np.where(entry + lag < day, marker, ""),
            "PARAMCD": "OS",
            "CNSR": 1 - died,
            "AVAL": end - entry + 1,
            "ADT": pd.Timestamp("2020-01-01") + pd.to_timedelta(end, "D"),
        }
    )[entry <= day]
    for column, value in [("CNSR", 1), ("TRT01P", "Placebo"), ("MARKER", "Negative")]:
        frame.loc[rng.choice(frame.index, corrections), column] = value
    frame.loc[rng.choice(frame.index, corrections), "ADT"] = pd.Timestamp("2020-01-02")
    return frame.drop(rng.choice(frame.index, corrections))


def pair(frame):
    tte = [c for c in ("PARAMCD", "CNSR", "AVAL", "ADT") if c in frame]
    return frame.drop(columns=tte), frame[["USUBJID", *tte]]


FIRST, SECOND = cut(700), cut(1100)
SWAPPED = SECOND.replace({"Placebo": "Drug 10 mg", "Drug 10 mg": "Placebo"})
EARLY_DEATHS = FIRST.index[FIRST.CNSR == 0]


def changed(frame, rows, **values):
    frame = frame.copy()
    frame.loc[rows, list(values)] = list(values.values())
    return frame


@pytest.mark.filterwarnings("ignore:.*MARKER is blank")
@pytest.mark.parametrize("seed", range(6))
def test_honest_cuts_with_corrections_draw_no_alarm(seed):
    n, corrections = [(120, 1), (400, 2), (1500, 6)][seed % 3]
    cuts = [cut(450, seed, n), cut(700, seed, n, corrections), cut(1100, seed, n, corrections)]
    counts = wl.adam_counts([pair(frame) for frame in cuts], HYPOTHESES)
    assert counts["all"] == [(frame.CNSR == 0).sum() for frame in cuts]


@pytest.mark.parametrize("count", [wl.adam_counts, wl.adam_events])
@pytest.mark.parametrize(
    ("second", "message"),
    [
        (SECOND.assign(STUDYID="S2"), "STUDYID is 'S1' at analysis 1, and 'S2'"),
        (SECOND.assign(USUBJID="X" + SECOND.USUBJID), "400 of 400 subjects.*another study"),
        (SECOND[:300], "100 of 400 subjects.*only a part"),
        (SWAPPED, "TRT01P changes for 400 of 400.*swapped"),
        (SECOND.assign(MARKER=SECOND.MARKER.values[::-1]), "MARKER changes for"),
        (SECOND.assign(CNSR=1 - SECOND.CNSR), "CNSR may be inverted"),
        (changed(SECOND, EARLY_DEATHS[:20], CNSR=1), "20 are censored and 0 are missing"),
        (cut(650), "wrong order"),
        (FIRST, "same data cut is not given twice"),
        (SECOND.assign(ADT=SECOND.ADT - pd.Timedelta(days=500)), "ADT of OS is earlier"),
        (SECOND.assign(ADT=22000, AVAL=SECOND.AVAL / 30), "AVAL of OS is earlier"),
    ],
)
def test_a_cut_that_does_not_follow(count, second, message):
    with pytest.warns(wl.AssumptionWarning, match=message) as caught:
        count([pair(FIRST), pair(second)], HYPOTHESES)
    assert len(caught) == 1
    assert str(caught[0].message).count("ID-") <= 1


def test_the_tolerance_is_two_subjects_in_a_hundred():
    treated = SECOND.index[SECOND.TRT01P != "Placebo"]
    cuts = [[pair(FIRST), pair(changed(SECOND, treated[:n], TRT01P="Placebo"))] for n in (8, 9)]
    wl.adam_events(cuts[0], HYPOTHESES)
    with pytest.warns(wl.AssumptionWarning, match="changes for 9 of 400"):
        wl.adam_events(cuts[1], HYPOTHESES)


def test_events_whose_rows_lost_their_flag():
    first, second = (pair(frame) for frame in (FIRST, SECOND))
    flags = np.where(SECOND.index.isin(EARLY_DEATHS[:30]), "", "Y")
    cuts = [(first[0], first[1].assign(ANL01FL="Y")), (second[0], second[1].assign(ANL01FL=flags))]
    with pytest.warns(wl.AssumptionWarning, match="ANL01FL changes for 30 of 400"):
        wl.adam_counts(cuts, {"H": ALL | {"ANL01FL": "Y"}})


def test_dates_in_other_formats_are_compared_as_dates():
    first = FIRST.assign(ADT=FIRST.ADT.dt.strftime("%d%b%Y").str.upper()).drop(columns="AVAL")
    wl.adam_counts([pair(first), pair(SECOND)], HYPOTHESES)
    with pytest.warns(wl.AssumptionWarning, match="ADT of OS is earlier"):
        wl.adam_counts([pair(first), pair(SECOND.assign(ADT="2020-01-01"))], HYPOTHESES)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (changed(FIRST, range(5), ITTFL=""), "ITTFL is blank for [35] subjects"),
        (changed(FIRST, range(5), MARKER=None), "MARKER is blank for 5 subjects"),
        (changed(FIRST, range(5), TRT01P="Placbo"), "'Placbo' for 5 .* nearly 'Placebo'"),
        (changed(FIRST, range(99), TRT01P="Drug 10mg"), "'Drug 10mg' for 99"),
        (changed(FIRST, range(5), MARKER="n/a"), "MARKER is blank for 5 subjects"),
        (changed(FIRST, [0], TRT01P="<b>Placebo</b>"), "nearly 'Placebo'"),
        (changed(FIRST, [0], MARKER="**Positive**"), "MARKER also holds"),
        (changed(FIRST, [0], TRT01P="Placebo\nsee the note"), "nearly 'Placebo'"),
        (FIRST.assign(CNSR=FIRST.CNSR + 1), "CNSR is never 0 in the 400 rows"),
    ],
)
def test_lost_subjects_and_events(frame, message):
    with pytest.warns(wl.AssumptionWarning, match=message):
        wl.adam_events([pair(frame)], HYPOTHESES)


def test_text_in_a_subgroup_of_numbers():
    frame = FIRST.assign(ECOG=["#VALUE!", *"01" * 199, "1"])
    with pytest.warns(wl.AssumptionWarning, match="ECOG also holds '#VALUE!'"):
        wl.adam_events([pair(frame)], {"H": ALL | {"ECOG": 1}})


def test_other_arms_and_flags_that_are_blank_for_no_draw_no_alarm():
    frame = changed(FIRST, range(5), TRT01P="Drug 20 mg").assign(
        PRIORFL=["Y", ""] * 200, REGION1=["EU", "EU", "NA", "NA"] * 100
    )
    wl.adam_events([pair(frame)], {"H": ALL | {"PRIORFL": "Y", "REGION1": "EU"}})


def design_file(folder, *frames):
    for k, frame in enumerate(frames):
        for name, data in zip(("adsl", "adtte"), pair(frame), strict=True):
            data.to_csv(folder / f"{name}{k}.csv", index=False)
    files = {name: [f"{name}0.csv", f"{name}1.csv"] for name in ("adsl", "adtte")}
    keys = {"alpha": 0.025, "method": "overall", "spending": {"family": "ldof"}, "edges": {}}
    keys |= {"hypotheses": ["H"], "weights": [1], "adam": files | {"hypotheses": {"H": ALL}}}
    (folder / "d.json").write_text(json.dumps(keys))
    return folder / "d.json"


def test_a_design_keeps_the_warnings_without_identifiers(tmp_path):
    path = design_file(tmp_path, changed(FIRST, [0], ITTFL=""), SWAPPED)
    with pytest.warns(wl.AssumptionWarning, match="One such subject is 'ID-"):
        keys = wl.load_design(path).to_dict()
    assert len(keys["counted"]["cautions"]) == 2
    assert "ID-" not in json.dumps(keys)


def test_a_design_with_cuts_in_the_wrong_order_is_refused_with_the_cause(tmp_path):
    with pytest.raises(wl.InputError, match=r"events of H fall.*wrong order"):
        wl.load_design(design_file(tmp_path, SECOND, FIRST))


@pytest.mark.filterwarnings("default::wpgsd_lab.AssumptionWarning")
def test_a_command_gives_the_warning(tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["bounds", str(design_file(tmp_path, FIRST, SWAPPED))])
    assert "arms may be swapped" in capsys.readouterr().err
