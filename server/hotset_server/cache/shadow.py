"""A cache of keys without values, which tells what plain LRU would have missed."""

from collections import OrderedDict

from hotset_server.cache.context import Key


class ShadowLru:
    def __init__(self, budget: int) -> None:
        self.misses = 0
        self._budget = budget
        self._used = 0
        self._sizes: OrderedDict[Key, int] = OrderedDict()

    def __len__(self) -> int:
        return len(self._sizes)

    def request(self, key: Key) -> bool:
        if key in self._sizes:
            self._sizes.move_to_end(key)
            return True
        self.misses += 1
        return False

    def put(self, key: Key, size: int) -> None:
        self.discard(key)
        if size <= self._budget:
            self._sizes[key] = size
            self._used += size
            self.resize(self._budget)

    def discard(self, key: Key) -> None:
        self._used -= self._sizes.pop(key, 0)

    def resize(self, budget: int) -> None:
        self._budget = budget
        while self._used > budget:
            self._used -= self._sizes.popitem(last=False)[1]
