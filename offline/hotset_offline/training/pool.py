"""Threads that fit models side by side. LightGBM releases the GIL, and nothing is forked."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Self, TypeVar

from hotset_server.memory.machine import usable_cores

_T = TypeVar("_T")

# Past this many, threads only queue for the GIL between trees.
_MAX_BY_DEFAULT = 16
_AHEAD_PER_THREAD = 32


class TrainingPool:
    """A thread pool whose running fits stop when its `with` block ends."""

    def __init__(self, threads: int | None = None) -> None:
        self._threads = threads or min(usable_cores(), _MAX_BY_DEFAULT)
        self._pool = ThreadPoolExecutor(self._threads, "hotset-train")
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._pool.shutdown(cancel_futures=True)

    def checkpoint(self) -> None:
        """Work calls this often, so that Ctrl-C or a failure elsewhere ends it promptly."""
        if self._stopping.is_set():
            raise CancelledError

    def start(self, work: Callable[[], _T]) -> Future[_T]:
        return self._pool.submit(work)

    def map(self, work: Callable[[str], _T], keys: Iterable[str]) -> Iterator[_T]:
        """Results in order, with only a bounded number of them waiting in memory."""
        running: deque[Future[_T]] = deque()
        for key in keys:
            running.append(self._pool.submit(work, key))
            if len(running) > _AHEAD_PER_THREAD * self._threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
