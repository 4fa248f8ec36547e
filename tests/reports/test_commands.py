"""The commands' tables in each format."""

import io

import pandas as pd
import pytest

from tests.helpers import STUDY_DATA

DESIGN, OBSERVED = STUDY_DATA / "zhao.toml", STUDY_DATA / "zhao.csv"


@pytest.mark.parametrize(
    ("command", "heading"),
    [
        (["analyze", DESIGN, OBSERVED, "--intersections"], "adjusted p"),
        (["bounds", DESIGN], "alpha spent"),
        (["weights", DESIGN], "H3"),
        (["correlation", DESIGN], "H3, 2"),
        (["protocol", DESIGN, "--hazard-ratio", "0.7"], "Z bound"),
    ],
    ids=lambda value: value[0],
)
def test_each_format_for_a_paper(run, tmp_path, command, heading):
    assert heading in run(*command, "--format", "markdown").splitlines()[2]
    assert run(*command, "--format", "latex", "-o", tmp_path / "t.tex") == ""
    assert (tmp_path / "t.tex").read_text().startswith(r"\begin{")
    run(*command, "--format", "xlsx", "-o", tmp_path / "t.xlsx")
    assert pd.read_excel(tmp_path / "t.xlsx")[heading].dtype == float
    assert "--output NAME.xlsx" in run(*command, "--format", "xlsx", status=2)
    for ending, start in ((".tex", b"\\begin{"), (".md", b""), (".XLSX", b"PK")):
        assert run(*command, "-o", tmp_path / f"u{ending}") == ""
        assert (tmp_path / f"u{ending}").read_bytes().startswith(start)
    assert (tmp_path / "u.md").read_text("utf-8") == run(*command, "--format", "markdown")
    assert "Change one" in run(*command, "--format", "csv", "-o", tmp_path / "t.md", status=2)


def test_the_protocol_s_effects_reach_the_report(run):
    effects = ["--hazard-ratio", "1", "--null", "H1=1.3", "--allocation", "2"]
    table = pd.read_csv(io.StringIO(run("protocol", DESIGN, *effects, "--format", "csv")))
    assert (table.crossing_alternative > table.crossing_null).tolist() == [
        name == "H1" for name in table.hypothesis
    ]
    assert f"<td>{table.crossing_alternative[1]:.4f}</td>" in run("report", DESIGN, *effects)


@pytest.mark.filterwarnings("ignore::wpgsd_lab.AssumptionWarning")
def test_the_terminal_shows_estimates(run, tmp_path):
    rows = [f"1,H{n},0.01,0.6,{events}" for n, events in ((1, 100), (2, 110), (3, 225))]
    (tmp_path / "r.csv").write_text("\n".join(["analysis,hypothesis,p,hazard_ratio,events", *rows]))
    printed = run("analyze", DESIGN, tmp_path / "r.csv")
    assert "Hazard ratios, with one-sided 97.5% confidence bounds" in printed
    assert "The simultaneous bounds hold" in printed


@pytest.mark.parametrize(
    ("name", "assumed"),
    [
        ("response_pfs_os", "assumed to be 58% on treatment against 38% on control"),
        ("non_inferiority", "non-inferiority margin of 1.3"),
    ],
)
@pytest.mark.filterwarnings("ignore:The design leaves some correlations open")
def test_a_protocol_goes_from_its_file_to_a_report(run, name, assumed):
    page = run("report", STUDY_DATA / f"{name}.toml")
    assert assumed in page
    assert page.index("% power") < page.index("expected duration") < page.index("<table")
