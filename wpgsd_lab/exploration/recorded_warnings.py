"""The warnings of one grid point as data, which can cross between processes and be stored.

The package's own warnings are data already (cautions.py). A user's function calls
`warnings.warn`, which `warnings.catch_warnings` cannot record on several threads at once. So
while any thread records, one filter and one hook are in place, and they act only on the
warnings of the threads that record.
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
        """Return the warning, in the nearest class that this process has. Nothing is imported."""
        plain = {_name(c): c for c in _categories() if c.__str__ is Warning.__str__}
        category = next((plain[name] for name in self.categories if name in plain), UserWarning)
        return Warning.__new__(category, self.message)  # its __init__ may take other arguments


class _MatchesWhileRecording(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _recorded.get() is not None


class _Recorded(Warning, metaclass=_MatchesWhileRecording):
    """As a filter's category, this matches every warning of a thread that records, and no other."""


class _Hook:
    """Takes the place of `warnings.showwarning`."""

    def __init__(self, previous: Callable[..., None]) -> None:
        self.previous = previous

    def __call__(self, message: Warning | str, *where: Any, **more: Any) -> None:
        found = _recorded.get()
        if found is None or isinstance(message, str):
            self.previous(message, *where, **more)
        else:
            found.append(message)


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
    """Yield a list, which on leaving holds this thread's distinct warnings. None is shown."""
    notices: list[Notice] = []
    with _hooked(), collecting() as found:
        token = _recorded.set(found)
        try:
            yield notices
        finally:
            _recorded.reset(token)
    notices.extend(dict.fromkeys(map(Notice.of, found)))
