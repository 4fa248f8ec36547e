"""Every example in the README, the manual and the docstrings runs, and so does every study."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import shutil
import sys
import tomllib

import numpy as np
import pytest
import sympy

import wpgsd_lab as wl
from tests.helpers import ROOT, STUDY_DATA
from wpgsd_lab.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
SAVED = r"as `([\w.-]+)`:\n\n```\w+\n(.*?)^```"  # a file that the reader is told to save
STUDIES = sorted(
    {file.stem for file in (ROOT / "studies").glob("*.py")}
    - {"__init__", "common", "baseline", "benchmark", "accuracy", "judges"}
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(STUDY_DATA, tmp_path / "studies" / "data")
    monkeypatch.chdir(tmp_path)
    for name, text in re.findall(SAVED, page.read_text(), re.S | re.M):
        (tmp_path / name).write_text(text)
    assert not doctest.testfile(
        str(page), module_relative=False, optionflags=FLAGS, encoding="utf-8"
    ).failed
    for text in blocks(page, "toml"):
        assert wl.boundaries(wl.Design.from_dict(tomllib.loads(text))).p_bound.max() > 0
    for command, expected in re.findall(
        r"^\$ wpgsd-lab (.*)\n([^$]*)", "".join(blocks(page, "console")), re.M
    ):
        with pytest.raises(SystemExit, match="0"):
            main(shlex.split(command))
        printed = capsys.readouterr().out
        assert doctest.OutputChecker().check_output(expected, printed, FLAGS), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_and_source_files_of_a_page_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"\b(?:tests|studies|properties|wpgsd_lab)/[\w/]+\.py\b", text):
        assert (ROOT / path).exists(), path


def test_the_contents_list_every_page_once():
    listed = re.findall(r"^\| \[.*?\]\((docs/.*?)\)", PAGES[0].read_text(), re.M)
    assert sorted(listed) == sorted(f"docs/{page.name}" for page in PAGES[1:])


def test_the_docstrings():
    names = {"wl": wl, "np": np, "sympy": sympy}
    modules = [
        importlib.import_module(found.name)
        for found in pkgutil.walk_packages(wl.__path__, "wpgsd_lab.")
    ]
    results = [doctest.testmod(module, extraglobs=names, optionflags=FLAGS) for module in modules]
    assert sum(result.attempted for result in results) > 30
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_at_small_size(study, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [study, "--small", "--output", str(tmp_path)])
    runpy.run_module(f"studies.{study}", run_name="__main__")
    assert any(tmp_path.iterdir())


def test_the_benchmark_s_baseline_is_the_published_algorithm():
    from studies import baseline
    from tests.helpers import CASES, case_design

    for name in ("zhao_table_overall", "common_control_3x2"):
        bounds = baseline.all_bounds(case_design(name), baseline.scipy_cdf)["H1 & H2"]
        np.testing.assert_allclose(
            bounds, list(CASES[name]["p_bound"]["H1 & H2"].values()), atol=3e-5
        )
