"""Recording the warnings of one grid point as data, to be stored or sent between processes.

The package's warnings are already collected as data (warning_log.py). A user's function calls
`warnings.warn` instead, which `warnings.catch_warnings` cannot record on several threads at once.
So while any thread is recording, this module installs one warning filter and one hook. Both act
only on the warnings of the threads that are recording.
"""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from wpgsd_lab.warning_log import collecting

_recorded: ContextVar[list[Warning] | None] = ContextVar("recorded", default=None)


def _name(category: type) -> str:
    return f"{category.__module__}.{category.__qualname__}"


def _categories(base: type[Warning] = Warning) -> Iterator[type[Warning]]:
    """Yield a warning class and all its subclasses that this process has loaded."""
    yield base
    for category in base.__subclasses__():
        yield from _categories(category)


class Notice(NamedTuple):
    """A warning as text: its message, and the names of its class and of that class's bases."""

    message: str
    categories: tuple[str, ...]

    @classmethod
    def of(cls, warning: Warning) -> "Notice":
        bases = [base for base in type(warning).__mro__ if issubclass(base, Warning)]
        return cls(str(warning), tuple(map(_name, bases)))

    def warning(self) -> Warning:
        """Rebuild the warning, in its class or the nearest base class that is already loaded.

        No module is imported, since the class names may come from a file.
        """
        plain = {_name(c): c for c in _categories() if c.__str__ is Warning.__str__}
        category = next((plain[name] for name in self.categories if name in plain), UserWarning)
        return Warning.__new__(category, self.message)  # its __init__ may take other arguments


class _MatchesWhileRecording(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _recorded.get() is not None


class _Recorded(Warning, metaclass=_MatchesWhileRecording):
    """A filter category that matches any warning, but only on a thread that is recording."""


class _Hook:
    """A replacement for `warnings.showwarning` that keeps the warnings of recording threads."""

    def __init__(self, previous: Callable[..., None]) -> None:
        self.previous = previous

    def __call__(self, message: Warning | str, *where: Any, **more: Any) -> None:
        recorded = _recorded.get()
        if recorded is None or isinstance(message, str):
            self.previous(message, *where, **more)
        else:
            recorded.append(message)


_FILTER = ("always", None, _Recorded, None, 0)
_lock = threading.Lock()
_recorders = 0


@contextlib.contextmanager
def _hooked() -> Iterator[None]:
    """Keep the filter and the hook in place until the last thread that records has finished."""
    global _recorders
    with _lock:
        _recorders += 1
        if _FILTER not in warnings.filters[:1]:
            warnings.simplefilter("always", _Recorded)
        if not isinstance(warnings.showwarning, _Hook):
            warnings.showwarning = _Hook(warnings.showwarning)
    try:
        yield
    finally:
        with _lock:
            _recorders -= 1
            if not _recorders:
                if isinstance(warnings.showwarning, _Hook):
                    warnings.showwarning = warnings.showwarning.previous
                with contextlib.suppress(ValueError):
                    warnings.filters.remove(_FILTER)  # type: ignore[attr-defined]


@contextlib.contextmanager
def recording() -> Iterator[list[Notice]]:
    """Record this thread's warnings instead of showing them.

    The list that is yielded is filled with the distinct warnings when the block ends.
    """
    notices: list[Notice] = []
    with _hooked(), collecting() as collected:
        token = _recorded.set(collected)
        try:
            yield notices
        finally:
            _recorded.reset(token)
    notices.extend(dict.fromkeys(map(Notice.of, collected)))
