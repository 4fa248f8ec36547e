"""Solving the problems of a large closed test on several cores.

No problem depends on another, so neither the order of work nor the number of threads changes any
digit. Threads help because the compiled integrals release Python's global interpreter lock.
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
# A problem with at least this many statistics spends most of its time in compiled code.
_LARGE = 12
# With up to this many analyses, a structured integral is so short that threads lose time.
_QUICK = 3
# At least this many large problems are needed to repay the cost of starting threads.
_MANY = 32


def _threads(problems: Sequence[Problem]) -> int:
    """Return the number of threads to use for these problems, which is 1 unless more would help."""
    large = [p for p in problems if sum(map(len, p.tested)) >= _LARGE and len(p.weights) > 2]
    if len(large) < _MANY or wants_one_thread():
        return 1
    last = len(large[0].tested) - 1
    if last < _QUICK and large[0].layout.promise(last) == SEVEN_DIGITS:
        return 1
    if not all(schedule.pure for problem in problems for schedule in problem.schedules):
        return 1  # a user's spending function need not be safe to call from two threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Process pools set this variable to limit the threads of each worker.
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores or 1, int(allowed) if allowed.isdecimal() else _MOST_THREADS, _MOST_THREADS)


def for_each(
    function: Callable[[T], R], items: Sequence[T], problems: Sequence[Problem], description: str
) -> list[R]:
    """Apply `function` to each item, with a progress bar, and return the answers in order.

    Warnings are issued in the order of the items, even when threads are used. `problems` are the
    problems that the calls will solve, and serve only to choose the number of threads.
    """

    def work(item: T) -> tuple[R, list[Warning]]:
        with collecting() as warnings:
            return function(item), warnings

    count, answers = _threads(problems), []
    with progress(description, len(items)) as advance, contextlib.ExitStack() as stack:
        results: Iterator[tuple[R, list[Warning]]] = map(work, items)
        if count > 1:
            pool = ThreadPoolExecutor(count)
            stack.callback(pool.shutdown, cancel_futures=True)  # after an error or a Ctrl-C
            results = pool.map(work, items)
        for answer, warnings in results:
            pass_on(warnings)
            answers.append(answer)
            advance()
    return answers
