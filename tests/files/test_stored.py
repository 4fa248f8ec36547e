"""Design files and results: round trips, and the samples of each released format."""

import pickle

import numpy as np
import pytest
import xarray as xr

import wpgsd_lab as wl
from tests.helpers import CASES, DATA, STUDY_DATA, case_design, zhao

TEXT = (STUDY_DATA / "zhao.toml").read_text()


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_saved_design_is_the_same_design(tmp_path, suffix):
    odd = ['a"b\\c', "ü = [1]\n", "family"]
    e = wl.epsilon
    named = wl.Design(
        wl.Graph(odd, [1, 0, 0], {odd[0]: {odd[1]: 1 - e, odd[2]: e}}),
        alpha="1/30",
        method="bonferroni",
        counts={name: [1, 2] for name in odd},
        spending={name: {"family": "ldof"} for name in odd},
    )
    for design in (case_design("two_endpoints_separate"), named):
        wl.save_design(design, tmp_path / f"d.{suffix}")
        assert wl.load_design(tmp_path / f"d.{suffix}") == design


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_design_from_windows(tmp_path, encoding):
    (tmp_path / "d.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert wl.load_design(tmp_path / "d.toml") == zhao()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("d.toml", TEXT.replace("0.025", "0,025"), "not valid TOML.*line 3"),
        ("d.toml", TEXT + "look_back = false", "must come before any"),
        ("d.toml", "# é\n" + TEXT, "not UTF-8 text at line 1"),
        ("d.json", '{"alpha": 0.025, "alpha": 0.05}', "'alpha' appears twice"),
        ("d.json", "[1]", "table of keys"),
        pytest.param("d.json", "[" * 100_000, "not valid JSON", id="deep"),
    ],
)
def test_a_bad_design_file(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content.encode("cp1252"))
    with pytest.raises(wl.InputError, match=message):
        wl.load_design(tmp_path / name)


def test_a_failed_save_loses_nothing(tmp_path):
    (tmp_path / "d").write_text("old")
    with pytest.raises(wl.InputError, match="Python spending function"):
        wl.save_design(zhao(spending=lambda t, alpha: t * alpha), tmp_path / "d")
    with pytest.raises(wl.InputError, match="the attribute 'bad'"):
        wl.save_result(xr.Dataset(attrs={"bad": object()}), tmp_path / "d")
    with pytest.raises(wl.InputError, match="mixed"):
        wl.save_result(xr.Dataset({"mixed": ("x", np.array([1, "a"], object))}), tmp_path / "d")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_design_and_a_result_of_format_1_open():
    case, result = CASES["two_endpoints_separate"], wl.load_result(DATA / "result_v1.nc")
    assert (
        wl.load_design(DATA / "design_v1.toml") == wl.design_of(result) == case_design(case["name"])
    )
    np.testing.assert_allclose(result.adjusted_p, list(case["adjusted_p"].values()), rtol=1e-7)
    assert set(result) == set(wl.analyze(wl.design_of(result), case["p"]))


def test_a_newer_result_is_refused(tmp_path):
    wl.save_result(wl.boundaries(zhao()).assign_attrs(format_version=99), tmp_path / "r.nc")
    with pytest.raises(wl.InputError, match="format version 99"):
        wl.load_result(tmp_path / "r.nc")


def test_loaded_names_are_not_cut_by_a_concat(tmp_path):
    loaded = wl.load_result(DATA / "result_v1.nc")[["adjusted_p"]]
    longer = loaded.assign_coords(hypothesis=[name * 3 for name in loaded.hypothesis.values])
    xr.concat([loaded, longer], "hypothesis").to_netcdf(tmp_path / "both.nc")
    assert xr.load_dataset(tmp_path / "both.nc").hypothesis[-1] == "OS all" * 3


def test_the_wide_layout_of_wpgsd():
    table = wl.wpgsd_table(wl.boundaries(zhao(method="separate")))
    assert list(table) == ["Analysis", "Hypotheses", "H1", "H2", "H3", "xi"]
    assert list(table.Hypotheses[:4]) == ["H1", "H1, H2", "H1, H2, H3", "H1, H3"]
    # wpgsd 0.3.0 gives these for the full intersection at the first analysis.
    assert table.iloc[2, 2:5].tolist() == pytest.approx([0.0010538, 0.0010538, 0.0014051], abs=3e-5)


def awkward_result():
    """Return a result with what netCDF cannot hold as it is."""
    result = xr.Dataset(
        {"power/cost": (("n/arm", "n_arm"), [[0.5], [0.75]], {"exact": np.True_})},
        {"n/arm": [100, 200], "n_arm": [1], "cut off": 0.5},
        {"blinded": False, "by": None, "flags": [True, False], "a/b": {"c": 1}, "one": ["H1"]},
    )
    return result.assign_attrs(format_version=1)


def test_what_netcdf_cannot_hold_comes_back(tmp_path):
    result = awkward_result()
    wl.save_result(result, tmp_path / "r.nc")
    assert result.identical(awkward_result())
    for path in (tmp_path / "r.nc", DATA / "result_names_v1.nc"):
        loaded = wl.load_result(path)
        xr.testing.assert_identical(loaded, result)
        assert loaded.attrs["blinded"] is False
        assert loaded["power/cost"].attrs["exact"] is True


@pytest.mark.parametrize("size", [0, 3, 100, 20_000, -1])
def test_a_result_cut_short_is_refused(tmp_path, size):
    (tmp_path / "r.nc").write_bytes((DATA / "result_v1.nc").read_bytes()[:size])
    with pytest.raises(wl.InputError, match=r"Cannot read .* as netCDF"):
        wl.load_result(tmp_path / "r.nc")


def test_designs_that_an_earlier_release_pickled_still_load():
    """A pickle names modules and functions, so those that it names can never move."""
    found = pickle.loads((DATA / "designs_0.2.0.pickle").read_bytes())
    for name in ("zhao", "oncology", "oncology_survival"):
        assert found[name] == wl.load_design(STUDY_DATA / f"{name}.toml")
    assert found["described"] == wl.load_design(DATA / "design_v1_described.toml")
    assert found["symbolic"].subs({"w": 0.3}) == wl.example_design()
    assert (found["graph"], found["spending"]) == (wl.Graph.holm(3), wl.Spending("hsd", gamma=-4))
    assert found["entangled"] == found["described"].graph
    assert found["survival"] == found["oncology_survival"].survival
