"""The commands join a design, its observed counts and its results before they judge them."""

import pytest

DESIGN = """
alpha = 0.025
method = "bonferroni"
hypotheses = ["H1"]
weights = [1]
transitions = [[0]]
spending = { family = "ldof" }
counts = { H1 = [200, 400] }
analyses = ["IA", "FA"]
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plan.toml").write_text(DESIGN)
    (tmp_path / "extra.toml").write_text(DESIGN + "unplanned = [2]")
    (tmp_path / "typed.toml").write_text(
        DESIGN + "unplanned = [2]\nobserved_counts.H1 = [190, 310]"
    )
    (tmp_path / "counts.csv").write_text("analysis,H1\nIA,190\nunplanned 2,310\n")
    (tmp_path / "p.csv").write_text("analysis,H1\n1,0.1\n2,0.05\n")


@pytest.mark.parametrize(
    "command",
    [
        ["bounds"],
        ["correlation"],
        ["protocol"],
        ["analyze", "p.csv"],
        ["explain", "p.csv"],
        ["power", "--drift", "3"],
        ["conditional-power", "p.csv"],
    ],
    ids=lambda command: command[0],
)
def test_counts_are_merged_before_the_design_is_validated(run, command):
    name, *rest = command
    assert run(name, "extra.toml", *rest, "--counts", "counts.csv") == run(
        name, "typed.toml", *rest
    )


def test_power_takes_the_format_from_the_ending(run, tmp_path):
    run("power", "plan.toml", "-o", "power.tex", "--drift", "3")
    assert (tmp_path / "power.tex").read_text().startswith(r"\begin{")


@pytest.mark.filterwarnings("always::wpgsd_lab.AssumptionWarning")
def test_the_report_says_that_estimates_are_left_out(run, tmp_path):
    (tmp_path / "r.csv").write_text("hypothesis,analysis,p,hr\nH1,1,0.01,0.7\n")
    assert "The estimates are left out" in run("report", "plan.toml", "r.csv")


def test_responders_are_tested_against_the_designs_margin(run, tmp_path):
    (tmp_path / "rates.toml").write_text(DESIGN.replace("200, 400", "300, 600") + "null = -0.1")
    (tmp_path / "r.csv").write_text(
        "hypothesis,analysis,responders trt,n trt,responders control,n control\n"
        "H1,IA,168,200,88,100\n"
    )
    shown = run("analyze", "rates.toml", "r.csv")
    # The Z and the interval are gsDesign's.
    for text in ("1.508", "-0.117", "0.0497", "not yet", "multiplicity"):
        assert text in shown
