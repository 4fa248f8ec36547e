"""Every table, plot, explanation and command, given an adapted design."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wpgsd_lab as wl
from tests.adapted_designs import ARMS, COUNTS, INTERIM, NAMES, case, plan


def table_of(p):
    rows = []
    for name, entry in p.items():
        heading, values = ("stage p", entry["stage_p"]) if "stage_p" in entry else ("p", entry)
        rows += [{"hypothesis": name, "analysis": k, heading: v} for k, v in enumerate(values, 1)]
    return pd.DataFrame(rows)


@pytest.mark.parametrize("name", NAMES)
def test_each_function_and_command_is_right_or_refuses(name, run, tmp_path):
    adapted, p, counts = case(name)
    design = adapted.replace(observed_counts=counts) if counts else adapted
    result = wl.analyze(design, p)
    assert result.rejected.values[:, -1].tolist() == [True, False]
    adjusted = result.adjusted_p.values
    for same in (p, wl.read_p_values(table_of(p), adapted), wl.read_observed(table_of(p), design)):
        np.testing.assert_allclose(wl.adjusted_p(design, same).adjusted_p, adjusted, rtol=1e-6)
    explanation = wl.explain(design, p)
    assert explanation.decisions["H1"].rejected_at == len(design.analyses)
    assert "conditional error" in explanation.decisions["H1"].text
    assert not explanation.steps
    for text in (str(explanation), design._repr_html_(), *map(wl.format_table, (design, result))):
        assert "was adapted after analys" in text
    assert "conditional error" in wl.format_table(wl.boundaries(design))
    assert wl.wpgsd_table(result).H1.iloc[-3] == result.p_bound.sel(intersection="H1")[0, -1]
    for refused in (wl.plot_spending, wl.plot_events, wl.protocol_table, wl.timeline):
        with pytest.raises(wl.InputError, match="was adapted after"):
            refused(design)
    with pytest.raises(wl.InputError, match="was adapted after"):
        wl.report(design, drift=3)
    with pytest.raises(wl.InputError, match="was adapted after"):
        wl.plot_forest(result)
    if name == "python spending":  # no file can hold it
        return
    assert wl.design_of(result) == design
    file, observed, more = tmp_path / "adapted.toml", tmp_path / "p.csv", []
    wl.save_design(adapted, file)
    table_of(p).to_csv(observed, index=False)
    if counts:
        more = ["--counts", tmp_path / "counts.csv"]
        frame = pd.DataFrame({h: pd.Series(n, range(1, len(n) + 1)) for h, n in counts.items()})
        frame.to_csv(more[1], index_label="analysis")
    rows = json.loads(run("analyze", file, observed, "--format", "json", *more))
    assert [row["adjusted_p"] for row in rows] == pytest.approx(adjusted.ravel().tolist())
    assert "later bounds hold only for" in run("bounds", file, *more)
    assert "after the adaptation" in run("weights", file)
    assert "was adapted after" in run("protocol", file, *more, status=2)


@pytest.mark.parametrize("name", ["twice", "survival", "allocation"])
def test_the_report_shows_the_plan_the_change_and_the_conditional_error(name):
    adapted, p, counts = case(name)
    page = wl.report(adapted.replace(observed_counts=counts), p if name != "survival" else None)
    for text in ("Design, as planned", "Conditional error after analysis 1", "<td>adapted</td>"):
        assert text in page
    assert "Bonferroni adjusted" not in page
    if name == "twice":
        planned = page.partition("Design, as planned")[2]
        assert "<td>300</td>" in planned
        assert "<td>500</td>" not in planned
        assert "is now to be 500 at analysis 3; it was to be 300" in page
        assert "Conditional error after analysis 2" in page


def test_the_plots_show_the_adaptation():
    adapted = case("counts")[0]
    assert [text.get_text() for text in wl.plot_graph(adapted).axes[0].texts] == ["H1\n1"]
    assert "adaptation" in [text.get_text() for text in wl.plot_bounds(adapted).legends[0].texts]


def test_a_dropped_hypothesis_that_is_rejected_later():
    # H2 crosses its own bound of 0.0015 at the interim, but not the intersection's.
    adapted = wl.adapt(plan(counts=COUNTS), {"H1": [0.2], "H2": [0.0012]}, drop="H2")
    decision = wl.explain(adapted, {"H1": [0.2, 0.01], "H2": [0.0012]}).decisions["H2"]
    assert decision.rejected_at == 2
    assert "H2 was dropped after analysis 1. It had crossed its own bound" in decision.text


def test_a_rejection_at_once():
    design = plan(counts={"H1": [90, 100], "H2": [90, 100]}, method="bonferroni")
    design = design.replace(spending=wl.Spending("hsd", gamma=-20))
    p = {"H1": [0.003], "H2": [0.003]}
    text = str(wl.explain(wl.adapt(design, p, reject_at_once=True), p))
    bound = wl.boundaries(design).z_bound.sel(intersection="H1 & H2", hypothesis="H1").item(1)
    error = 2 * stats.norm.cdf((0.9**0.5 * stats.norm.isf(0.003) - bound) / math.sqrt(0.1))
    assert "H1 is rejected at analysis 1" in text
    assert f"conditional error of {error:.3f}, so it is rejected at once" in text


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wl.save_design(plan(counts=COUNTS, tested_at={"H2": [2]}), "counts.toml")
    wl.save_design(plan(trial=ARMS), "arms.toml")
    for name, text in {
        "interim.csv": "analysis,H1,H2\n1,0.08,0.3\n",
        "more.csv": "analysis,H1\n1,100\n2,300\n",
        "events.toml": "A1 = [50, 200]",
        "graph.toml": 'hypotheses = ["H1", "H2"]\nweights = [1, 0]\nedges = { H1 = { H2 = 1 } }',
    }.items():
        (tmp_path / name).write_text(text)


@pytest.mark.usefixtures("files")
def test_the_command_adapts_as_the_function_does(run):
    options = "--drop H2 --new-counts more.csv --reject-at-once -o new.toml"
    printed = run("adapt", "counts.toml", "interim.csv", *options.split())
    for text in ("H2 was dropped", "Conditional error after analysis 1", "p-value bounds"):
        assert text in printed
    changes = {"drop": "H2", "counts": {"H1": [100, 300]}, "reject_at_once": True}
    assert wl.load_design("new.toml") == wl.adapt(wl.load_design("counts.toml"), INTERIM, **changes)
    options = "--new-events events.toml --new-allocation A1=3 --new-graph graph.toml -o new.json"
    run("adapt", "arms.toml", "interim.csv", *options.split())
    changes = {"events": {"A1": [50, 200]}, "allocation": {"A1": 3}}
    graph = wl.Graph(2, [1, 0], [[0, 1], [0, 0]])
    assert wl.load_design("new.json") == wl.adapt(plan(trial=ARMS), INTERIM, graph=graph, **changes)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o arms.toml", "also an input"),
        ("--new-graph graph.toml -o graph.toml", "also an input"),
        ("-o new.csv", "End its name in .toml"),
        ("--new-graph events.toml", "A1"),
        ("--new-allocation A1=3,C", "NAME=VALUE"),
    ],
)
def test_the_command_refuses(run, options, message):
    assert message in run("adapt", "arms.toml", "interim.csv", *options.split(), status=2)
