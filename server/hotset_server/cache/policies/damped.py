"""What the policies that rank by one damped count have in common."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from itertools import chain

import numpy as np

from hotset_server.cache.context import Context, Key, SavedState
from hotset_server.cache.history import LAST, History
from hotset_server.cache.policies.base import Item, Policy
from hotset_server.cache.ranking import Ranking

_LEAST = 1e-300


class Damped(Policy):
    """The base of the policies that rank by one damped count.

    A resident's worth is its damped count times a weight.

    Damping shrinks all worths alike, so it need not be done. The ranking holds the logarithm of
    each worth as it would stand at time 0, which grows only linearly and cannot overflow.

    A hit only ever raises a level, so it need not touch the ranking. That holds just a shortlist,
    the residents whose levels were at most `_threshold`, and is drawn up anew when none is left
    there.
    """

    def __init__(self, context: Context, half_life: float) -> None:
        super().__init__(context)
        self._decay = math.log(2) / half_life
        self._history = History([half_life])
        self._residents: dict[Key, tuple[int, float, float]] = {}  # row, weight, prefetch level
        self._clear_shortlist()

    @abstractmethod
    def weight(self, size: int, cost: float) -> float: ...

    def request(self, key: Key) -> None:
        self._history.record(key, self.clock.now)

    def add(self, item: Item) -> None:
        row = self._history.row(item.key, self.clock.now)
        self._history.holds[row] += 1
        self._residents[item.key] = resident = row, self.weight(item.size, item.cost), -math.inf
        if (level := self._level(*resident)) <= self._threshold:
            self._shortlist[item.key] = level
            if len(self._shortlist) > 4 * self._shortlist_length():
                self._clear_shortlist()

    def remove(self, key: Key) -> None:
        self._history.holds[self._residents.pop(key)[0]] -= 1
        if key in self._shortlist:
            del self._shortlist[key]

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        passed: set[Key] = set()
        while True:
            for key, level in self._shortlist.ascending():
                if level > self._threshold:
                    break
                if key not in passed:
                    passed.add(key)
                    yield key, self._worth(level)
            if len(passed) == len(self._residents):
                return
            self._draw_shortlist(4 * len(passed) + self._shortlist_length())

    def worth(self, item: Item) -> float:
        row = self._history.row(item.key, self.clock.now)
        return self._worth(self._level(row, self.weight(item.size, item.cost)))

    def appraise(self, rate: float, size: int, cost: float) -> float:
        return rate / self._decay * self.weight(size, cost)

    def set_prefetch_score(self, item: Item, worth: float) -> None:
        row, weight, _ = self._residents[item.key]
        self._residents[item.key] = row, weight, math.log(worth) + self._decay * self.clock.now

    @property
    def overhead_bytes(self) -> int:
        own = 250 * len(self._residents) + self._shortlist.overhead_bytes
        return own + self._history.overhead_bytes

    def save_state(self) -> SavedState:
        return self._history.save_state()

    def load_state(self, saved: SavedState) -> None:
        self._history.load_state(saved)

    def _shortlist_length(self) -> int:
        """A fixed share of the residents, so that drawing it up costs each eviction the same."""
        return len(self._residents) // 16 + 128

    def _clear_shortlist(self) -> None:
        self._shortlist: Ranking[float] = Ranking(lambda key: self._level(*self._residents[key]))
        self._threshold = -math.inf

    def _draw_shortlist(self, length: int) -> None:
        keys = list(self._residents)
        figures = np.fromiter(chain.from_iterable(self._residents.values()), float)
        rows, weights, prefetch = figures.reshape(-1, 3).T
        table = self._history.table[rows.astype(np.intp)]
        levels = np.log(table[:, 0] * weights + _LEAST) + self._decay * table[:, LAST]
        self._clear_shortlist()
        for index in np.maximum(levels, prefetch).argsort(kind="stable")[:length].tolist():
            self._shortlist[keys[index]] = level = self._level(*self._residents[keys[index]])
            self._threshold = max(self._threshold, level)
        if length >= len(keys):
            self._threshold = math.inf

    def _level(self, row: int, weight: float, prefetch: float = -math.inf) -> float:
        count, last = self._history.table.item(row, 0), self._history.table.item(row, LAST)
        return max(math.log(count * weight + _LEAST) + self._decay * last, prefetch)

    def _worth(self, level: float) -> float:
        return math.exp(level - self._decay * self.clock.now)
