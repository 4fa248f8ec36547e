"""The built-in methods pass the checks on the designs that users write."""

import math
import re
import tomllib

import pytest

import wpgsd_lab as wl
from tests.helpers import ROOT, STUDY_DATA
from tests.keyed_designs import KEYED, keyed

METHODS = ("bonferroni", "overall", "separate", "fixed")
CHECKS = [
    *("fwer", "relabelling", "bounds_agree", "no_later_data", "no_later_counts"),
    *("monotone_in_p", "monotone_in_alpha", "monotone_over_analyses", "well_ordered"),
]
IN_THE_MANUAL = {
    f"{page.stem}-{n}": text
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for n, text in enumerate(re.findall(r"^```toml\n(.*?)^```", page.read_text(), re.S | re.M))
}


def assert_passes(design, method, checks):
    report = wl.verify(method, checks, design=design, effort=0.01, time_limit=math.inf)
    assert report.passed, report
    for check in checks:  # only a check that does not apply may be skipped
        assert report[check].status == "passed" or re.search("several|matrix", report[check].detail)


@pytest.mark.parametrize("name", [name for name in KEYED if name != "adapted"])
def test_designs_with_each_key(name):
    design = keyed(name)
    assert_passes(design, design.method, CHECKS)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_on_a_survival_design_with_futility(method):
    design = keyed("survival")
    if method == "fixed":
        design = design.replace(method=method, cumulative_alpha=[0.005, 0.025])
    assert_passes(design, method, ["relabelling", "bounds_agree"])


@pytest.mark.parametrize("name", IN_THE_MANUAL)
def test_designs_in_the_manual(name):
    design = wl.Design.from_dict(tomllib.loads(IN_THE_MANUAL[name]))
    assert_passes(design, "bonferroni", ["relabelling"])


@pytest.mark.parametrize("path", sorted(STUDY_DATA.glob("*.toml")), ids=lambda path: path.stem)
def test_designs_of_the_studies(path):
    design = wl.load_design(path)
    assert_passes(design.subs(dict.fromkeys(design.symbols, 0.3)), "bonferroni", ["relabelling"])
