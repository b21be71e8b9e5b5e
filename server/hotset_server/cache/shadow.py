"""A cache of keys without values: what plain LRU would hold, and how the real one compares."""

from collections import OrderedDict
from collections.abc import Container

from hotset_server.cache.context import Key

TOLERANCE = 0.08
"""How much more than LRU a policy bounded by LRU may pay for its loads."""

# A lead is banked only up to so many loads, so that old wins cannot excuse a long losing streak.
_BANKED_FILLS = 2
_BANKED_LOADS = 200


class ShadowLru:
    """Counts LRU's misses, and keeps the account that bounds a policy's loads by LRU's.

    Each load that LRU would make earns its price and `TOLERANCE` more; each real load spends its
    price. A key that LRU holds and the cache does not is a debt, as it may yet cost a load that LRU
    is spared. A cache that keeps each newcomer and evicts only `extra_residents` never adds to its
    spending and debt more than it earns, so one that does so whenever it is `overdrawn` stays
    within `TOLERANCE` of LRU on any traffic.
    """

    def __init__(self, budget: int, residents: Container[Key]) -> None:
        self.misses = 0
        self.extra_residents: OrderedDict[Key, None] = OrderedDict()
        """Residents that LRU would not hold, longest gone first."""
        self._residents = residents
        self._budget = budget
        self._used = 0
        self._held: OrderedDict[Key, tuple[int, float]] = OrderedDict()
        self._held_price = self._debt = self._balance = 0.0

    def __len__(self) -> int:
        return len(self._held)

    def __contains__(self, key: Key) -> bool:
        return key in self._held

    @property
    def overdrawn(self) -> bool:
        return self._balance < self._debt

    def request(self, key: Key) -> bool:
        if key in self._held:
            self._held.move_to_end(key)
            return True
        self.misses += 1
        return False

    def put(self, key: Key, size: int, price: float, *, loaded: bool) -> None:
        """`loaded` says whether the real cache paid the price too."""
        earned = 0.0 if key in self._held else (1 + TOLERANCE) * price
        self._bank(earned - price if loaded else earned)
        self.discard(key)
        if size > self._budget:
            return
        self._held[key] = size, price
        self._used += size
        self._held_price += price
        if key in self._residents:
            del self.extra_residents[key]
        else:
            self._debt += price
        self.resize(self._budget)

    def discard(self, key: Key) -> None:
        if key not in self._held:
            return
        size, price = self._held.pop(key)
        self._used -= size
        self._held_price -= price
        if key in self._residents:
            self.extra_residents[key] = None
        else:
            self._debt -= price

    def resize(self, budget: int) -> None:
        self._budget = budget
        while self._used > budget:
            self.discard(next(iter(self._held)))

    def note_arrival(self, key: Key) -> None:
        if key in self._held:
            self._debt -= self._held[key][1]
        else:
            self.extra_residents[key] = None

    def note_departure(self, key: Key) -> None:
        if key in self._held:
            self._debt += self._held[key][1]
        else:
            del self.extra_residents[key]

    def _bank(self, change: float) -> None:
        most = self._held_price * (_BANKED_FILLS + _BANKED_LOADS / (len(self._held) or 1))
        if change < 0 or self._balance <= most:
            self._balance += change
