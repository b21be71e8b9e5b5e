"""Runs a trace through the very cache that the server uses."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hotset_server.cache import Cache


@dataclass(frozen=True, eq=False)
class Trace:
    """Requests in order. Each array has one element for each request."""

    name: str
    keys: NDArray[np.integer]
    """Positions in `names`."""
    names: Sequence[str]
    sizes: NDArray[np.integer]
    costs: NDArray[np.floating]
    times: NDArray[np.floating]
    """In seconds."""
    shared_bytes: int = 0
    """What several models share, such as an encoder. It is in no size, and is always loaded."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def model_bytes(self) -> int:
        """The budget that holds every model at once."""
        largest = np.ones(len(self.names), np.int64)
        np.maximum.at(largest, self.keys, self.sizes)
        return self.shared_bytes + sum(largest.tolist())

    def room_in(self, budget: int) -> int:
        """What a budget leaves for the models' own sizes."""
        return max(budget - self.shared_bytes, 0)

    @cached_property
    def next_arrivals(self) -> NDArray[np.int64]:
        """For each request, the number (from 1) of the next for its key; n + 1 if there is none."""
        order = np.argsort(self.keys, kind="stable")
        repeats = self.keys[order[1:]] == self.keys[order[:-1]]
        arrivals = np.full(len(self), len(self) + 1, np.int64)
        arrivals[order[:-1][repeats]] = order[1:][repeats] + 1
        return arrivals


@dataclass(frozen=True, eq=False)
class ReplayResult:
    """What one policy did with one trace at one budget."""

    requests: int
    misses: int
    load_time: float
    """The summed cost of the misses."""
    policy_time: float
    """The CPU seconds that the cache itself took here, learning included."""
    evictions: int
    declined: int
    predictor_failures: int
    overhead_bytes: int
    missed: NDArray[np.bool_]
    """For each request, whether it missed."""

    @property
    def hit_rate(self) -> float:
        return 1 - self.misses / self.requests if self.requests else 0.0


@dataclass(frozen=True)
class Bound:
    """What no policy can beat without prefetching. The two need not be reachable together."""

    misses: int
    load_time: float


Hook = Callable[[Cache[str, bool], str, float], None]
"""Called before each request with the cache, the key and the time on the trace's clock."""


def replay(
    trace: Trace,
    policy: str,
    budget: int,
    *,
    options: Mapping[str, object] | None = None,
    seed: int = 0,
    before: Hook | None = None,
    on_evict: Callable[[str, bool], None] | None = None,
) -> ReplayResult:
    """Ask for each key in turn, and put it at once if it missed."""
    future = trace.next_arrivals.data
    room = trace.room_in(budget)
    cache = Cache(room, policy, options=options, seed=seed, on_evict=on_evict, future=future)
    missed = np.zeros(len(trace), np.bool_)
    keys = map(trace.names.__getitem__, trace.keys.tolist())
    # Memory views read and write one element in a third of the time that arrays take.
    sizes, costs, flags = trace.sizes.data, trace.costs.data, missed.data
    started = time.thread_time()
    for index, key in enumerate(keys):
        if before is not None:
            before(cache, key, trace.times.item(index))
        if cache.get(key) is None:
            flags[index] = True
            cache.put(key, True, costs[index], size=sizes[index])
    policy_time = time.thread_time() - started
    stats = cache.stats()
    return ReplayResult(
        requests=len(trace),
        misses=stats.misses,
        load_time=float(trace.costs[missed].sum()),
        policy_time=policy_time,
        evictions=stats.evictions,
        declined=stats.declined,
        predictor_failures=stats.predictor_failures,
        overhead_bytes=cache.overhead_bytes,
        missed=missed,
    )


def lower_bound(trace: Trace, budget: int) -> Bound:
    """PFOO-L (Berger, Beckmann and Harchol-Balter, 2018).

    A hit holds its bytes from the key's previous request until its own. The cache has
    `budget * requests` of that room in all, so no policy beats spending it on the cheapest hits.
    """
    if not len(trace):
        return Bound(0, 0.0)
    budget = trace.room_in(budget)
    # A key keeps the size it was loaded with, so only its smallest is safe to assume.
    smallest = np.full(len(trace.names), np.inf)
    np.minimum.at(smallest, trace.keys, np.maximum(trace.sizes, 1))
    sizes = smallest[trace.keys]
    starts = np.flatnonzero((trace.next_arrivals <= len(trace)) & (sizes <= budget))
    ends = trace.next_arrivals[starts] - 1
    room = sizes[starts] * (ends - starts)
    capacity = float(budget) * len(trace)
    hits = _fractional_knapsack(np.ones(len(room)), room, capacity)
    saved = _fractional_knapsack(trace.costs[ends].astype(np.float64), room, capacity)
    return Bound(len(trace) - int(hits), max(float(trace.costs.sum()) - saved, 0.0))


def _fractional_knapsack(
    gains: NDArray[np.float64], room: NDArray[np.float64], capacity: float
) -> float:
    """The most gain that fits in `capacity`, if items may be split."""
    order = np.argsort(-gains / room)
    spent = np.concatenate([[0], np.cumsum(room[order])])
    gained = np.concatenate([[0], np.cumsum(gains[order])])
    return float(np.interp(capacity, spent, gained))
