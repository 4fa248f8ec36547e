"""Running tasks here, on local processes or on a Dask cluster, behind one interface."""

import functools
import gc
import itertools
import os
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from typing import Any, TypeVar

from wpgsd_lab.numeric.threads import one_thread

Task = TypeVar("Task")
Done = TypeVar("Done")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _as_finished(
    submit: Callable[[Task], futures.Future[Done]],
    tasks: Iterator[Task],
    window: int,
    own_work: Callable[[Task], Done] | None = None,
) -> Iterator[Done]:
    """Keep a bounded number of tasks in flight; with `own_work`, do one here instead of waiting."""
    running: set[futures.Future[Done]] = set()
    try:
        while running := running | set(map(submit, itertools.islice(tasks, window - len(running)))):
            if own_work and (task := next(tasks, None)):
                yield own_work(task)
                finished, running = futures.wait(running, timeout=0)
            else:
                finished, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            # A failure comes last, so that the results beside it are kept.
            for future in sorted(finished, key=lambda f: f.exception() is not None):
                yield future.result()
    finally:
        for future in running:
            future.cancel()


def _start_worker(parent: int) -> None:
    gc.set_threshold(1_000_000)  # collecting during the imports would add a quarter to them

    def watch() -> None:  # if the study's process is killed, nothing else would end this one
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    import cloudpickle

    return cloudpickle.loads(packed)


def _run_packed(packed: bytes, task: Any) -> Any:
    return _unpacked(packed)(task)  # rebuilding a design for each task would cost a tenth of it


def run_all(
    work: Callable[[Task], Done], tasks: Iterator[Task], size: int, workers: int, client: Any
) -> Generator[Done, None, None]:
    """Yield the results of `size` tasks, in any order."""
    if client is not None:
        executor = client.get_executor(pure=False)
        yield from _as_finished(
            functools.partial(executor.submit, work),
            tasks,
            4 * max(sum(client.nthreads().values()), 4),
        )
        return
    if workers == 1 or size < 2:
        yield from map(work, tasks)
        return
    import cloudpickle
    import loky

    # This process is one of the workers: it is warm, and the others take seconds to start.
    others = max(min(loky.cpu_count() if workers == -1 else workers, size) - 1, 1)
    window = others * min(max(size // (8 * others), 1), 6)
    executor = loky.ProcessPoolExecutor(
        others, env=_ONE_THREAD, initializer=_start_worker, initargs=(os.getpid(),)
    )
    try:
        with one_thread():
            yield from _as_finished(
                functools.partial(executor.submit, _run_packed, cloudpickle.dumps(work)),
                tasks,
                window,
                work,
            )
    finally:
        executor.shutdown(kill_workers=True)
