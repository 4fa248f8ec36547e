"""Collecting warnings as data, so that each is issued once, at the user's line of code.

`warnings.catch_warnings` changes the state of the whole process, so threads that use it lose each
other's warnings. This module uses a context variable, which is separate for each thread.
"""

import contextlib
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar, cast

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
    """Add a warning to the active `collecting` block, or issue it if there is no such block."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(warning, stacklevel=_callers_level())
    elif not any(type(w) is type(warning) and w.args == warning.args for w in collected):
        collected.append(warning)


def pass_on(collected: Iterable[Warning]) -> None:
    """Give collected warnings again, to an enclosing `collecting` block or to the user."""
    for warning in collected:
        caution(warning)


@contextlib.contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Yield a list that gathers the distinct warnings given to `caution` on this thread.

    The user sees none of them unless the list is given to `pass_on`.
    """
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def ignoring(message: str, module: str) -> Iterator[None]:
    """Ignore a library's warnings within a block, by the patterns of `warnings.filterwarnings`.

    Each block adds and removes one entry of its own, so blocks may overlap on several threads.
    """
    entry = ("ignore", re.compile(message, re.IGNORECASE), Warning, re.compile(module), 0)
    filters = cast(list[object], warnings.filters)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the filters may have been reset meanwhile
            filters.remove(entry)


def warns_once(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function so that it issues each distinct warning once, on returning."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with collecting() as collected:
            answer = function(*args, **kwargs)
        pass_on(collected)
        return answer

    return call
