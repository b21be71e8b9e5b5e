"""A cache of keys without values: what plain LRU would hold, and how the real one compares.

`native/shadow.c` is the compiled form, and repeats the constants.
"""

from collections import OrderedDict
from itertools import islice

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

    def __init__(self, budget: int, /) -> None:
        self.misses = 0
        self._residents: set[Key] = set()
        self._extras: OrderedDict[Key, None] = OrderedDict()
        self._budget = budget
        self._used = 0
        self._held: OrderedDict[Key, tuple[int, float]] = OrderedDict()
        self._held_price = self._debt = self._balance = 0.0

    def __len__(self) -> int:
        return len(self._held)

    @property
    def overdrawn(self) -> bool:
        return self._balance < self._debt

    def extra_residents(self, most: int, /) -> list[Key]:
        """Residents that LRU would not hold, longest gone first."""
        return list(islice(self._extras, most))

    def request(self, key: Key) -> bool:
        """Whether LRU would hit."""
        if key in self._held:
            self._held.move_to_end(key)
            return True
        self.misses += 1
        return False

    def put(self, key: Key, size: int, price: float, loaded: bool, /) -> bool:
        """Return whether LRU held the key. `loaded` says whether the real cache paid the price."""
        was_held = key in self._held
        earned = 0.0 if was_held else (1 + TOLERANCE) * price
        self._bank(earned - price if loaded else earned)
        self.discard(key)
        if size > self._budget:
            return was_held
        self._held[key] = size, price
        self._used += size
        self._held_price += price
        if key in self._residents:
            del self._extras[key]
        else:
            self._debt += price
        self.resize(self._budget)
        return was_held

    def discard(self, key: Key) -> None:
        if key not in self._held:
            return
        size, price = self._held.pop(key)
        self._used -= size
        self._held_price -= price
        if key in self._residents:
            self._extras[key] = None
        else:
            self._debt -= price

    def resize(self, budget: int) -> None:
        self._budget = budget
        while self._used > budget and self._held:
            self.discard(next(iter(self._held)))

    def note_arrival(self, key: Key) -> None:
        self._residents.add(key)
        if key in self._held:
            self._debt -= self._held[key][1]
        else:
            self._extras[key] = None

    def note_departure(self, key: Key) -> None:
        self._residents.remove(key)
        if key in self._held:
            self._debt += self._held[key][1]
        else:
            del self._extras[key]

    def _bank(self, change: float) -> None:
        most = self._held_price * (_BANKED_FILLS + _BANKED_LOADS / (len(self._held) or 1))
        if change < 0 or self._balance <= most:
            self._balance += change
