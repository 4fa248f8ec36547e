"""Kernels run whatever state numba's cache is in."""

import errno
import importlib.util
import os
import sys

import numba
import pytest
from numba.core import caching, event

SOURCE = """
from wpgsd_lab.numeric.jit import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that calls a kernel as a new process would, and tells if it compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "doubling.py").write_text(SOURCE)

    def compiles():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        with event.install_recorder("numba:compile") as recorder:
            assert module.double(21) == 42
        return bool(recorder.buffer)

    return compiles


def test_the_second_run_reads_the_cache(run):
    assert [run(), run()] == [True, False]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_an_empty_or_cut_file_is_replaced(run, tmp_path, suffix, kept):
    run()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    content = file.read_bytes()
    file.write_bytes(content[: int(kept * len(content))])
    assert [run(), run()] == [True, False]


def test_an_index_that_can_be_neither_read_nor_replaced(run, tmp_path):
    run()
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert run()


def test_a_full_disk(run, monkeypatch):
    def full(path, mode):
        code = errno.ENOSPC if "w" in mode else errno.ENOENT
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(caching, "open", full, raising=False)
    assert [run(), run()] == [True, True]


def test_no_folder_can_be_written(run, monkeypatch):
    def refuse(*arguments, **keywords):
        raise PermissionError

    monkeypatch.setattr(caching.tempfile, "TemporaryFile", refuse)
    assert [run(), run()] == [True, True]
