"""Stands between a policy and its predictor, so that a bad predictor costs only hit rate."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

from hotset_server.cache.context import Context, Key, SavedState
from hotset_server.cache.predictors.base import Predictor
from hotset_server.cache.worker import Worker

T = TypeVar("T")

UNKNOWN = 0.0
"""The prediction given in place of one that failed."""

TIMEOUT_SECONDS = 0.05
BACKOFF_SECONDS = 1.0
_BATCH = 256


class IsolatedPredictor:
    """Hands work to the predictor in batches, and waits only briefly for each.

    A predictor that overruns is not asked again until it is done and `BACKOFF_SECONDS` have passed,
    so that even one that always does takes little of the requests' time.
    """

    def __init__(self, context: Context, predictor: Predictor) -> None:
        self._predictor = predictor
        self._faults = context.faults
        self._worker = Worker(context.background)
        self._unseen: list[tuple[Key, int]] = []
        self._overrun: Future[Any] | None = None
        self._resumes_at = 0.0

    def observe(self, key: Key, now: int) -> None:
        self._unseen.append((key, now))
        if len(self._unseen) >= _BATCH:
            self._ask(lambda: None)

    def predict(self, keys: Sequence[Key]) -> list[float]:
        arrivals: list[float] = []
        for start in range(0, len(keys), _BATCH):
            batch = keys[start : start + _BATCH]
            arrivals += self._ask(partial(self._checked, batch)) or [UNKNOWN] * len(batch)
        return arrivals

    @property
    def epoch(self) -> int:
        return self._read(lambda: self._predictor.epoch)

    @property
    def overhead_bytes(self) -> int:
        return 100 * _BATCH + self._read(lambda: self._predictor.overhead_bytes)

    def save_state(self) -> SavedState:
        return self._ask(self._predictor.save_state) or {}

    def load_state(self, saved: SavedState) -> None:
        self._predictor.load_state(saved)

    def close(self) -> None:
        self._worker.submit(self._predictor.close)
        self._worker.close()

    def _checked(self, keys: Sequence[Key]) -> list[float]:
        arrivals = [float(arrival) for arrival in self._predictor.predict(keys)]
        if len(arrivals) != len(keys):
            raise ValueError(f"{len(arrivals)} predictions for {len(keys)} keys")
        if nonsense := [arrival for arrival in arrivals if not arrival >= 0]:
            raise ValueError(f"a predicted arrival of {nonsense[0]}")
        return arrivals

    def _ask(self, question: Callable[[], T]) -> T | None:
        """Bring the predictor up to date and put the question. None if no answer came."""
        unseen, self._unseen = self._unseen, []
        if self._overrun and (not self._overrun.done() or time.monotonic() < self._resumes_at):
            return None

        def work() -> T:
            for key, now in unseen:
                self._predictor.observe(key, now)
            return question()

        answer = self._worker.submit(work)
        try:
            return answer.result(TIMEOUT_SECONDS)
        except Exception as error:
            if answer.done() and answer.exception() is error:
                self._faults.record(error)
            else:
                self._faults.record(f"the predictor has stalled for over {TIMEOUT_SECONDS} s")
                self._overrun, self._resumes_at = answer, time.monotonic() + BACKOFF_SECONDS
            return None

    def _read(self, figure: Callable[[], int]) -> int:
        try:
            return int(figure())
        except Exception as error:
            self._faults.record(error)
            return 0
