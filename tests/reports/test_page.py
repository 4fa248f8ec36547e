"""The HTML report, and a design in a notebook."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
import sympy
from scipy import stats

import wpgsd_lab as wl
from tests.helpers import CASES, DATA, ZHAO_P, case_design, equicorrelated, one_hypothesis, zhao
from tests.survival_cases import SIMPLE

HOSTILE = ["<script>document.title='x'</script>", r"$\frac{a$ _b", "=1+1 [bold]"]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def test_the_report_holds_the_results_and_the_appendix_does_not():
    page = wl.report(zhao(), ZHAO_P)
    assert "<td>0.02100</td><td>0.02658</td><td>yes</td>" in page  # beside Bonferroni's
    assert wl.__version__ in page
    assert page == wl.report(zhao(), ZHAO_P)
    appendix = wl.report(case_design("fixed_spending"))
    assert "Decisions" not in appendix
    assert f"{CASES['fixed_spending']['p_bound']['H1 & H2']['H1'][1]:.4g}" in appendix
    with pytest.raises(wl.InputError, match="symbols w"):
        wl.report(zhao(weights=[sympy.Symbol("w"), 0, 0]))


def text_of(page):
    """Return the words of a page, with a bar after each cell."""
    body = re.sub(r"</t[dh]>", "|", page.partition("<body>")[2] or page)
    return " ".join(unescape(re.sub("<[^>]*>", "", body)).split())


def two_doses(**trial):
    comparisons = {f"H{n}": {"treatment": f"E{n}", "control": "C"} for n in (1, 2)}
    events = {"E1": [50, 100], "E2": [50, 100], "C": [100, 200]}
    keys = {"alpha": 0.025, "method": "overall", "spending": {"family": "ldof"}}
    trial = {"comparisons": comparisons, "events": events, **trial}
    return wl.Design(wl.Graph.holm(2), trial=trial, **keys)


def test_the_allocation_is_stated_or_said_to_be_assumed():
    text = text_of(wl.report(two_doses(allocation={"E1": 1, "E2": 1, "C": 2})))
    assert "The allocation used is C:E1:E2 = 2:1:1." in text
    assert "logrank" not in text
    assert "logrank test errs" in two_doses(allocation={"E1": 2, "E2": 2, "C": 1})._repr_html_()
    assert "H2|E2|C|" in text
    assert "treatment to control as 0.5:1" in text
    assert "equal allocation is assumed" in two_doses()._repr_html_()
    assert "allocation" not in two_doses().replace(method="bonferroni")._repr_html_()


def test_departures_from_the_plan():
    stopped = two_doses().replace(stopped_after={"H2": 1})
    text = text_of(wl.report(stopped, {"H1": [0.1, 0.001], "H2": [0.7, None]}))
    assert "H2 was stopped after analysis 1." in text
    assert "2|H2|stopped|" in text

    def shown(plan, observed, **keys):
        return text_of(one_hypothesis(plan, observed_counts={"H1": observed}, **keys)._repr_html_())

    assert "overtaken analysis 3, which is void" in shown([100, 200, 300, 400], [140, 310])
    assert "did not have analysis 2" in shown([200, 400], [190, 310, 400], unplanned=[2])
    minimum = shown([200, 300, 400], [170, 320], spending_time="minimum")
    assert "|0.4250|0.7500|1.0000|" in minimum
    assert "Minimum spending for H1" in minimum


def test_what_was_counted_and_every_caution():
    counted = {
        "subjects": {"H1": {"E": [0, 300], "C": [280]}},
        "events": {"H1": {"E": [0, 90], "C": [120]}},
        "cautions": ["Two subjects have no <row>."],
    }
    with pytest.warns(wl.AssumptionWarning, match="reached"):
        design = one_hypothesis([100, 200]).replace(observed_counts={"H1": [210]}, counted=counted)
    text = text_of(wl.report(design, {"H1": [0.5]}))  # and raises neither again
    assert "H1|E||90 / 300| H1|C|120 / 280||" in text
    assert "Caution: Two subjects have no <row>." in text
    assert "Caution: At analysis 1, an interim, H1 has reached" in text


@pytest.mark.parametrize("method", ["overall", "bonferroni"])
def test_p_values_that_are_not_defined(method):
    spending = {"family": "xi_gallo_3", "gamma": 0.025}
    design = equicorrelated(wl.Graph.holm(2), 0.5, [1, 2, 3, 4], spending=spending, method=method)
    with pytest.warns(wl.AssumptionWarning, match="not defined") as raised:
        text = text_of(wl.report(design, {"H1": [0.2, 0.2, 0.2, 1e-6], "H2": [0.3] * 4}))
    assert [warning.filename for warning in raised] == [__file__]
    assert re.search(r"4\|H1\|1.000e-06\|(not defined\|)+yes", text)
    assert "Caution: From analysis" in text
    assert not re.search(r"\bnan\b", text)


def test_the_comparison_never_stops_a_report(monkeypatch):
    def refuse(*_):
        raise wl.InfeasibleError("It overspends.")

    monkeypatch.setattr("wpgsd_lab.reports.page.adjusted_p_of", refuse)
    text = text_of(wl.report(zhao(), ZHAO_P))
    assert "2|H1|0.01500|0.01586|0.02100|yes|" in text
    assert "cannot be shown for comparison: It overspends." in text


def test_estimates_under_entangled_graphs_and_classical_bounds():
    graph = wl.EntangledGraph([wl.Graph.holm(2), wl.Graph.fallback(2)])
    keys = {"method": "bonferroni", "spending": {"family": "haybittle_peto"}}
    design = equicorrelated(graph, 0.5, [200, 400], **keys)
    observed = {
        "H1": {"p": [0.0002], "hazard_ratio": [0.6], "events": [200]},
        "H2": [0.3],
    }
    text = text_of(wl.report(design, observed))
    repeated = 0.6 * np.exp(3.0902 * 2 / np.sqrt(200))
    assert f"1|H1|0.600|1.00|{repeated:.3f}|1.00|" in text
    assert "The graphs become:" in text
    assert "Classical bounds have no spending function" in text


def test_a_survival_design_needs_no_further_argument():
    case = json.loads((DATA / "protocol_bounds.json").read_text())["survival"][0]
    model = SIMPLE | {
        "enrolment": {"durations": [6, 12], "rates": np.ravel(case["enrol_rate"])},
        "analyses": [{"fraction": 0.5}, {"fraction": 0.75}, {"date": 36}],
    }
    design = one_hypothesis([1, 2, 3]).replace(survival=model)
    text = text_of(wl.report(design))
    assert "1|19.5|488| 2|26.1|488| 3|36.0|488|" in text
    assert "H1|3|488|336.4|0.700|" in text
    assert "H1|0.025|3|336.4|2.0141|0.02200|" in text
    assert "H1|0.258|0.685|0.900|" in text
    futile = text_of(wl.report(design.replace(futility={"z": [0, 0.5]}), {"H1": [0.6]}))
    assert "not rejected; at or below its futility bound at analysis 1" in futile
    assert "H1|0|0.50000|-|" in futile


def test_a_margin_is_never_silently_ignored():
    with pytest.raises(wl.InputError, match="among that hypothesis's observed values"):
        wl.report(zhao(), ZHAO_P, null=1.3)


def test_a_notebook_shows_symbols_and_keeps_names_as_text():
    w = sympy.Symbol("w")
    html = equicorrelated(wl.Graph.holm(HOSTILE, [w, w, 1 - 2 * w]), 0.5, [w, 1])._repr_html_()
    assert "<script>" not in html
    assert f"{HOSTILE[2]}|1 - 2*w|" in text_of(html)


def test_a_name_that_the_font_lacks_is_no_fault(recwarn):
    assert "全体" in wl.report(equicorrelated(wl.Graph.holm(["全体"]), 1))
    assert not recwarn.list


PROBE = """<!DOCTYPE html><iframe src="report.html" width="700" onload="
  const page = this.contentDocument;
  document.body.textContent = JSON.stringify({
    title: page.title, text: page.body.innerText, scripts: page.scripts.length,
    images: [...page.images].map(image => image.naturalWidth),
    requests: this.contentWindow.performance.getEntriesByType('resource').length,
  })"></iframe>"""


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_report_in_a_browser(tmp_path):
    design = equicorrelated(wl.Graph.holm(HOSTILE), 0.5, [1, 2], method="bonferroni")
    p = dict(zip(HOSTILE, [[1e-5, 0.5], [0.5, 0.01], [0.5, 0.5]], strict=True))
    wl.report(design, p, path=tmp_path / "report.html", title="<b>Trial</b>")
    (tmp_path / "probe.html").write_text(PROBE)
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = [
        CHROMIUM,
        "--headless",
        "--no-first-run",
        *(f"--disable-{name}" for name in quiet),
        f"--user-data-dir={tmp_path / 'profile'}",
        "--allow-file-access-from-files",
    ]
    command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []

    def browse(option, name):
        return subprocess.run(
            [*command, option, (tmp_path / name).as_uri()],
            capture_output=True,
            text=True,
            timeout=120,
            check=True,
        ).stdout

    seen = json.loads(
        unescape(re.search("<body>(.*)</body>", browse("--dump-dom", "probe.html"), re.S)[1])
    )
    assert (seen["title"], seen["scripts"], seen["requests"]) == ("<b>Trial</b>", 0, 0)
    assert all(name in seen["text"] for name in HOSTILE)
    assert len(seen["images"]) == 5
    assert min(seen["images"]) > 0
    browse(f"--print-to-pdf={tmp_path / 'report.pdf'}", "report.html")
    assert (tmp_path / "report.pdf").read_bytes().startswith(b"%PDF")


def test_a_plan_leads_with_its_power():
    effects = {"H1": {"rates": {"treatment": 0.63, "control": 0.48}}}
    design = one_hypothesis([500], alpha=0.01, effects=effects)
    power = re.match(r"[^.]* Power H1: (.+?)% power", text_of(wl.report(design)))
    assert float(power[1]) == pytest.approx(85.55, abs=0.3)  # rpact 3.3.4
    assert text_of(wl.report(design, {"H1": [0.001]})).startswith("Multiplicity: results Decisions")
    assert "chance of a false rejection" in wl.report(design, drift=0)
    assert "This page has no power" in wl.report(design.replace(effects=None))


def test_an_open_hypothesis_has_its_next_test():
    design = zhao(stopped_after={"H2": 1})
    text = text_of(wl.report(design, {"H1": [0.3], "H2": [0.3], "H3": [1e-5]}))
    assert "H1: not rejected; its next test is at analysis 2 H2: not rejected H3: rejected" in text


def test_the_estimates_after_a_stop():
    z, events = np.array([1.86, 3.225]), np.array([113, 245])
    observed = {"p": stats.norm.sf(z), "hazard_ratio": np.exp(-2 * z / np.sqrt(events))}
    page = wl.report(one_hypothesis([113, 245, 370]), {"H1": observed | {"events": events}})
    assert "2|H1|hazard ratio|0.663|0.516|0.852|" in text_of(page)  # rpact 3.3.4
