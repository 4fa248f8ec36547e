import pandas as pd
import pytest

import wpgsd_lab as wl
from tests.helpers import reference_path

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
    "high & marker": [10],
    "high & dose": [-7],
    "marker & dose": [2],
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


def test_the_example_files_of_wpgsd():
    pair = reference_path("adam/adsl.sas7bdat"), reference_path("adam/adtte.sas7bdat")
    arms = {
        name: {"PARAMCD": "OS", "treatment": f"Xanomeline {name} Dose", "control": "Placebo"}
        for name in ("High", "Low")
    }
    assert wl.adam_counts([pair], arms) == {"High": [66], "Low": [59], "High & Low": [45]}


@pytest.mark.parametrize("suffix", ["csv", "xpt"])
def test_files_give_the_counts_that_were_put_in(tmp_path, suffix):
    paths = [tmp_path / f"{name}.{suffix}" for name in ("adsl", "adtte")]
    for frame, path in zip(data_cut(), paths, strict=True):
        if suffix == "csv":
            frame.sample(frac=1, random_state=0).to_csv(path, sep=";", encoding="utf-16")
        else:
            pytest.importorskip("pyreadstat").write_xport(frame, path, file_format_version=5)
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
