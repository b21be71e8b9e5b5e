"""Greedy-Dual-Size-Frequency (Cherkasova, 1998).

A request sets its resident's priority to `inflation + requests * cost / bytes`. The lowest priority
is evicted and becomes the new inflation, so that whatever is not requested sinks in time.
"""

from collections.abc import Iterator

from hotset_server.cache.context import Context, Key
from hotset_server.cache.policies.base import Item, Policy
from hotset_server.cache.ranking import Ranking


class Gdsf(Policy):
    """The `gdsf` policy."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._inflation = 0.0
        self._residents: dict[Key, tuple[int, float]] = {}
        self._priorities: Ranking[float] = Ranking()

    def request(self, key: Key) -> None:
        if key in self._residents:
            requests, density = self._residents[key]
            self._rank(key, requests + 1, density)

    def add(self, item: Item) -> None:
        self._rank(item.key, 1, item.cost / item.size)

    def remove(self, key: Key) -> None:
        del self._residents[key], self._priorities[key]

    def evict(self, victim: Key, newcomer: Key | None) -> None:
        self._inflation = self._priorities[victim]
        self.remove(victim)

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        for key, priority in self._priorities.ascending():
            yield key, priority - self._inflation

    def appraise(self, rate: float, size: int, cost: float) -> float:
        # A stay lasts about as many requests as there are residents.
        return rate * len(self._residents) * cost / size

    @property
    def overhead_bytes(self) -> int:
        return 200 * len(self._residents) + self._priorities.overhead_bytes

    def _rank(self, key: Key, requests: int, density: float) -> None:
        self._residents[key] = requests, density
        self._priorities[key] = self._inflation + requests * density
