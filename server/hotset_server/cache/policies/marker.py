"""Marker (Fiat, Karp, Luby, McGeoch, Sleator and Young, 1991).

A request marks its key, and a miss evicts a random unmarked one. When none is left, a new phase
starts and all marks are cleared.
"""

from collections.abc import Iterator
from random import Random

from hotset_server.cache.context import Context, Key
from hotset_server.cache.policies.base import Item, Policy
from hotset_server.cache.ranking import Ranking


class Marker(Policy):
    """The `marker` policy.

    A mark is the number of its phase, so moving to the next clears them all at once.

    Each mark comes with a random number. Evicting in their order is evicting at random.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._phase = 0
        self._random = Random(context.seed)
        self._marks: Ranking[tuple[float, ...]] = Ranking()

    def request(self, key: Key) -> None:
        if key in self._marks and not self._is_marked(key):
            self._mark(key)

    def add(self, item: Item) -> None:
        self._mark(item.key)

    def remove(self, key: Key) -> None:
        del self._marks[key]

    def evict(self, victim: Key, newcomer: Key | None) -> None:
        if self._is_marked(victim):
            self._phase += 1
        self.remove(victim)

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        # All that a mark tells is one request within a phase, which spans at least one for each.
        marked_worth = 1 / max(len(self._marks), 1)
        for key, (phase, _) in self._marks.ascending():
            yield key, marked_worth if phase == self._phase else marked_worth / 2

    @property
    def overhead_bytes(self) -> int:
        return self._marks.overhead_bytes

    def _is_marked(self, key: Key) -> bool:
        return self._marks[key][0] == self._phase

    def _mark(self, key: Key) -> None:
        self._marks[key] = self._phase, self._random.random()
