"""Plots and the HTML report."""

import io
import itertools
import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
import sympy
import xarray as xr

import wpgsd_lab as wl
from tests.helpers import CASES, ZHAO_P, case_design, equicorrelated, zhao

HOSTILE = ["<script>document.title='x'</script>", r"$\frac{a$ _b", "=1+1 [bold]"]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.mark.parametrize(
    "graph",
    [
        wl.Graph.holm(1),
        wl.Graph.holm(HOSTILE),
        wl.Graph.holm(8, [n / 36 for n in range(1, 9)]),
        wl.Graph.fallback([f"Overall survival in population {n}" for n in range(8)]),
        wl.Graph.successive(["A", "B", "C"], ["a", "b", "c"], gamma=1 - wl.epsilon),
    ],
)
def test_no_labels_of_a_graph_overlap(graph):
    figure = wl.plot_graph(graph)
    figure.savefig(io.BytesIO(), format="png")
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) == len(graph.weights) + sum(g != 0 for row in graph.transitions for g in row)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)


def test_plots_show_the_numbers_and_keep_names_as_text():
    design = equicorrelated(wl.Graph.holm(HOSTILE), 0.5, [1, 2])
    bounds = wl.boundaries(design)
    values = xr.DataArray(
        [[1.0, np.nan], [3, 4]], {HOSTILE[1]: HOSTILE[1:], "x": [1, 2]}, name=HOSTILE[1]
    )
    figures = [
        wl.plot_bounds(bounds),
        wl.plot_spending(design),
        wl.plot_sweep(values),
        wl.plot_sweep(values, hue=HOSTILE[1]),
    ]
    for figure in figures:
        figure.savefig(io.BytesIO(), format="png")  # would fail on the broken formula
    np.testing.assert_array_equal(figures[0].axes[0].lines[0].get_ydata(), bounds.z_bound[0, 0])
    assert figures[1].axes[0].lines[1].get_ydata() == pytest.approx([0.0015253, 0.025], rel=1e-4)
    assert figures[2].axes[0].images[0].get_array().mask.tolist() == [[False, False], [True, False]]
    assert figures[3].axes[0].lines[1].get_ydata().tolist() == [3, 4]
    with pytest.raises(wl.InputError, match="until one or two are left"):
        wl.plot_sweep(bounds.p_bound)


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
    assert len(seen["images"]) == 4
    assert min(seen["images"]) > 0
    browse(f"--print-to-pdf={tmp_path / 'report.pdf'}", "report.html")
    assert (tmp_path / "report.pdf").read_bytes().startswith(b"%PDF")
