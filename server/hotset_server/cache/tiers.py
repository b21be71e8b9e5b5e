"""Which keys are resident, in which tier, and which must go to make room."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Generic, TypeVar

from hotset_server.cache.context import Key
from hotset_server.cache.native import compiled
from hotset_server.cache.policies.base import Item, Policy, needed_victims
from hotset_server.cache.shadow import ShadowLru

V = TypeVar("V")


@dataclass(slots=True)
class TierEntry(Item, Generic[V]):
    """A resident value, with its key, size and cost."""

    value: V


class Tiers(Generic[V]):
    """The residents of a cache and their bytes.

    A resident is in one of three tiers, which give way in this order.

    Bulk: wanted by batch work alone so far; the least recently used goes first. Ranked: in the
    policy's order. The policy holds no others. Pinned: evicted only when the budget shrinks below
    them.
    """

    def __init__(self, budget: int, policy: Policy) -> None:
        self.budget = budget
        self.policy = policy
        self.used = 0
        self.entries: dict[Key, TierEntry[V]] = {}
        self.bulk: OrderedDict[Key, None] = OrderedDict()
        self.pins: set[Key] = set()
        self.shadow = compiled(ShadowLru)(budget)
        self._pinned_bytes = 0

    def insert(self, entry: TierEntry[V], *, bulk: bool = False) -> None:
        self.entries[entry.key] = entry
        self.used += entry.size
        self.shadow.note_arrival(entry.key)
        if entry.key in self.pins:
            self._pinned_bytes += entry.size
        elif bulk:
            self.bulk[entry.key] = None
        else:
            self.policy.add(entry)

    def remove(self, key: Key) -> TierEntry[V]:
        if self._is_ranked(key):
            self.policy.remove(key)
        return self._release(key)

    def evict(self, key: Key, newcomer: Key | None) -> TierEntry[V]:
        if self._is_ranked(key):
            self.policy.evict(key, newcomer)
        return self._release(key)

    def shadow_put(self, item: Item, *, bulk: bool, loaded: bool) -> bool:
        """Give the shadow LRU the item, and return whether it held it already.

        Batch work is left out of the account: the policy has no say in what it keeps.
        """
        counted = self.policy.BOUNDED_BY_LRU and not bulk
        price = self.policy.charge(item.cost, loaded) if counted else 0.0
        return self.shadow.put(item.key, item.size, price, loaded)

    def set_pinned(self, key: Key, pinned: bool) -> None:
        if pinned == (key in self.pins):
            return
        entry = self.remove(key) if key in self.entries else None
        self.pins ^= {key}
        if entry is not None:
            self.insert(entry)

    def hand_over(self, successor: Policy, *, introduce: bool) -> None:
        """With `introduce`, each resident is requested once, so as not to seem worthless."""
        for key, _ in self.policy.victims(None):
            if introduce:
                successor.request(key)
            successor.add(self.entries[key])
        self.policy.close()
        self.policy = successor

    def room_for(
        self, item: Item, *, bulk: bool = False, bid: float | None = None
    ) -> list[Key] | None:
        """Who must go for the item to be kept; None if it is not to be."""
        pinned = item.key in self.pins
        if item.size > self.budget - self._pinned_bytes or not (pinned or self.policy.wants(item)):
            return None
        shortfall = self.used + item.size - self.budget
        if shortfall <= 0:
            return []
        if pinned:
            return self._choose(shortfall, self._unpinned(), math.inf)
        if bulk:
            return self._choose(shortfall, self._bulk_victims(), math.inf)
        if bid is not None:
            return self._choose(shortfall, self._unpinned(), bid)
        overruled = self.policy.BOUNDED_BY_LRU and self.shadow.overdrawn
        if overruled and (victims := self._follow_lru(shortfall)):
            return victims
        displace = None if self.bulk else self.policy.displace
        if displace and (victims := displace(item, shortfall)) != []:
            return victims
        bid, ranked = self.policy.challenge(item)
        if self.bulk:
            ranked = chain(self._bulk_victims(), ranked)
        return self._choose(shortfall, ranked, bid)

    def resize(self, budget: int) -> list[Key]:
        """Set the budget, and say who must go for the rest to fit."""
        self.budget = budget
        self.shadow.resize(budget)
        if (excess := self.used - budget) <= 0:
            return []
        overruled = self.policy.BOUNDED_BY_LRU and self.shadow.overdrawn
        if overruled and (victims := self._follow_lru(excess)):
            return victims
        return self._choose(excess, self.everyone(), math.inf) or []

    def everyone(self) -> Iterator[tuple[Key, float]]:
        """Each resident and its worth, first to go first. The tiers' own are infinite."""
        yield from self._unpinned()
        yield from ((key, math.inf) for key in reversed(self.entries) if key in self.pins)

    def _follow_lru(self, shortfall: int) -> list[Key] | None:
        """Victims that LRU would not hold, if they suffice."""
        return self._choose(shortfall, chain(self._bulk_victims(), self._extras()), math.inf)

    def _extras(self) -> Iterator[tuple[Key, float]]:
        passed = 0
        while keys := self.shadow.extra_residents(2 * passed + 4)[passed:]:
            yield from ((key, 0.0) for key in keys if self._is_ranked(key))
            passed += len(keys)

    def _choose(
        self, shortfall: int, candidates: Iterator[tuple[Key, float]], bid: float
    ) -> list[Key] | None:
        victims = []
        for key, worth in candidates:
            if not (worth < bid or bid == math.inf):
                break
            victims.append(key)
            shortfall -= self.entries[key].size
            if shortfall <= 0:
                spares = len(victims) > 1 and self.policy.MINIMAL_EVICTION
                return self._spare(victims, -shortfall) if spares else victims
        return None

    def _spare(self, victims: list[Key], surplus: int) -> list[Key]:
        ranked = [(key, self.entries[key].size) for key in victims if key not in self.bulk]
        return [key for key in victims if key in self.bulk] + needed_victims(ranked, surplus)

    def _bulk_victims(self) -> Iterator[tuple[Key, float]]:
        return ((key, -math.inf) for key in self.bulk)

    def _unpinned(self) -> Iterator[tuple[Key, float]]:
        ranked = self.policy.victims(None)
        return chain(self._bulk_victims(), ranked) if self.bulk else ranked

    def _is_ranked(self, key: Key) -> bool:
        return key not in self.pins and key not in self.bulk

    def _release(self, key: Key) -> TierEntry[V]:
        entry = self.entries.pop(key)
        self.used -= entry.size
        self.shadow.note_departure(key)
        self.bulk.pop(key, None)
        if key in self.pins:
            self._pinned_bytes -= entry.size
        return entry
