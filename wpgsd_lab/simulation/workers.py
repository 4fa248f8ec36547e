"""Running tasks here, on local processes or on a Dask cluster, behind one interface."""

import contextlib
import functools
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from typing import Any, Generic, TypeVar

from wpgsd_lab.numeric.threads import one_thread

Task = TypeVar("Task")
Done = TypeVar("Done")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_MOST_ON_WINDOWS = 60  # processes: the system waits on at most 63 handles at once
_WAKE_EVERY = 1.0  # seconds: on Windows, Ctrl-C does not interrupt a wait on a lock
_MOST_QUEUED = 6  # tasks for each worker, so that none is idle while this process is busy


class WorkerError(ChildProcessError, RuntimeError):
    """A task ended the process that ran it, and did so again when it was retried."""

    def __init__(self, task: object) -> None:
        super().__init__(
            f"A worker died at {task}, and again when that was retried. It may have run out of "
            "memory, or crashed in compiled code. Try that point alone; a store keeps the points "
            "that finished."
        )


def _as_finished(
    submit: Callable[[Task], futures.Future[Done]],
    tasks: Iterator[Task],
    window: int,
    own_work: Callable[[Task], Done] | None = None,
) -> Iterator[tuple[Task, futures.Future[Done]]]:
    """Keep a bounded number of tasks in flight; with `own_work`, do one here instead of waiting."""
    running: dict[futures.Future[Done], Task] = {}
    try:
        while True:
            running |= {submit(t): t for t in itertools.islice(tasks, window - len(running))}
            if not running:
                return
            patience = _WAKE_EVERY
            if own_work and (task := next(tasks, None)) is not None:
                done: futures.Future[Done] = futures.Future()
                done.set_result(own_work(task))
                yield task, done
                patience = 0
            finished, _ = futures.wait(running, patience, futures.FIRST_COMPLETED)
            # A failure comes last, so that the results beside it are kept.
            for future in sorted(finished, key=lambda f: f.exception() is not None):
                yield running.pop(future), future
    finally:
        for future in running:
            future.cancel()


def _end_with(parent: int) -> None:
    """End this worker once the study's process is gone: if that was killed, nothing else will."""
    process = multiprocessing.parent_process()
    if sys.platform == "win32" and process:  # there getppid keeps giving a dead parent's id
        process.join()
    else:
        while os.getppid() == parent:
            time.sleep(1)
    os._exit(1)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends us
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    import cloudpickle

    return cloudpickle.loads(packed)


def _run_packed(packed: bytes, task: Any) -> Any:
    return _unpacked(packed)(task)  # so that a design is rebuilt once, and not for each task


class Workers(Generic[Task, Done]):
    """Does `work` on tasks in this process. Subclasses do it elsewhere."""

    def __init__(self, work: Callable[[Task], Done]) -> None:
        self.work = work

    def run(self, tasks: Iterable[Task], size: int) -> Generator[Done, None, None]:
        """Yield the results of `size` tasks, in any order."""
        yield from map(self.work, tasks)

    def close(self) -> None:
        """End any process that was started."""


class Cluster(Workers[Task, Done]):
    """A Dask cluster, whose scheduler itself retries the tasks of a worker that dies."""

    def __init__(self, work: Callable[[Task], Done], client: Any) -> None:
        super().__init__(work)
        self._client = client

    def run(self, tasks: Iterable[Task], size: int) -> Generator[Done, None, None]:
        from distributed import KilledWorker

        submit = functools.partial(self._client.get_executor(pure=False).submit, self.work)
        window = 4 * max(sum(self._client.nthreads().values()), 4)
        for task, future in _as_finished(submit, iter(tasks), window):
            if isinstance(future.exception(), KilledWorker):
                raise WorkerError(task) from future.exception()
            yield future.result()


class Processes(Workers[Task, Done]):
    """Local processes, `count` in all or -1 for each core, which start when they are needed.

    With `join_in`, this process is one of them: it is warm, and the others take seconds to
    start. That is only for work that is trusted not to end its process.
    """

    def __init__(self, work: Callable[[Task], Done], count: int, join_in: bool) -> None:
        import cloudpickle
        import loky

        super().__init__(work)
        self._packed, self._join_in = cloudpickle.dumps(work), join_in
        self._others = max((loky.cpu_count() if count == -1 else count) - int(join_in), 1)
        if sys.platform == "win32":
            self._others = min(self._others, _MOST_ON_WINDOWS)
        self._executor: Any = None
        self._started = 0

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)
        self._executor, self._started = None, 0

    def _start(self, count: int) -> None:
        import loky

        if self._started < count:
            self.close()
            self._executor = loky.ProcessPoolExecutor(
                count, env=_ONE_THREAD, initializer=_start_worker, initargs=(os.getpid(),)
            )
            self._started = count

    def _submit(self, task: Task) -> futures.Future[Done]:
        future: futures.Future[Done] = futures.Future()
        try:
            future = self._executor.submit(_run_packed, self._packed, task)
        except futures.BrokenExecutor as error:
            future.set_exception(error)
        return future

    def run(self, tasks: Iterable[Task], size: int) -> Generator[Done, None, None]:
        import loky

        death = loky.process_executor.TerminatedWorkerError
        others = min(self._others, size - int(self._join_in))
        if others < 1:
            yield from map(self.work, tasks)
            return
        window = others * min(max(size // (8 * others), 1), _MOST_QUEUED)
        waiting, own_work = iter(tasks), self.work if self._join_in else None
        while True:
            self._start(others)
            lost: list[Task] = []
            with one_thread() if own_work else contextlib.nullcontext():
                until_a_death = _while_empty(lost, waiting)
                for task, future in _as_finished(self._submit, until_a_death, window, own_work):
                    if isinstance(future.exception(), death):
                        lost.append(task)
                    else:
                        yield future.result()
            if not lost:
                return
            # One death fails every task in flight. Run alone, each shows whether it was the cause.
            self.close()
            self._start(others)
            for task, future in _as_finished(self._submit, iter(lost), 1):
                if isinstance(future.exception(), death):
                    raise WorkerError(task) from future.exception()
                yield future.result()


def _while_empty(lost: list[Task], tasks: Iterator[Task]) -> Iterator[Task]:
    while not lost and (task := next(tasks, None)) is not None:
        yield task
