"""The cache that the server and the simulator share."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, Generic, NamedTuple, TypeVar, cast

from hotset_core.errors import InvalidArgumentError
from hotset_server.cache.context import Clock, Context, Key, SavedState
from hotset_server.cache.registry import DEFAULT_POLICY, parse_policy
from hotset_server.cache.tiers import TierEntry, Tiers

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_ENTRY_BYTES = 450
_SHADOW_BYTES = 350


class Resident(NamedTuple, Generic[K]):
    """One entry of a cache, as `Cache.residents` lists it."""

    key: K
    size: int
    worth: float
    """In the policy's own unit; 0 for pinned and bulk residents, which it does not rank."""
    pinned: bool


@dataclass(frozen=True, slots=True)
class CacheStats:
    """A cache's counters since it was made."""

    policy: str
    hits: int
    misses: int
    evictions: int
    declined: int
    shadow_lru_misses: int
    seconds_saved: float
    """The cost of the loads that LRU would have made, less that of the loads that were made."""
    predictor_failures: int
    predictor_error: str
    """The cause of the latest failure, if there was one."""


class Cache(Generic[K, V]):
    """Keeps values within `budget` bytes. For use from one thread.

    A `bulk` access or put is batch work: it takes only room that online traffic does not want.
    `on_evict` is called once a change is complete, so it may use the cache.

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
        self._context = Context(seed=seed, background=background, future=future)
        self._spec = parse_policy(policy, options, simulator=future is not None)
        self._tiers: Tiers[V] = Tiers(_checked_budget(budget), self._spec.build(self._context))
        self._on_evict: Callable[[Any, V], None] | None = on_evict
        self._hits = self._misses = self._evictions = self._declined = 0
        self._seconds_saved = 0.0

    @property
    def budget(self) -> int:
        return self._tiers.budget

    @property
    def used(self) -> int:
        return self._tiers.used

    @property
    def policy(self) -> str:
        return self._spec.name

    @property
    def pins(self) -> frozenset[K]:
        """The pinned keys, resident or not."""
        return cast("frozenset[K]", frozenset(self._tiers.pins))

    @property
    def overhead_bytes(self) -> int:
        """A bound on the memory that bookkeeping and learning take, beyond `used`."""
        own = _ENTRY_BYTES * len(self) + _SHADOW_BYTES * len(self._tiers.shadow)
        return own + self._tiers.policy.overhead_bytes

    def __len__(self) -> int:
        return len(self._tiers.entries)

    def __iter__(self) -> Iterator[K]:
        return cast("Iterator[K]", iter(self._tiers.entries))

    def __contains__(self, key: object) -> bool:
        return key in self._tiers.entries

    def get(self, key: K, *, bulk: bool = False) -> V | None:
        """One access, counted as a hit or a miss."""
        tiers = self._tiers
        entry = tiers.entries.get(key)
        self._context.clock.now += 1
        tiers.policy.request(key)
        shadow_hit = tiers.shadow.request(key)
        if entry is None:
            self._misses += 1
            return None
        self._hits += 1
        if not shadow_hit:
            self._seconds_saved += entry.cost
            tiers.shadow_put(entry, bulk=bulk, loaded=False)
        if key in tiers.bulk:
            tiers.insert(tiers.remove(key), bulk=bulk)
        return entry.value

    def peek(self, key: K) -> V | None:
        entry = self._tiers.entries.get(key)
        return None if entry is None else entry.value

    def put(self, key: K, value: V, cost: float = 1.0, *, size: int, bulk: bool = False) -> bool:
        """Keep a value if the policy will have it, and say whether it did. Not an access.

        An earlier value for the key is dropped either way, without a call to `on_evict`.
        """
        entry = _checked_entry(key, value, size, cost)
        tiers = self._tiers
        lru_held_it = tiers.shadow_put(entry, bulk=bulk, loaded=True)
        if key in tiers.entries:
            bulk = bulk and key in tiers.bulk
            tiers.remove(key)
        elif lru_held_it:
            self._seconds_saved -= cost
        victims = tiers.room_for(entry, bulk=bulk)
        if victims is None:
            self._declined += 1
            return False
        evicted = [tiers.evict(victim, key) for victim in victims]
        tiers.insert(entry, bulk=bulk)
        self._announce(evicted)
        return True

    def appraise(self, rate: float, size: int, cost: float) -> float:
        """The worth, for `offer`, of a value that will get the share `rate` of coming requests."""
        return self._tiers.policy.appraise(rate, max(size, 1), cost)

    def would_keep(self, key: K, size: int, cost: float, worth: float) -> bool:
        """Whether `offer` would succeed, so that a load can be saved if not."""
        entry = _checked_entry(key, None, size, cost)
        return key not in self and self._tiers.room_for(entry, bid=worth) is not None

    def offer(self, key: K, value: V, cost: float, *, size: int, worth: float) -> bool:
        """Keep a value that nobody asked for yet, in free room or in place of ones worth less."""
        entry = _checked_entry(key, value, size, cost)
        if key in self or (victims := self._tiers.room_for(entry, bid=worth)) is None:
            return False
        evicted = [self._tiers.evict(victim, None) for victim in victims]
        self._tiers.insert(entry)
        self._seconds_saved -= cost
        if key not in self._tiers.pins and 0 < worth < math.inf:
            self._tiers.policy.set_prefetch_score(entry, worth)
        self._announce(evicted)
        return True

    def discard(self, key: K) -> V | None:
        """Drop a value and return it, without a call to `on_evict`. Its history and pin stay."""
        self._tiers.shadow.discard(key)
        return self._tiers.remove(key).value if key in self else None

    def resize(self, budget: int) -> None:
        victims = self._tiers.resize(_checked_budget(budget))
        if victims:
            self._announce([self._tiers.evict(victim, None) for victim in victims])

    def pin(self, key: K) -> None:
        """Keep the key, now or once it is put, for as long as the budget can hold it."""
        self._tiers.set_pinned(key, True)

    def unpin(self, key: K) -> None:
        self._tiers.set_pinned(key, False)

    def set_policy(self, policy: str, options: Mapping[str, object] | None = None) -> None:
        """Hand the residents to another policy. A bad name or option changes nothing."""
        spec = parse_policy(policy, options, simulator=self._context.future is not None)
        if spec == self._spec:
            return
        successor = spec.build(self._context)
        if inherits := spec.name == self._spec.name:
            successor.load_state(self._tiers.policy.save_state())
        self._tiers.hand_over(successor, introduce=not inherits)
        self._spec = spec

    def save_state(self) -> SavedState:
        own = {"policy": self._spec.name, "now": self._context.clock.now}
        return own | self._tiers.policy.save_state()

    def load_state(self, saved: SavedState) -> None:
        """Restore what `save_state` gave under the same policy. If it raises, nothing changed."""
        if saved["policy"] != self._spec.name:
            return
        context = replace(self._context, clock=Clock(int(saved["now"])))
        successor = self._spec.build(context)
        successor.load_state(saved)
        self._tiers.hand_over(successor, introduce=False)
        self._context = context

    def residents(self) -> list[Resident[K]]:
        """Everything that is kept, best first."""
        entries, pins = self._tiers.entries, self._tiers.pins
        ranked = cast("list[tuple[K, float]]", sorted(self._tiers.everyone(), key=itemgetter(1)))
        return [
            Resident(key, entries[key].size, 0.0 if math.isinf(worth) else worth, key in pins)
            for key, worth in reversed(ranked)
        ]

    def stats(self) -> CacheStats:
        return CacheStats(
            policy=self._spec.name,
            hits=self._hits,
            misses=self._misses,
            evictions=self._evictions,
            declined=self._declined,
            shadow_lru_misses=self._tiers.shadow.misses,
            seconds_saved=self._seconds_saved,
            predictor_failures=self._context.faults.count,
            predictor_error=self._context.faults.latest,
        )

    def close(self) -> None:
        self._tiers.policy.close()

    def _announce(self, evicted: list[TierEntry[V]]) -> None:
        self._evictions += len(evicted)
        if self._on_evict is not None:
            for entry in evicted:
                self._on_evict(entry.key, entry.value)


def _checked_budget(budget: int) -> int:
    if not budget >= 0:
        raise InvalidArgumentError(f"the cache's budget is {budget}; give 0 bytes or more")
    return budget


def _checked_entry(key: Key, value: V, size: int, cost: float) -> TierEntry[V]:
    if not 0 <= size < math.inf:
        raise InvalidArgumentError(f"the size is {size}; give a count of bytes")
    if not 0 <= cost < math.inf:
        raise InvalidArgumentError(f"the cost is {cost}; give a finite number from 0 up")
    # An entry of no bytes would have infinite worth, and any number of them would fit.
    return TierEntry(key, max(size, 1), cost, value)
