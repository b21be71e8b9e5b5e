"""A key comes back after its mean gap so far: at `t + t / count`."""

import math
from collections.abc import Sequence

from hotset_server.cache.context import Context, Key, SavedState
from hotset_server.cache.history import LAST, History
from hotset_server.cache.predictors.base import Predictor


class Popularity(Predictor):
    """The `popularity` predictor."""

    def __init__(self, context: Context) -> None:
        self._history = History([math.inf])
        self._now = context.clock.now

    def observe(self, key: Key, now: int) -> None:
        self._now = now
        self._history.record(key, now)

    def predict(self, keys: Sequence[Key]) -> Sequence[float]:
        return [self._arrival(self._history.row(key, self._now)) for key in keys]

    @property
    def overhead_bytes(self) -> int:
        return self._history.overhead_bytes

    def save_state(self) -> SavedState:
        return self._history.save_state()

    def load_state(self, saved: SavedState) -> None:
        self._history.load_state(saved)

    def _arrival(self, row: int) -> float:
        count, last = self._history.table.item(row, 0), self._history.table.item(row, LAST)
        return last + last / count
