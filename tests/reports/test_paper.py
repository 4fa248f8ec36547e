"""Tables as Markdown, LaTeX and xlsx, each read back by another program."""

import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
import sympy
import xarray as xr
from markdown_it import MarkdownIt

import wpgsd_lab as wl
from tests.helpers import CASES, ZHAO_P, equicorrelated, zhao

NAMES = [
    "=SUM(A1:A2)",
    r"[a](b) | *c* `d` <i>_e_ ~~f~~ $g$",
    r"\input{x} 5% #1 ^ -- PD-L1≥1 β",
    "#N/A",
    "-",
]
BOUNDS = CASES["zhao_table_overall"]["p_bound"]


def read_markdown(text):
    """Return each table's rows, and fail on any markup within a cell."""
    tables = []
    inside = False
    for token in MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(text):
        if token.type in ("table_open", "table_close"):
            inside = token.type == "table_open"
            tables += [[]] if inside else []
        elif token.type == "tr_open":
            tables[-1].append([])
        elif token.type == "inline":
            assert {child.type for child in token.children} <= {"text"}
            if inside:
                tables[-1][-1].append("".join(child.content for child in token.children))
    return tables


def tables(result):
    return read_markdown(wl.format_table(result))


@pytest.fixture(scope="module")
def named():
    design = equicorrelated(wl.Graph.holm(NAMES), 0.5, [100, 200], method="bonferroni")
    return wl.analyze(design, {name: [0.5, 1e-6] for name in NAMES})


def test_decisions_whole_and_selected():
    result = wl.analyze(zhao(analyses=["interim", "final"]), ZHAO_P)
    (whole,) = tables(result)
    assert whole[4] == ["final", "H1", "0.01500", "0.01586", "0.02100", "yes"]
    assert tables(result.sel(analysis=2, hypothesis="H1")) == [[whole[0], whole[4]]]
    assert tables(result.transpose("analysis", ...)) == [whole]
    (adjusted,) = tables(wl.adjusted_p(zhao(), ZHAO_P))
    assert adjusted[4] == ["2", "H1", "0.01500", "0.02100", "yes"]


def test_bounds_whole_and_as_one_variable():
    result, expected = wl.boundaries(zhao()), BOUNDS["H1 & H2"]
    p, z = tables(result.sel(intersection="H1 & H2"))
    assert p[2] == ["2", "H1 & H2", *(f"{expected[h][1]:.4g}" for h in expected), "-", "0.02500"]
    assert float(z[2][2]) == pytest.approx(2.1855, abs=1e-3)
    (alone,) = tables(result.p_bound)
    assert ["H1 & H2", "H1", *(f"{bound:.4g}" for bound in expected["H1"])] in alone
    assert len(alone) == 1 + 12  # only members have rows


def test_an_estimate_has_the_digits_that_its_error_allows():
    result = xr.Dataset(
        {"power": ("w", [0.812345, np.nan]), "power_se": ("w", [0.0042, np.nan])},
        {"w": [0.1, 0.25]},
    )
    assert tables(result) == [
        [["w", "power", "standard error"], ["0.1", "0.812", "0.0042"], ["0.25", "-", "-"]]
    ]


def test_power_and_a_sweep_of_it():
    power = wl.power(zhao(), 3, trials=2**15)
    row = next(row for row in tables(power)[0] if row[:2] == ["H3", "2"])
    expected = power.power.sel(hypothesis="H3", analysis=2).item()
    assert any(abs(float(cell) - expected) < 1e-3 for cell in row[2:])
    study = wl.Study(zhao(), drift=sympy.Symbol("d"), trials=2**15)
    swept = wl.sweep(study, {"d": [2, 3]}).power.sel(analysis=2)
    (table,) = tables(swept)
    assert table[0] == ["d", "H1", "H2", "H3"]
    assert float(table[2][3]) == pytest.approx(expected, abs=1e-4)
    assert "(analysis = 2)" in wl.format_table(swept)


def test_hazard_ratios_are_on_their_own_scale():
    design = equicorrelated(wl.Graph.holm(2), 0, [400], method="bonferroni")
    result = wl.confidence_bounds(
        design,
        {"H2": [1.0]},
        {"H1": [0.1], "H2": [1.0]},
        {"H1": 1.3},
        hazard_ratio={"H1": [0.8]},
    )
    ratios, estimates, _after_a_stop = tables(result)
    assert ratios[1] == ["1", "H1", "0.800", "1.30", f"{0.8 * np.exp(0.196):.3f}", "1.30"]
    assert estimates[1] == ["1", "H2", "1.00", "1.00", "-0.960", "-0.960", "0"]


def test_exact_values_stay_exact():
    assert r"H3 & $\frac{2}{5}$ & $\frac{1}{2}$" in wl.format_table(zhao().graph, "latex")
    assert "sqrt(2)/2" in tables(zhao().correlation)[0][1]
    assert tables(zhao().graph.intersection_weights())[0][1][1:] == ["3/10", "3/10", "2/5"]


def test_one_variable_keeps_its_side_of_a_usual_alpha():
    p = xr.DataArray([0.0250004, 0.0209996], {"hypothesis": ["A", "B"]}, name="adjusted_p")
    assert tables(p)[0][1:] == [["A", "0.0250004"], ["B", "0.02100"]]


def test_a_frame_of_one_s_own():
    frame = pd.DataFrame({"n": [10, 20], "ok": [True, None], "x": [12345.678, 1e-7]}, ["a", "b"])
    assert tables(frame)[0][1:] == [["a", "10", "yes", "12346"], ["b", "20", "-", "1.000e-07"]]


def test_names_stay_text_in_markdown(named):
    assert [row[1] for row in tables(named)[0][1:6]] == NAMES
    read_markdown(wl.format_table(named, title=NAMES[1]))


def test_names_stay_text_and_numbers_stay_numbers_in_a_workbook(named, tmp_path):
    wl.save_table(named, tmp_path / "t.xlsx", title=NAMES[0])
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    sheet = book["Table 1"]
    assert [(cell.value, cell.data_type) for cell in sheet["B"][1:6]] == [(n, "s") for n in NAMES]
    assert (book["Captions"]["B1"].value, book["Captions"]["B1"].data_type) == (NAMES[0], "s")
    assert (sheet["C2"].number_format, sheet["C7"].number_format) == ("0.0000", "0.000E+00")
    read = pd.read_excel(tmp_path / "t.xlsx")["adjusted p"]
    np.testing.assert_allclose(read, named.adjusted_p.T.values.ravel(), rtol=1e-14)


def test_latex_keeps_subscripts_and_every_digit_of_a_whole_number():
    text = wl.format_table(pd.DataFrame({"H₁": [1234567]}), "latex")
    assert r"H\textsubscript{1}" in text
    assert "$1234567$" in text


def test_latex_escapes(named):
    text = wl.format_table(named, "latex")
    assert r"\textbackslash{}input\{x\} 5\% \#1" in text
    assert r"PD-L1$\geq$1 $\beta$" in text
    assert r"$1.000 \times 10^{-6}$" in text
    assert "\n{[}" in wl.format_table(wl.Graph.holm(NAMES), "latex")  # no argument of \\


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles(named, tmp_path):
    design = wl.design_of(named)
    results = [named, design.graph, wl.boundaries(design), wl.protocol_table(design, 3)]
    body = "".join(wl.format_table(result, "latex", title=NAMES[2]) for result in results)
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "t.tex").write_text(preamble + body + r"\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert run.returncode == 0, run.stdout[-1000:]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_draft):
        raise OSError("The disk is full.")

    (path := tmp_path / "t.xlsx").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="full"):
        wl.save_table(zhao().graph, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wl.format_table([1]), "list has no table"),
        (lambda: wl.format_table(zhao().graph, "xlsx"), "Use save_table"),
        (lambda: wl.format_table(zhao().graph, "latx"), "latex"),
        (lambda: wl.save_table(zhao().graph, "t.docx"), "End its name in"),
        (lambda: wl.format_table(xr.DataArray(np.zeros(10**5))), "select with .sel"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(wl.InputError, match=message):
        call()


def test_a_verification_and_its_coverage():
    report = wl.verify("bonferroni", ["fwer"], design=zhao(), effort=0.02)
    outcomes, coverage = tables(report)
    assert outcomes[1][:2] == ["fwer", "passed"]
    assert coverage[1:] == [list(row) for row in report.coverage.rows()]
    assert tables(report.coverage) == [coverage]
