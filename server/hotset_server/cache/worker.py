"""Learning, kept off the request path."""

import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, Generic, TypeAlias, TypeVar

from hotset_server.cache.context import Context

T = TypeVar("T")
_Job: TypeAlias = tuple[Callable[[], Any], Future[Any]]

STALLED_FIT_SECONDS = 10.0


class Worker:
    """Runs jobs in order: on a thread if `background`, otherwise at once.

    Not a ThreadPoolExecutor, because a job that hangs must not keep the process from exiting.
    """

    def __init__(self, background: bool) -> None:
        self._background = background
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._stop = weakref.finalize(self, self._jobs.put, None)
        if background:
            threading.Thread(
                target=_serve, args=(self._jobs,), name="hotset-learner", daemon=True
            ).start()

    def submit(self, work: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        if self._background:
            self._jobs.put((work, future))
        else:
            _run(work, future)
        return future

    def close(self) -> None:
        self._background = False
        self._stop()


def _serve(jobs: SimpleQueue[_Job | None]) -> None:
    while job := jobs.get():
        _run(*job)
        del job  # or an idle thread would keep its cache alive


def _run(work: Callable[[], T], future: Future[T]) -> None:
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)


class Learner(Generic[T]):
    """Holds a model while a better one is fitted. A fit that fails or hangs leaves it in place.

    A fit takes effect when it is collected, not when it ends, which makes runs repeatable.
    """

    def __init__(self, context: Context, model: T) -> None:
        self.model = model
        self._faults = context.faults
        self._worker = Worker(context.background)
        self._fit: Future[T] | None = None
        self._due = 0.0

    def collect(self) -> bool:
        """Adopt the latest fit, and say whether another may start. Never waits."""
        if self._fit is None:
            return True
        if not self._fit.done():
            if time.monotonic() > self._due:
                self._faults.record(f"a fit has stalled for over {STALLED_FIT_SECONDS:g} s")
                self._due = time.monotonic() + STALLED_FIT_SECONDS
            return False
        fit, self._fit = self._fit, None
        try:
            self.model = fit.result()
        except Exception as error:
            self._faults.record(error)
        return True

    def start(self, fit: Callable[[], T]) -> None:
        self._fit = self._worker.submit(fit)
        self._due = time.monotonic() + STALLED_FIT_SECONDS

    def close(self) -> None:
        self._worker.close()
