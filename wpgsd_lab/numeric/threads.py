"""Limiting BLAS to one thread, because more threads slow down thin matrix products."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_controller = functools.cache(threadpoolctl.ThreadpoolController)  # finding the libraries is slow
_lock = threading.Lock()
_limit = contextlib.ExitStack()
_entries = 0


def wants_one_thread() -> bool:
    """Return True if any caller, such as a sweep's worker, is currently inside `one_thread`."""
    return _entries > 0


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Make BLAS use one thread within this context.

    The limit applies to the whole process, so it is lifted only when the last caller leaves.
    """
    global _entries
    with _lock:
        if not _entries:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _entries += 1
    try:
        yield
    finally:
        with _lock:
            _entries -= 1
            if not _entries:
                _limit.close()
