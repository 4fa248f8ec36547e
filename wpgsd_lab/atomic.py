"""Atomic writing of files: a failure leaves the old file intact, and permissions are preserved.

Every writer builds its bytes in memory and hands them over here. No library writes to the disk for
us, since HDF5 crashes the process after a write that fails.
"""

import contextlib
import os
import stat
import sys
import uuid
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


def write_bytes(path: PathLike, data: bytes) -> None:
    """Write a file whole or not at all, with the permissions of any file that it replaces."""
    target = writable(path)
    draft = target.with_name(f".{uuid.uuid4().hex}{SUFFIX}")
    try:
        if target.exists():  # it may be private, so nobody else may open the draft
            draft.touch(_OWNER_ONLY, exist_ok=False)
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _copy_permissions(target, draft)
        draft.replace(target)
    except OSError as error:  # it names the draft, or no file at all
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):  # the draft is gone if all went well
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text to a file atomically."""
    write_bytes(path, text.encode("utf-8"))
