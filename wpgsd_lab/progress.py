"""Progress bars for long computations at a terminal, and the deferral of Ctrl-C."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_PATIENCE = 2.0  # seconds of work before a bar is shown
# Held while a bar is active, so that nested computations do not show a second bar.
_outermost = threading.Lock()


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Show a progress bar for a block, and yield a function to call after each step.

    The bar appears only at a terminal, after a short delay, and if no other bar is active.
    """
    if not (sys.stderr and sys.stderr.isatty() and _outermost.acquire(blocking=False)):
        yield lambda: None
        return
    done = 0
    finished = threading.Event()

    def advance() -> None:
        nonlocal done
        done += 1

    def show() -> None:  # on its own thread, so that one long step does not hide the bar
        if finished.wait(_PATIENCE):
            return
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(description), total=total, completed=done)
            while not finished.wait(0.1):
                bar.update(task, completed=done)

    thread = threading.Thread(target=show, daemon=True)
    try:
        thread.start()
        yield advance
    finally:
        finished.set()
        _outermost.release()
        thread.join()


def track(items: Iterable[T], description: str) -> Iterator[T]:
    """Iterate with a progress bar."""
    steps = list(items)
    with progress(description, len(steps)) as advance:
        for step in steps:
            yield step
            advance()


@contextmanager
def interrupt_held() -> Iterator[None]:
    """Defer Ctrl-C until the block ends, for code that would otherwise swallow the interrupt."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held = []
    signal.signal(signal.SIGINT, lambda *received: held.append(received))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
