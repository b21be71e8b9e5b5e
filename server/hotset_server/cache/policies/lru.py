"""Evict the least recently used."""

from collections import OrderedDict
from collections.abc import Iterator

from hotset_server.cache.context import Context, Key
from hotset_server.cache.policies.base import Item, Policy


class Lru(Policy):
    """The `lru` policy."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._used_at: OrderedDict[Key, int] = OrderedDict()

    def request(self, key: Key) -> None:
        if key in self._used_at:
            self._used_at[key] = self.clock.now
            self._used_at.move_to_end(key)

    def add(self, item: Item) -> None:
        self._used_at[item.key] = self.clock.now

    def remove(self, key: Key) -> None:
        del self._used_at[key]

    def victims(self, newcomer: Key | None) -> Iterator[tuple[Key, float]]:
        for key, used_at in self._used_at.items():
            yield key, 1 / (self.clock.now - used_at + 1)

    @property
    def overhead_bytes(self) -> int:
        return 250 * len(self._used_at)
