"""Running tasks here, on local processes or on a Dask cluster, behind one interface."""

import contextlib
import functools
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, TypeVar

Task = TypeVar("Task")
Done = TypeVar("Done")
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _on_executor(
    executor: futures.Executor, work: Callable[[Task], Done], tasks: Iterator[Task], window: int
) -> Iterator[Done]:
    """Keep a bounded number of points in flight, and yield each as it finishes."""
    running: set[futures.Future[Done]] = set()
    try:
        while running := running | {
            executor.submit(work, task) for task in itertools.islice(tasks, window - len(running))
        }:
            finished, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            for future in sorted(
                finished, key=lambda f: f.exception() is not None
            ):  # keep the good ones first
                yield future.result()
    finally:
        for future in running:
            future.cancel()


@contextlib.contextmanager
def runner(workers: int, client: Any) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a function like `map`, whose results come in any order."""
    if client is not None:
        window = 4 * max(sum(client.nthreads().values()), 4)
        yield functools.partial(_on_executor, client.get_executor(pure=False), window=window)
    elif workers == 1:
        yield map
    else:
        import loky

        count = loky.cpu_count() if workers == -1 else workers
        executor = loky.ProcessPoolExecutor(
            count, env=_ONE_THREAD, initializer=_watch_parent, initargs=(os.getpid(),)
        )
        try:
            yield functools.partial(_on_executor, executor, window=3 * count)
        finally:
            executor.shutdown(kill_workers=True)


def _watch_parent(parent: int) -> None:
    """End this worker if the study's process is killed, since nothing else would."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
