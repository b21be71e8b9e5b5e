"""The cache proper: it counts the bytes and admits and evicts, in the order a policy gives."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Generic, NamedTuple, TypeVar, cast

from hotset_server.cache.context import Context, Key, Learned
from hotset_server.cache.policies.base import Item, Policy
from hotset_server.cache.registry import DEFAULT_POLICY, parse_policy
from hotset_server.cache.shadow import ShadowLru
from hotset_store.errors import InvalidArgumentError

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_ENTRY_BYTES = 400
_SHADOW_BYTES = 300


class Resident(NamedTuple, Generic[K]):
    key: K
    size: int
    worth: float
    """In the policy's own unit; 0 for pinned and bulk residents, which it does not rank."""
    pinned: bool


@dataclass(frozen=True, slots=True)
class CacheStats:
    policy: str
    hits: int
    misses: int
    evictions: int
    declined: int
    shadow_lru_misses: int
    predictor_failures: int
    predictor_error: str
    """The cause of the latest failure, if there was one."""


@dataclass(slots=True)
class _Entry(Item, Generic[V]):
    value: V


class Cache(Generic[K, V]):
    """Keeps values within `budget` bytes. For use from one thread.

    A resident is in one of three tiers, which give way in this order: *bulk* (wanted by batch work
    alone so far; least recently used first), *ranked* (in the policy's order) and *pinned*.

    With `background`, learning runs on a thread. Its results take effect at the same requests
    either way, so a server and a replay of its traffic agree while that thread keeps up.
    """

    def __init__(
        self,
        budget: int,
        policy: str = DEFAULT_POLICY,
        *,
        options: Mapping[str, object] | None = None,
        seed: int = 0,
        on_evict: Callable[[K, V], None] | None = None,
        background: bool = False,
        future: Sequence[int] | None = None,
    ) -> None:
        self._budget = _checked_budget(budget)
        self._used = 0
        self._pinned_bytes = 0
        self._entries: dict[Key, _Entry[V]] = {}
        self._bulk: OrderedDict[Key, None] = OrderedDict()
        self._pins: set[Key] = set()
        self._shadow = ShadowLru(budget)
        self._on_evict = on_evict
        self._hits = self._misses = self._evictions = self._declined = 0
        self._context = Context(seed=seed, background=background, future=future)
        self._clock = self._context.clock
        self._spec = parse_policy(policy, options, simulator=future is not None)
        self._policy = self._spec.build(self._context)

    @property
    def budget(self) -> int:
        return self._budget

    @property
    def used(self) -> int:
        return self._used

    @property
    def policy(self) -> str:
        return self._spec.name

    @property
    def pins(self) -> frozenset[K]:
        """The pinned keys, resident or not."""
        return cast("frozenset[K]", frozenset(self._pins))

    @property
    def overhead_bytes(self) -> int:
        """A bound on the memory that bookkeeping and learning take, beyond `used`."""
        own = _ENTRY_BYTES * len(self._entries) + _SHADOW_BYTES * len(self._shadow)
        return own + self._policy.overhead_bytes

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[K]:
        return cast("Iterator[K]", iter(self._entries))

    def __contains__(self, key: object) -> bool:
        return key in self._entries

    def get(self, key: K, *, bulk: bool = False) -> V | None:
        """One access, counted as a hit or a miss."""
        entry = self._entries.get(key)
        self._clock.now += 1
        self._policy.request(key)
        shadow_hit = self._shadow.request(key)
        if entry is None:
            self._misses += 1
            return None
        self._hits += 1
        if not shadow_hit:
            self._shadow.put(key, entry.size)
        if key in self._bulk:
            if bulk:
                self._bulk.move_to_end(key)
            else:
                del self._bulk[key]
                self._policy.add(entry)
        return entry.value

    def peek(self, key: K) -> V | None:
        entry = self._entries.get(key)
        return None if entry is None else entry.value

    def put(self, key: K, value: V, cost: float = 1.0, *, size: int, bulk: bool = False) -> bool:
        """Keep a value if the policy will have it, and say whether it did. Not an access.

        An earlier value for the key is dropped either way, without a call to `on_evict`.
        """
        entry = _checked_entry(key, value, size, cost)
        self._shadow.put(key, entry.size)
        if key in self._entries:
            bulk = bulk and key in self._bulk
            self._remove(key)
        victims = self._victims_for(entry, bulk=bulk)
        if victims is None:
            self._declined += 1
            return False
        evicted = self._evict(victims, key)
        self._insert(entry, bulk=bulk)
        self._announce(evicted)
        return True

    def appraise(self, rate: float, size: int, cost: float) -> float:
        """The worth, for `offer`, of a value that will get the share `rate` of coming requests."""
        return self._policy.appraise(rate, max(size, 1), cost)

    def would_keep(self, key: K, size: int, cost: float, worth: float) -> bool:
        """Whether `offer` would succeed, so that a load can be saved if not."""
        entry = _checked_entry(key, None, size, cost)
        return key not in self._entries and self._victims_for(entry, bid=worth) is not None

    def offer(self, key: K, value: V, cost: float, *, size: int, worth: float) -> bool:
        """Keep a value that nobody asked for yet, in free room or in place of ones worth less."""
        entry = _checked_entry(key, value, size, cost)
        if key in self._entries or (victims := self._victims_for(entry, bid=worth)) is None:
            return False
        evicted = self._evict(victims, None)
        self._insert(entry)
        if key not in self._pins and 0 < worth < math.inf:
            self._policy.vouch(entry, worth)
        self._announce(evicted)
        return True

    def discard(self, key: K) -> V | None:
        """Drop a value and return it, without a call to `on_evict`. Its history and pin stay."""
        self._shadow.discard(key)
        return self._remove(key).value if key in self._entries else None

    def resize(self, budget: int) -> None:
        self._budget = _checked_budget(budget)
        self._shadow.resize(budget)
        if self._used > budget:
            victims = self._choose(self._used - budget, self._everyone(), math.inf)
            self._announce(self._evict(victims or [], None))

    def pin(self, key: K) -> None:
        """Keep the key, now or once it is put, for as long as the budget can hold it."""
        self._move(key, self._pins.add)

    def unpin(self, key: K) -> None:
        if key in self._pins:
            self._move(key, self._pins.discard)

    def set_policy(self, policy: str, options: Mapping[str, object] | None = None) -> None:
        """Hand the residents to another policy. A bad name or option changes nothing."""
        spec = parse_policy(policy, options, simulator=self._context.future is not None)
        if spec == self._spec:
            return
        successor = spec.build(self._context)
        if inherits := spec.name == self._spec.name:
            successor.recall(self._policy.learned())
        self._hand_over(successor, introduce=not inherits)
        self._spec = spec

    def learned(self) -> Learned:
        return {"policy": self._spec.name, "now": self._clock.now} | self._policy.learned()

    def recall(self, learned: Learned) -> None:
        """Take up what `learned` returned under the same policy. If it raises, nothing changed."""
        if learned["policy"] != self._spec.name:
            return
        context = replace(self._context, clock=replace(self._clock, now=int(learned["now"])))
        successor = self._spec.build(context)
        successor.recall(learned)
        self._hand_over(successor, introduce=False)
        self._context, self._clock = context, context.clock

    def residents(self) -> list[Resident[K]]:
        """Everything that is kept, best first."""
        return [
            Resident(cast("K", key), self._entries[key].size, max(worth, 0.0), key in self._pins)
            for key, worth in reversed(list(self._everyone()))
        ]

    def stats(self) -> CacheStats:
        return CacheStats(
            policy=self._spec.name,
            hits=self._hits,
            misses=self._misses,
            evictions=self._evictions,
            declined=self._declined,
            shadow_lru_misses=self._shadow.misses,
            predictor_failures=self._context.faults.count,
            predictor_error=self._context.faults.latest,
        )

    def close(self) -> None:
        self._policy.close()

    def _victims_for(
        self, item: Item, *, bulk: bool = False, bid: float | None = None
    ) -> list[Key] | None:
        """Who must go for the item to be kept; None if it is not to be."""
        pinned = item.key in self._pins
        if item.size > self._budget - self._pinned_bytes:
            return None
        if not (pinned or self._policy.wants(item)):
            return None
        shortfall = self._used + item.size - self._budget
        if shortfall <= 0:
            return []
        if pinned:
            return self._choose(shortfall, self._unpinned(), math.inf)
        if bulk:
            return self._choose(shortfall, self._bulk_victims(), math.inf)
        if bid is not None:
            return self._choose(shortfall, self._unpinned(), bid)
        bid, ranked = self._policy.challenge(item)
        return self._choose(shortfall, chain(self._bulk_victims(), ranked), bid)

    def _choose(
        self, shortfall: int, candidates: Iterator[tuple[Key, float]], bid: float
    ) -> list[Key] | None:
        victims = []
        for key, worth in candidates:
            if not (worth < bid or bid == math.inf):
                break
            victims.append(key)
            shortfall -= self._entries[key].size
            if shortfall <= 0:
                return self._spare(victims, -shortfall) if self._policy.THRIFTY else victims
        return None

    def _spare(self, victims: list[Key], surplus: int) -> list[Key]:
        needed = []
        for key in reversed(victims):
            if self._entries[key].size > surplus or key in self._bulk:
                needed.append(key)
            else:
                surplus -= self._entries[key].size
        return needed[::-1]

    def _bulk_victims(self) -> Iterator[tuple[Key, float]]:
        return ((key, -math.inf) for key in self._bulk)

    def _unpinned(self) -> Iterator[tuple[Key, float]]:
        return chain(self._bulk_victims(), self._policy.victims(None))

    def _everyone(self) -> Iterator[tuple[Key, float]]:
        yield from self._unpinned()
        yield from ((key, 0.0) for key in self._entries if key in self._pins)

    def _insert(self, entry: _Entry[V], *, bulk: bool = False) -> None:
        self._entries[entry.key] = entry
        self._used += entry.size
        if entry.key in self._pins:
            self._pinned_bytes += entry.size
        elif bulk:
            self._bulk[entry.key] = None
        else:
            self._policy.add(entry)

    def _release(self, key: Key) -> tuple[_Entry[V], bool]:
        """Take an entry off the books, and say whether the policy must hear of it."""
        entry = self._entries.pop(key)
        self._used -= entry.size
        if key in self._pins:
            self._pinned_bytes -= entry.size
        elif key in self._bulk:
            del self._bulk[key]
        else:
            return entry, True
        return entry, False

    def _remove(self, key: Key) -> _Entry[V]:
        entry, ranked = self._release(key)
        if ranked:
            self._policy.remove(key)
        return entry

    def _evict(self, victims: list[Key], newcomer: Key | None) -> list[_Entry[V]]:
        evicted = []
        for key in victims:
            entry, ranked = self._release(key)
            if ranked:
                self._policy.evict(key, newcomer)
            evicted.append(entry)
        self._evictions += len(evicted)
        return evicted

    def _announce(self, evicted: list[_Entry[V]]) -> None:
        """Comes last in every change, so that `on_evict` sees a sound cache and may use it."""
        if self._on_evict is not None:
            for entry in evicted:
                self._on_evict(cast("K", entry.key), entry.value)

    def _move(self, key: Key, change_pin: Callable[[Key], None]) -> None:
        entry = self._remove(key) if key in self._entries else None
        change_pin(key)
        if entry is not None:
            self._insert(entry)

    def _hand_over(self, successor: Policy, *, introduce: bool) -> None:
        for key, _ in self._policy.victims(None):
            if introduce:  # or it would take them all for worthless
                successor.request(key)
            successor.add(self._entries[key])
        self._policy.close()
        self._policy = successor


def _checked_budget(budget: int) -> int:
    if not budget >= 0:
        raise InvalidArgumentError(f"the cache's budget is {budget}; give 0 bytes or more")
    return budget


def _checked_entry(key: Key, value: V, size: int, cost: float) -> _Entry[V]:
    if not (0 <= size < math.inf and 0 <= cost < math.inf):
        raise InvalidArgumentError(
            f"a size of {size} and a cost of {cost} cannot be; give finite numbers from 0 up"
        )
    # A weightless entry would have infinite worth, and any number of them would fit.
    return _Entry(key, max(size, 1), cost, value)
