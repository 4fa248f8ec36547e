"""Every format of an ADaM data set gives the same events, and a damaged one gives none."""

import gzip
import json
import sys
import zlib

import pandas as pd
import pyreadstat
import pytest

import wpgsd_lab as wl
from tests.helpers import DATA

ADAM = DATA / "adam"
OS = {"PARAMCD": "OS", "treatment": "Drug", "control": "Control"}
WHOLE = json.loads((ADAM / "adtte.json").read_text())
ABOUT = {key: value for key, value in WHOLE.items() if key != "rows"}
NDJSON = "".join(json.dumps(line) + "\n" for line in [ABOUT, *WHOLE["rows"]]).encode()
GROUP = {
    "records": 12,
    "items": [{"name": "ITEMGROUPDATASEQ"}, *WHOLE["columns"]],
    "itemData": [[n, *row] for n, row in enumerate(WHOLE["rows"], 1)],
}
FILES = {path.name: path.read_bytes() for path in ADAM.glob("adtte*")} | {
    "library.xpt": (ADAM / "library.xpt").read_bytes(),
    "adtte.ndjson": NDJSON,
    "zlib.dsjc": zlib.compress(NDJSON),
    "gzip.dsjc": gzip.compress(NDJSON),
    "marked.dsjc": b"\x1f\x8b\x08" + bytes(5) + zlib.compress(NDJSON),
    "version_1_0.json": json.dumps({"clinicalData": {"itemGroupData": {"IG": GROUP}}}).encode(),
    "misnamed.xpt": (ADAM / "adtte.parquet").read_bytes(),
}


@pytest.fixture
def count(tmp_path):
    def count(name, content, adsl=ADAM / "adsl.csv", **changes):
        (tmp_path / name).write_bytes(content)
        return wl.adam_counts([(adsl, tmp_path / name)], {"H": OS | changes})["H"]

    return count


@pytest.mark.parametrize("name", sorted(FILES.keys() - {"adtte_deleted.sas7bdat"}))
def test_each_format_has_six_events(count, name):
    assert count(name, FILES[name]) == [6]


def test_rows_marked_deleted_are_not_counted(count):
    with pytest.warns(wl.AssumptionWarning, match="2 subjects.*'DEMO-01-0001'"):
        assert count("a.sas7bdat", FILES["adtte_deleted.sas7bdat"]) == [4]


def test_a_library_gives_each_table_by_its_name(count):
    library = FILES["library.xpt"]
    assert count("l.xpt", library, adsl=ADAM / "library.xpt") == [6]
    with pytest.raises(wl.InputError, match=r"\['ADSL', 'ADTTE2'\]. Name exactly one of them"):
        count("l.xpt", library.replace(b"ADTTE ", b"ADTTE2"))


@pytest.mark.parametrize("name", sorted(FILES))
def test_a_file_cut_short_is_refused(count, name):
    content = FILES[name]
    cuts = {0, 10, len(content) // 2 + 1, len(content) - 7}
    if name.endswith(".xpt"):  # whole records, at which a transport file could end
        cuts |= set(range(0, len(content), 80))
    for size in cuts:
        with pytest.raises(wl.InputError):
            count(name, content[:size])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.ndjson", NDJSON[: NDJSON.rindex(b"[")], "11 rows, but says that it has 12"),
        ("a.json", json.dumps(WHOLE | {"records": 11}).encode(), "12 rows, but says"),
        ("a.ndjson", NDJSON.replace(b', "OS", 1]', b", 1]"), "Row 4 .* each of its 3 columns"),
        ("a.json", json.dumps(WHOLE | {"rows": [], "records": 0}).encode(), "has no rows"),
        ("a.json", b'[{"USUBJID": "1"}]', "not one data set in CDISC Dataset-JSON"),
        ("a.xpt", FILES["adtte_v8.xpt"].replace(b"   12 ", b"   13 "), "says that it has 13"),
        ("a.xpt", FILES["adtte_narrow.xpt"][:-80], "ends inside a row"),
        ("a.xpt", FILES["adtte_narrow.xpt"][:-480], "has no rows"),
        ("a.xpt", b"**COMPRESSED** " * 16, "PROC CPORT"),
        ("a.csv", FILES["adtte.csv"].replace(b"0003,OS", b'0003,"OS'), "line 4: a quote"),
        ("a.csv", FILES["adtte.csv"].replace(b"0003,OS", b"0003"), "line 4: 2 values under 3"),
        ("a.csv", b"USUBJID,PARAMCD,CNSR\n", "has no rows"),
        ("a.rds", b"anything", r"an R file \(rds\)"),
        ("a", gzip.compress(b"X\n\0\0\0\3"), r"an R file \(rds\)"),
        ("a.xlsx", b"PK\x03\x04", "a zip archive or a workbook"),
        ("a.sav", b"$FL2@(#)", "an SPSS file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(count, name, content, message):
    with pytest.raises(wl.InputError, match=message):
        count(name, content)


def test_parquet_names_its_extra(count, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(wl.InputError, match="extra 'parquet'"):
        count("a.parquet", FILES["adtte.parquet"], adsl=ADAM / "adtte.parquet")


@pytest.mark.parametrize(("text", "page"), [("é", "utf-8"), ("é", "cp1252"), ("ж", "cp1251")])
def test_a_transport_file_in_any_code_page(count, tmp_path, text, page):
    adtte = pd.read_csv(ADAM / "adtte.csv").assign(GROUP="g##")
    pyreadstat.write_xport(adtte, tmp_path / "plain.xpt", file_format_version=5)
    content = (tmp_path / "plain.xpt").read_bytes().replace(b"##", text.encode(page).ljust(2))
    assert count("a.xpt", content, GROUP=f"g{text}") == [6]


@pytest.mark.parametrize(
    ("one", "thousand", "chosen", "events"),
    [
        ("1", "1,000", 1, 3),
        ("1", "1,000", "1,000", 3),
        ("1,0", "1000,0", 1, 3),
        ("1.000", "1000.000", 1, 3),
        ("0,5", "1.00E+03", 0.5, 3),
        ("0,5", "1.00E+03", 1000, 3),
        ("e\u0301", "1,000", "\u00e9", 3),
        ("1", "1.000", 1, None),
        ("1000", "1,000", 1000, None),
        ("1,000", "1,000", 1, None),
    ],
)
def test_a_thousand_is_not_one(count, one, thousand, chosen, events):
    doses = [one, thousand, thousand, one, one, one, one, thousand, one, one, one, one]
    content = pd.read_csv(ADAM / "adtte.csv").assign(DOSE=doses).to_csv(index=False).encode()
    if events:
        assert count("a.csv", content, DOSE=chosen) == [events]
    else:
        with pytest.raises(wl.InputError, match=r"also holds|Unknown DOSE value"):
            count("a.csv", content, DOSE=chosen)
