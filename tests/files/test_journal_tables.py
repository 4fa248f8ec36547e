"""Tables as journals and statistical programs print them."""

import zipfile

import openpyxl
import pandas as pd
import pytest

import wpgsd_lab as wl
from tests.files.test_effects import INTERVAL, OS, design, layouts
from tests.helpers import STUDY_DATA, ZHAO_P, zhao

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CLEAN = "analysis,H1,H2,H3\n1,0.015,0.01,0.01\n2,0.015,0.012,0.01\n"
BOTH = {"statistic": "two-sided-p"}


def row(columns):
    return pd.DataFrame([{"hypothesis": "OS", "analysis": 1} | columns])


@pytest.fixture
def csv(tmp_path):
    def write(text):
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        return tmp_path / "p.csv"

    return write


@pytest.mark.parametrize(
    "heading",
    [
        "Hazard Ratio (95% CI) [a]",
        "Adjusted HR (95% CI)",
        "Unstratified HR (95% CI)¹",
        "HR (2-sided 95% CI)",
        "Hazard ratio for disease progression or death (95% CI)†",
        "Cox HR, treatment vs. placebo (95% CI)",
    ],
)
def test_a_hazard_ratio_among_qualifiers(heading):
    for table in layouts({heading: "0.70ᵃ (0.55, 0.89)²"}):
        assert wl.read_observed(table, OS) == {"OS": {"p": [0.002]} | INTERVAL}


def test_control_against_treatment_is_inverted():
    table = row({"p": 0.01, "HR, control vs treatment": 2, "lower": 1.25, "upper": 3.2})
    read = wl.read_observed(table, OS)["OS"]
    assert (read["hazard_ratio"], read["lower"], read["upper"]) == ([0.5], [0.3125], [0.8])
    assert wl.read_p_values(table, OS, **BOTH) == {"OS": [0.005]}
    assert read["p"].beside["hazard_ratio"] == [0.5]


def test_a_qualified_log_stays_a_log():
    read = wl.read_observed(row({"p": 0.5, "Adjusted log HR": 0, "se": 0.1}), OS)
    assert read["OS"]["hazard_ratio"] == [1]


@pytest.mark.parametrize(
    "heading", ["log-rank p-value", "Stratified log\u2013rank P (1-sided)ᵇ", "Nominal P value*"]
)
def test_a_p_value_among_qualifiers(heading):
    assert wl.read_p_values(row({heading: 0.03}), OS) == {"OS": [0.03]}


@pytest.mark.parametrize(
    "heading",
    ["Adjusted p-value", "sequential p", "P for interaction", "p-value bound", "p (Bayesian)"],
)
def test_other_p_values_are_refused_by_name(heading):
    for table in (row({heading: 0.03}), pd.DataFrame([{"analysis": 1, f"OS {heading}": 0.03}])):
        with pytest.raises(wl.InputError) as refusal:
            wl.read_p_values(table, OS)
        assert heading in str(refusal.value)


@pytest.mark.parametrize(
    "columns",
    [
        {"Odds ratio": 2},
        {"Risk ratio (95% CI)": "2.0 (1.4, 3.0)"},
        {"HR for age": 1.1},
        {"\u2212log HR": 0.4},
        {"Difference (control - treatment)": 0.1},
        {"Wald p": 0.2},
        {"p (two-sided)": 0.004},
        {"stage p": 0.2},
        {"95% CI": "1.4 to 3.0"},
        {"Cox HR": 2, "Adjusted HR": 2.1},
    ],
)
def test_an_unused_result_is_named(columns):
    for table in layouts(columns):
        with pytest.warns(UserWarning, match="not used|left out") as seen:
            assert wl.read_p_values(table, OS) == {"OS": [0.002]}
        assert next(iter(columns)) in str(seen[0].message)


def test_an_estimate_beside_stage_wise_results_is_named():
    with pytest.warns(wl.AssumptionWarning, match="'HR' is not used. Stage-wise"):
        wl.read_observed(row({"stage p": 0.001, "HR": 2}), OS)


def test_unused_counts_are_named():
    table = row({"Events, n": 90, "Events (BICR)": 80, "cutoff": 2024})
    with pytest.warns(wl.AssumptionWarning, match="BICR"):
        assert wl.read_counts(table, ["OS"]) == {"OS": [90]}


def test_rival_columns():
    with pytest.raises(wl.InputError, match="Keep one of 'Wald p' and 'log-rank p'"):
        wl.read_p_values(row({"Wald p": 0.1, "log-rank p": 0.2}), OS)
    assert wl.read_p_values(row({"CMH p": None, "log-rank p": 0.2}), OS) == {"OS": [0.2]}


def test_plain_columns_and_our_own_draw_no_warning(run, csv):
    plain = {"Cutoff": "24.12.2025", "Median (95% CI)": "9.1 (8, 11)", "alpha": 0.01, "N": 500}
    wl.read_observed(row({"p": 0.1, "Information fraction": 0.5, "p bound": 0.01} | plain), OS)
    rows = "H1,1,0.02,0.66,100\nH2,1,0.01,0.64,110\nH3,1,0.012,0.74,225\n"
    given = csv(f"hypothesis,analysis,p,hr,events\n{rows}")
    printed = run("analyze", STUDY_DATA / "zhao.toml", given, "--format", "csv", "--estimates")
    assert wl.read_p_values(csv(printed), zhao())["H3"] == [0.012]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((f"0.02{mark}", 0.02) for mark in ("²", "¹,²", "†", "**", " [1]", "(a)", "b", "^2", "ᵉ")),
        *((f"1.2{power}", 0.0012) for power in (" \u00d7 10⁻³", "x10^-3", "·10⁻³ᵃ", "e⁻³", "E-3¹")),
        ("10⁻³", 0.001),
    ],
)
def test_marks_and_exponents(text, value):
    assert wl.read_p_values(row({"p": text}), OS) == {"OS": [value]}


@pytest.mark.parametrize("text", ["10³", "1²3", "²", "2k", "2⁻³", "1,234¹"])
def test_what_may_be_a_mark_or_not_is_refused(text):
    with pytest.raises(wl.InputError, match="cell C2"):
        wl.read_counts(row({"events": text}), ["OS"])


def test_marks_on_labels():
    table = pd.DataFrame({"analysis¹": ["1²", "2"], "H1²": ["100", "200¹"]})
    assert wl.read_counts(table, ["H1", "H12"]) == {"H1": [100, 200]}
    assert wl.read_counts(table, ["H1", "H1²"]) == {"H1²": [100, 200]}


@pytest.mark.parametrize("shared", [False, True])
def test_superscript_runs_in_a_workbook(tmp_path, shared):
    def runs(text, raised):
        up = '<rPr><vertAlign val="superscript"/></rPr>'
        return f"<r><t>{text}</t></r><r>{up}<t>{raised}</t></r>"

    book = openpyxl.Workbook()  # its oldest version cannot write rich text
    for row in (["analysis", "OS"], [1, 111], [2, 222]):
        book.active.append(row)
    book.save(path := tmp_path / "p.xlsx")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    first = f't="inlineStr"><is>{runs("0.02", "2")}</is>'
    if shared:  # as Excel stores text
        first, space = 't="s"><v>0</v>', "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
        parts["xl/sharedStrings.xml"] = f'<sst xmlns="{space}"><si>{runs("0.02", "2")}</si></sst>'
        kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
        listed = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
        parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", listed)
    second = f't="inlineStr"><is>{runs("1.2 x 10", "-3")}</is>'
    sheet = parts["xl/worksheets/sheet1.xml"].replace('t="n"><v>111</v>', first)
    parts["xl/worksheets/sheet1.xml"] = sheet.replace('t="n"><v>222</v>', second)
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, xml)
    assert wl.read_p_values(path, OS) == {"OS": [0.02, 0.0012]}


@pytest.mark.parametrize(
    "note",
    [
        "Note: one-sided, stratified logrank",
        "Abbreviations: CI, confidence interval; HR, hazard ratio, a, b, c",
        "[1] Cut on March 3, 2024",
        "† By region, age, and stage",
        "¹ Two-sided 95% CI, from a Cox test",
        "a Stratified by region",
        "CI = confidence interval",
    ],
)
def test_closing_notes(csv, note):
    for separator in ",;":
        assert wl.read_p_values(csv(CLEAN.replace(",", separator) + note), zhao()) == ZHAO_P


def test_a_row_of_data_is_no_note(csv):
    assert wl.read_p_values(csv(CLEAN.replace("\n2", "\n*2")), zhao()) == ZHAO_P
    for label in ("† Final analysis", "# 2", "Note"):
        with pytest.raises(wl.InputError, match="is not an analysis"):
            wl.read_p_values(csv(CLEAN.replace("\n2", f"\n{label}")), zhao())
    for last in ("Final look,NE,NE,NE", "*2;0.1;0.1;0.1", "Final look,p=0.1,p=0.2,p=0.1"):
        with pytest.raises(wl.InputError, match="is not an analysis"):
            wl.read_p_values(csv(CLEAN + last), zhao())


def test_a_note_that_says_two_sided(csv):
    path = csv(CLEAN + "* P values are two-sided.")
    with pytest.warns(wl.AssumptionWarning, match="read as one-sided"):
        wl.read_p_values(path, zhao())
    assert wl.read_p_values(path, zhao(), statistic="p") == ZHAO_P


def test_turned_tables_with_numbered_analyses():
    table = pd.DataFrame([{"hypothesis": "OS", "Analysis 2¹": 0.01, "Analysis 1 p-value": 0.03}])
    assert wl.read_p_values(table, OS) == {"OS": [0.03, 0.01]}
    table = pd.DataFrame([{"hypothesis": "OS", "Analysis 1": 90, "Analysis 2": 180}])
    assert wl.read_counts(table, ["OS"]) == {"OS": [90, 180]}


@pytest.mark.parametrize("heading", ["p (two-sided)", "Pr(>|z|)", "P>|z|", "Pr > ChiSq"])
def test_two_sided_headings(heading):
    wide = pd.DataFrame([{"analysis": 1, f"OS {heading}": 0.04, "OS HR": 1.4}])
    for table in (row({heading: 0.04, "HR": 1.4}), wide):
        with pytest.raises(wl.InputError, match=r"holds two-sided p-values.*two-sided-p"):
            wl.read_p_values(table, OS)
        assert wl.read_p_values(table, OS, **BOTH) == {"OS": [0.98]}


def test_the_output_of_coxph():
    fit = {"coef": -0.4, "exp(coef)": 0.67, "se(coef)": 0.2, "z": -2, "Pr(>|z|)": 0.0455}
    observed = wl.read_observed(row(fit), OS, **BOTH)
    assert wl.analyze(OS, observed).nominal_p[0, 0] == 0.02275


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"p": 0.04}, "needs the direction"),
        ({"p": 0.04, "HR": "1.00"}, "shows no direction"),
        ({"p": 0.04, "estimate": "-0.0"}, "shows no direction"),
        ({"p": 0.04, "coef": 0.4}, "which sign"),
        ({"p": 0.04, "-log HR": -0.4}, "needs the direction"),
        ({"p": 1.5, "HR": 0.5}, "between 0 and 1"),
        ({"p (one-sided)": 0.04, "HR": 0.7}, "Change one"),
        ({"stage p": 0.04, "HR": 0.7}, "Change one"),
    ],
)
def test_what_cannot_be_made_one_sided(columns, message):
    with pytest.raises(wl.InputError, match=message):
        wl.read_p_values(row(columns), OS, **BOTH)


def test_the_estimate_of_a_survival_endpoint_shows_no_direction():
    survival = design("OS", effects={"OS": {"hazard_ratio": 0.7}})
    with pytest.raises(wl.InputError, match="which sign"):
        wl.read_p_values(row({"p": 0.04, "estimate": 0.4}), survival, **BOTH)


def test_two_sided_p_values_rule_out_a_margin(run, csv):
    table = row({"p": 0.04, "HR": 0.66, "events": 100})
    with_margin = design("OS", null={"OS": 1.3})
    assert wl.read_p_values(table, design("OS", null={"OS": 1}), **BOTH) == {"OS": [0.02]}
    with pytest.raises(wl.InputError, match="against a margin"):
        wl.read_p_values(table, with_margin, **BOTH)
    with pytest.raises(wl.InputError, match="against a margin"):
        wl.analyze(with_margin, wl.read_p_values(table, OS, **BOTH))
    rows = "H1,1,0.04,0.66,0.2\nH2,1,0.04,0.67,0.195\nH3,1,0.04,0.76,0.134\n"
    command = ["analyze", STUDY_DATA / "zhao.toml", csv(f"hypothesis,analysis,p,hr,se\n{rows}")]
    command += ["--statistic", "two-sided-p", "--format", "csv"]
    assert "H1,1,0.02," in run(*command)
    assert "against a margin" in run(*command, "--null", "H1=1.3", status=2)


@pytest.mark.parametrize("heading", ["-Z", "Statistic (-z)"])
def test_a_negated_z_is_not_read_as_z(heading):
    table = pd.DataFrame({"hypothesis": ["H1", "H2", "H3"], "analysis": 1, heading: 3.5})
    with pytest.raises(wl.InputError):
        wl.read_p_values(table, wl.example_design())


@pytest.mark.parametrize("heading", ["-log HR", "-ln(HR)"])
def test_a_negated_logarithm_is_named_and_not_read(heading):
    columns = {"hypothesis": ["H1", "H2", "H3"], "analysis": 1, "p": 0.01, heading: 0.4}
    with pytest.warns(wl.AssumptionWarning, match="is not used"):
        found = wl.read_observed(pd.DataFrame(columns), wl.example_design())
    assert set(found["H1"]) == {"p"}


def test_a_hyphen_after_a_name_is_no_minus():
    table = pd.DataFrame({"analysis": [1], "H1-z": 0.0, "H2 - z": 0.0, "H3-p": 0.5})
    assert wl.read_p_values(table, wl.example_design()) == {h: [0.5] for h in ("H1", "H2", "H3")}
