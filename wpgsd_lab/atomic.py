"""Writing a file so that a failure or a kill leaves the old one whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from wpgsd_lab.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
SUFFIX = ".partial"


def writable(path: PathLike) -> Path:
    """Return the resolved path, if a file can be put there."""
    target = Path(path).resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written."""
    target = writable(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}{SUFFIX}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
