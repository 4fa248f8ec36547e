"""One interface for running tasks in this process, on local processes or on a Dask cluster."""

import contextlib
import functools
import itertools
import multiprocessing
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from typing import Any, Generic, TypeVar

from wpgsd_lab.numeric.threads import one_thread
from wpgsd_lab.progress import interrupt_held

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
    local_work: Callable[[Task], Done] | None = None,
) -> Iterator[tuple[Task, futures.Future[Done]]]:
    """Submit tasks, at most `window` at a time, and yield each with its future as it finishes.

    If `local_work` is given, this process works on tasks itself instead of waiting. After an error
    or Ctrl-C here, the tasks that have already succeeded are yielded before it is raised.
    """
    running: dict[futures.Future[Done], Task] = {}
    try:
        while True:
            for new in itertools.islice(tasks, window - len(running)):
                running[submit(new)] = new
            if not running:
                return
            timeout = _WAKE_EVERY
            task = next(tasks, None) if local_work else None
            if local_work and task is not None:
                done: futures.Future[Done] = futures.Future()
                done.set_result(local_work(task))
                yield task, done
                timeout = 0
            finished, _ = futures.wait(running, timeout, futures.FIRST_COMPLETED)
            # A failure comes last, so that the results beside it are kept.
            for future in sorted(finished, key=lambda f: f.exception() is not None):
                yield running.pop(future), future
    except (Exception, KeyboardInterrupt):
        for future, its_task in running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                yield its_task, future
        raise


@contextlib.contextmanager
def _shielded_from_interrupts() -> Iterator[None]:
    """Defer Ctrl-C while processes start, and keep it from them until they can ignore it."""
    with interrupt_held(), contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            from multiprocessing import resource_tracker

            resource_tracker.ensure_running()  # now, because its start unblocks the signal
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})  # it is inherited
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _end_with(parent: int) -> None:
    """Exit this worker when its parent process is gone, since a killed parent cannot clean up."""
    process = multiprocessing.parent_process()
    if sys.platform == "win32" and process:  # there getppid keeps giving a dead parent's id
        process.join()
    else:
        while os.getppid() == parent:
            time.sleep(1)
    os._exit(1)


def _start_worker(parent: int) -> None:
    """Make a new worker process ignore Ctrl-C, and exit if its parent dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends us
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    """Deserialise the work function that the parent process sent, once for each worker."""
    import cloudpickle

    return cloudpickle.loads(packed)


def _run_packed(packed: bytes, task: Any) -> Any:
    return _unpacked(packed)(task)  # so that a design is rebuilt once, and not for each task


class Workers(Generic[Task, Done]):
    """Applies `work` to tasks in this process. Subclasses run the tasks in other processes."""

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

        unfinished: dict[futures.Future[Done], Any] = {}

        def submit(task: Task) -> futures.Future[Done]:
            # Dask's own executor logs a traceback if a task is cancelled while it is fetched.
            future: futures.Future[Done] = futures.Future()

            def fetch(remote: Any) -> None:
                try:
                    future.set_result(remote.result())
                except BaseException as error:  # whoever reads the future raises it
                    future.set_exception(error)

            unfinished[future] = self._client.submit(self.work, task, pure=False)
            unfinished[future].add_done_callback(fetch)
            return future

        # Queue four tasks for each thread, and assume four threads while the cluster is starting.
        window = 4 * max(sum(self._client.nthreads().values()), 4)
        try:
            for task, future in _as_finished(submit, iter(tasks), window):
                del unfinished[future]
                if isinstance(future.exception(), KilledWorker):
                    raise WorkerError(task) from future.exception()
                yield future.result()
        finally:
            if unfinished:
                self._client.cancel(list(unfinished.values()))


class Processes(Workers[Task, Done]):
    """Runs tasks on `count` local processes, or on all cores for -1, started when first needed.

    With `join_in`, this process counts as a worker, which helps because new processes take seconds
    to start. Use `join_in` only for work that is trusted not to crash its process.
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
        """Kill the workers. No future may be cancelled: loky sets an error on each one left."""
        if not self._executor:
            return
        with interrupt_held():  # a second Ctrl-C must not leave the work half done
            # loky 3.5.6 looks up the tasks that still wait after it has dropped them, and crashes.
            with contextlib.suppress(queue.Empty, AttributeError):
                while True:
                    self._executor._work_ids.get_nowait()
            feeder = getattr(getattr(self._executor, "_call_queue", None), "_thread", None)
            self._executor.shutdown(kill_workers=True)
            self._executor, self._started = None, 0
            # loky does not wait for the thread that feeds its queue. If Python exits while that
            # thread frees its semaphores, they are reported as leaked.
            if feeder:
                feeder.join(timeout=1)

    def _start(self, count: int) -> None:
        """Make sure that at least `count` worker processes are available."""
        import loky

        if self._started < count:
            self.close()
            self._executor = loky.ProcessPoolExecutor(
                count, env=_ONE_THREAD, initializer=_start_worker, initargs=(os.getpid(),)
            )
            self._started = count

    def _submit(self, task: Task) -> futures.Future[Done]:
        """Submit a task. If the pool is broken, return a future that holds the error."""
        future: futures.Future[Done] = futures.Future()
        try:
            with _shielded_from_interrupts():  # loky starts its processes here
                future = self._executor.submit(_run_packed, self._packed, task)
        except futures.BrokenExecutor as error:
            future.set_exception(error)
        return future

    def run(self, tasks: Iterable[Task], size: int) -> Generator[Done, None, None]:
        """Yield the results in any order, retrying once any task that a dying worker lost."""
        import loky

        death = loky.process_executor.TerminatedWorkerError
        others = min(self._others, size - int(self._join_in))
        if others < 1:
            yield from map(self.work, tasks)
            return
        # Short runs queue fewer tasks for each worker, so that the last tasks are shared evenly.
        window = others * min(max(size // (8 * others), 1), _MOST_QUEUED)
        waiting, local_work = iter(tasks), self.work if self._join_in else None
        while True:
            self._start(others)
            lost: list[Task] = []
            with one_thread() if local_work else contextlib.nullcontext():
                until_a_death = _until_loss(lost, waiting)
                for task, future in _as_finished(self._submit, until_a_death, window, local_work):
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


def _until_loss(lost: list[Task], tasks: Iterator[Task]) -> Iterator[Task]:
    """Yield tasks until the caller appends a task to `lost`."""
    while not lost and (task := next(tasks, None)) is not None:
        yield task
