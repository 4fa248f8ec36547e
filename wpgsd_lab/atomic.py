"""Atomic writing of files: a failure leaves the old file intact, and permissions are preserved."""

import contextlib
import os
import stat
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from wpgsd_lab.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
SUFFIX = ".partial"
_ACCESS_LIST = "system.posix_acl_access"  # where Linux keeps the rights of named users
_OWNER_ONLY = 0o600


def writable(path: PathLike) -> Path:
    """Return the resolved path, or raise an InputError if no file can be written there."""
    target = Path(path).resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
    # The mode is read too, because `access` lets an administrator write anything.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise InputError(f"{path} is read-only. Choose another name, or make it writable.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is read-only. Choose another.")
    return target


def _copy_permissions(old: Path, new: Path) -> None:
    """Give the new file the old file's mode, and where possible its owner and access list."""
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # remove any list inherited from the folder
            os.removexattr(new, _ACCESS_LIST)
        with contextlib.suppress(OSError):  # most files have none
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    if sys.platform != "win32":
        with contextlib.suppress(OSError):  # only an administrator can give a file away
            os.chown(new, status.st_uid, -1)
        with contextlib.suppress(OSError):
            os.chown(new, -1, status.st_gid)
        if new.stat().st_gid != status.st_gid:  # a different group must not gain access
            mode &= ~stat.S_IRWXG
    new.chmod(mode)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the block succeeds.

    The new file gets the permissions of the file that it replaces.
    """
    target = writable(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}{SUFFIX}")
    try:
        if target.exists():  # it may be private, so nobody else may open the draft
            temporary.touch(_OWNER_ONLY, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            _copy_permissions(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text to a file atomically."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
