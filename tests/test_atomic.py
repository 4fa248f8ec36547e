import os
import stat
import sys

import pytest
import xarray as xr

import wpgsd_lab as wl
from wpgsd_lab import atomic

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no file modes")
WRITERS = {
    "report": lambda path: wl.report(wl.example_design(), path=path),
    "design": lambda path: wl.save_design(wl.example_design(), path),
    "result": lambda path: wl.save_result(xr.Dataset({"a": 1}), path),
}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old").write_text("old")
    return tmp_path / "old"


@pytest.mark.parametrize(
    ("writer", "kept"), [("report", 0o600), ("design", 0o664), ("result", 0o640)]
)
def test_a_replaced_file_keeps_its_permissions(old, writer, kept):
    old.chmod(kept)
    WRITERS[writer](old)
    assert mode(old) == kept
    assert old.read_bytes() != b"old"


def test_the_draft_of_a_private_file_is_private(old, monkeypatch):
    old.chmod(0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda draft: modes.append(os.fstat(draft).st_mode))
    atomic.write_text(old, "new")
    assert list(map(stat.S_IMODE, modes)) == [0o600]


@pytest.mark.parametrize("value", [b"\xff", b"a\0"])
def test_bytes_that_are_not_text_are_refused_before_anything_is_written(old, value):
    with pytest.raises(wl.InputError, match="Cannot save the attribute 'b'"):
        wl.save_result(xr.Dataset(attrs={"b": value}), old)
    assert old.read_text() == "old"


def test_a_new_file_has_the_usual_permissions(old):
    atomic.write_text(old.with_name("new"), "new")
    assert mode(old.with_name("new")) == mode(old)


@pytest.mark.parametrize("writer", ["design", "result"])
def test_a_read_only_file_is_left_alone(old, writer):
    old.chmod(0o444)
    with pytest.raises(wl.InputError, match="read-only"):
        WRITERS[writer](old)
    assert [file.read_text() for file in old.parent.iterdir()] == ["old"]


def test_the_rights_of_one_group_never_pass_to_another(old, monkeypatch):
    groups = {1, 2} if os.geteuid() == 0 else set(os.getgroups())
    group = min(groups - {old.stat().st_gid}, default=None)
    if group is None:
        pytest.skip("the user has only one group")
    os.chown(old, -1, group)
    old.chmod(0o640)
    atomic.write_text(old, "kept")
    assert (old.stat().st_gid, mode(old)) == (group, 0o640)

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    atomic.write_text(old, "not kept")
    assert mode(old) == 0o600
