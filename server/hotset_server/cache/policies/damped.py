"""What the policies that rank by one damped count have in common."""

import math
from abc import abstractmethod
from collections.abc import Iterator

from hotset_server.cache.context import Context, Key, Learned
from hotset_server.cache.history import LAST, History
from hotset_server.cache.policies.base import Item, Policy
from hotset_server.cache.ranking import Ranking

_LEAST = 1e-300


class Damped(Policy):
    """A resident's worth is its damped count times a weight.

    Damping shrinks all worths alike, so it need not be done. The ranking holds the logarithm of
    each worth as it would stand at time 0, which grows only linearly and cannot overflow.
    """

    def __init__(self, context: Context, half_life: float) -> None:
        super().__init__(context)
        self._decay = math.log(2) / half_life
        self._history = History([half_life])
        self._residents: dict[Key, tuple[int, float]] = {}
        self._levels: Ranking[float] = Ranking(lambda key: self._level(*self._residents[key]))

    @abstractmethod
    def weight(self, size: int, cost: float) -> float: ...

    def request(self, key: Key) -> None:
        self._history.record(key, self.clock.now)

    def add(self, item: Item) -> None:
        row = self._history.row(item.key, self.clock.now)
        self._history.hold(row)
        self._residents[item.key] = resident = row, self.weight(item.size, item.cost)
        self._levels[item.key] = self._level(*resident)

    def remove(self, key: Key) -> None:
        self._history.release(self._residents.pop(key)[0])
        del self._levels[key]

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        return ((key, self._worth(level)) for key, level in self._levels.ascending())

    def worth(self, item: Item) -> float:
        row = self._history.row(item.key, self.clock.now)
        return self._worth(self._level(row, self.weight(item.size, item.cost)))

    def appraise(self, rate: float, size: int, cost: float) -> float:
        return rate / self._decay * self.weight(size, cost)

    def vouch(self, item: Item, worth: float) -> None:
        level = math.log(worth) + self._decay * self.clock.now
        self._levels[item.key] = max(self._levels[item.key], level)

    @property
    def overhead_bytes(self) -> int:
        own = 220 * len(self._residents) + self._levels.overhead_bytes
        return own + self._history.overhead_bytes

    def learned(self) -> Learned:
        return self._history.learned()

    def recall(self, learned: Learned) -> None:
        self._history.recall(learned)

    def _level(self, row: int, weight: float) -> float:
        table = self._history.table
        return math.log(table.item(row, 0) * weight + _LEAST) + self._decay * table.item(row, LAST)

    def _worth(self, level: float) -> float:
        return math.exp(level - self._decay * self.clock.now)
