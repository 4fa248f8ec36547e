"""Working through a large closure on several cores.

Each problem is solved from its own data alone, so the order, and the number of threads, change
no digit. Threads help because the compiled integrals release the interpreter's lock.
"""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from wpgsd_lab.numeric.bounds import Problem
from wpgsd_lab.numeric.crossing import SEVEN_DIGITS
from wpgsd_lab.numeric.threads import wants_one_thread
from wpgsd_lab.progress import progress
from wpgsd_lab.warning_log import collecting, pass_on

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 4  # more would only wait for the interpreter's lock
_LARGE = 12  # statistics, from which a problem's time is mostly in compiled code
_QUICK = 3  # analyses, up to which a structured integral is so short that threads lose time
_MANY = 32  # large problems, from which threads repay their start


def _threads(problems: Sequence[Problem]) -> int:
    large = [p for p in problems if sum(map(len, p.tested)) >= _LARGE and len(p.weights) > 2]
    if len(large) < _MANY or wants_one_thread():
        return 1
    last = len(large[0].tested) - 1
    if last < _QUICK and large[0].layout.promise(last) == SEVEN_DIGITS:
        return 1
    if not all(schedule.pure for problem in problems for schedule in problem.schedules):
        return 1  # a user's spending function need not be safe to call from two threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = os.environ.get("OMP_NUM_THREADS", "")  # which pools of processes set for each
    return min(cores or 1, int(allowed) if allowed.isdecimal() else _MOST_THREADS, _MOST_THREADS)


def for_each(
    function: Callable[[T], R], items: Sequence[T], problems: Sequence[Problem], description: str
) -> list[R]:
    """Return `function` of each item, with a progress bar, and with cautions in the items' order.

    `problems` are those that the items will solve, and decide whether threads are used.
    """

    def work(item: T) -> tuple[R, list[Warning]]:
        with collecting() as found:
            return function(item), found

    count, answers = _threads(problems), []
    with progress(description, len(items)) as advance, contextlib.ExitStack() as stack:
        results: Iterator[tuple[R, list[Warning]]] = map(work, items)
        if count > 1:
            pool = ThreadPoolExecutor(count)
            stack.callback(pool.shutdown, cancel_futures=True)  # after an error or a Ctrl-C
            results = pool.map(work, items)
        for answer, found in results:
            pass_on(found)
            answers.append(answer)
            advance()
    return answers
