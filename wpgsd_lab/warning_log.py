"""Warnings carried as data, and raised once, at the line that made the public call.

`warnings.catch_warnings` changes the whole process, so threads that use it lose each other's
warnings. A context variable belongs to one thread, and loses none.
"""

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_PACKAGE = os.path.dirname(__file__) + os.sep
_collected: ContextVar[list[Warning] | None] = ContextVar("cautions", default=None)


def _callers_level() -> int:
    """Return the `stacklevel` of the nearest line outside the package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level


def caution(warning: Warning) -> None:
    """Hand a warning to whoever is collecting, or else raise it at the caller's line."""
    found = _collected.get()
    if found is None:
        warnings.warn(warning, stacklevel=_callers_level())
    elif not any(type(w) is type(warning) and w.args == warning.args for w in found):
        found.append(warning)


def pass_on(found: Iterable[Warning]) -> None:
    for warning in found:
        caution(warning)


@contextlib.contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Yield a list of this thread's distinct cautions. None is raised unless it is passed on."""
    found: list[Warning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warns_once(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function raise each distinct caution once, when it has its answer."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with collecting() as found:
            answer = function(*args, **kwargs)
        pass_on(found)
        return answer

    return call
