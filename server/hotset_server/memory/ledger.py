"""Grants memory before it is used, and gives the cache whatever is left."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from hotset_core.errors import (
    HotsetError,
    InvalidArgumentError,
    OverloadedError,
    ResourceExhaustedError,
)
from hotset_core.sizes import MIB, format_size
from hotset_server.memory import process, sizing

_WORTH_TRIMMING = MIB
_TRIM_SECONDS = 2
_MAY_OVERTAKE = MIB
_GROWTH = 8 * MIB
_GRACE_SECONDS = 1
_RETRY_SECONDS = 0.02


class Resizable(Protocol):
    @property
    def used(self) -> int: ...
    @property
    def budget(self) -> int: ...
    def resize(self, budget: int) -> None: ...


class Claim(NamedTuple):
    size: int
    what: str
    """Names it in an error."""
    self_releasing: bool = False
    """Others may wait for a load or a prediction, which ends by itself. A request may not end."""
    holding: int = 0
    """The size of a model that the claimant keeps in memory while it waits."""


class Ledger:
    """A claim is granted only while resident size + all claims stay under the ceiling.

    Memory that a claim has already touched counts twice in that sum, which errs on the safe side
    and needs no trust in anyone's report of what they freed. For use from one event loop.
    """

    def __init__(
        self,
        cache: Resizable,
        limit: int,
        cache_cap: int,
        measure: Callable[[], int] = process.resident_bytes,
    ) -> None:
        self._cache = cache
        self._measure = measure
        self._waiting: deque[tuple[Claim, asyncio.Future[None]]] = deque()
        self._self_releasing = self._requests = 0
        self._evicted_in_use = 0
        self._untrimmed = 0
        self._trim_due = 0.0
        self._stuck_since: float | None = None
        self._retry: asyncio.TimerHandle | None = None
        self.limit = limit
        self._pressure_cap: int | None = None
        self._overhead = self._rss_bound = measure()
        self.set_limit(limit, cache_cap)

    def check_limit(self, limit: int) -> None:
        if limit < sizing.smallest_limit(self._overhead):
            raise InvalidArgumentError(
                f"a memory limit of {format_size(limit)} is too small: the server needs "
                f"{self._advice()} before it holds any model"
            )

    def set_limit(self, limit: int, cache_cap: int) -> None:
        self.check_limit(limit)
        self.limit, self._cache_cap = limit, cache_cap
        self._ceiling = limit - sizing.margin(limit)
        self._headroom = sizing.headroom(limit)
        self._fit_cache()
        self.review()

    def set_pressure(self, spare: int | None) -> None:
        """Let the cache grow by no more than `spare`, which is negative if it must shrink."""
        self._pressure_cap = None if spare is None else self._cache.used + spare

    def has_room(self, size: int) -> bool:
        """Whether a claim fits as things stand. Only a small one may pass those that wait."""
        return (not self._waiting or size <= _MAY_OVERTAKE) and self._shortfall(size) <= 0

    async def reserve(self, claim: Claim) -> None:
        """Evict or wait until the claim fits. One that never could is refused before either."""
        if self.has_room(claim.size):
            return self.grant(claim)
        if not self._could_fit(claim):
            self._trim()
            self._estimate_overhead()
            if not self._could_fit(claim):
                raise self._refusal(claim)
        granted = asyncio.get_running_loop().create_future()
        if not self._waiting:
            self._stuck_since = None
        self._waiting.append((claim, granted))
        self._serve_waiting()
        try:
            await granted
        except asyncio.CancelledError:
            if not granted.cancelled() and granted.exception() is None:
                self.release(claim)
            raise

    def grant(self, claim: Claim) -> None:
        """Without asking whether it fits: for memory whose use cannot be put off."""
        self._book(claim, claim.size)
        self._fit_cache()

    def release(self, claim: Claim) -> None:
        self._book(claim, -claim.size)
        self.touched(claim.size)
        self._fit_cache()
        self._serve_soon()

    def touched(self, size: int) -> None:
        """So much memory has been used, and any of it may be resident still."""
        self._untrimmed += size
        self._rss_bound += size

    def evicted_in_use(self, size: int) -> None:
        """A model is in memory outside the cache, until its last user is done."""
        self._evicted_in_use += size

    def freed(self, size: int, *, was_in_use: bool = False) -> None:
        self._untrimmed += size
        if was_in_use:
            self._evicted_in_use -= size
            self._serve_soon()

    def review(self) -> None:
        """Measure the process, and resize the cache to match."""
        self._sample()
        grown = self._rss_bound - self._cache.used > self._overhead + _WORTH_TRIMMING
        if grown or time.monotonic() > self._trim_due:
            self._trim()
        self._estimate_overhead()
        self._fit_cache()
        self._serve_waiting()

    def _could_fit(self, claim: Claim) -> bool:
        return claim.size + claim.holding <= self._ceiling - self._overhead

    def _estimate_overhead(self) -> None:
        """Exact when nothing is claimed; otherwise the claims may or may not be resident yet."""
        most = self._rss_bound - self._cache.used - self._evicted_in_use
        self._overhead = min(
            max(self._overhead, most - self._self_releasing - self._requests), most
        )

    def _sample(self) -> None:
        self._rss_bound = self._measure()

    def _trim(self) -> None:
        process.release_freed_memory()
        self._untrimmed, self._trim_due = 0, time.monotonic() + _TRIM_SECONDS
        self._sample()

    def _shortfall(self, size: int) -> int:
        """How far a claim would overshoot. Measures and trims only if the last bound says so."""
        room = self._ceiling - self._self_releasing - self._requests - size
        if self._rss_bound > room:
            self._sample()
        if self._rss_bound > room and self._untrimmed >= _WORTH_TRIMMING:
            self._trim()
        return self._rss_bound - room

    def _book(self, claim: Claim, size: int) -> None:
        if claim.self_releasing:
            self._self_releasing += size
        else:
            self._requests += size

    def _fit_cache(self) -> None:
        kept_free = max(self._headroom, self._self_releasing + self._requests)
        budget = min(self._cache_cap, self._ceiling - self._overhead - kept_free)
        if self._pressure_cap is not None:
            budget = min(budget, self._pressure_cap)
        if (budget := max(budget, 0)) != self._cache.budget:
            self._cache.resize(budget)

    def _serve_soon(self) -> None:
        # Not at once: the caller's own reference to what it freed is still alive.
        if self._waiting:
            asyncio.get_running_loop().call_soon(self._serve_waiting)

    def _serve_waiting(self) -> None:
        while self._waiting:
            claim, granted = self._waiting[0]
            if granted.cancelled():
                pass
            elif self._make_room(claim.size, self._evicted_in_use):
                self._wake(claim, granted)
            elif self._self_releasing or self._evicted_in_use:
                self._serve_a_holder()
                return
            elif claim.self_releasing and self._shortfall(claim.size) <= self._counted_twice():
                self._wake(claim, granted)
            elif self._out_of_patience():
                granted.set_exception(self._refusal(claim))
            else:
                return
            self._waiting.popleft()

    def _wake(self, claim: Claim, granted: asyncio.Future[None]) -> None:
        self._stuck_since = None
        self.grant(claim)
        granted.set_result(None)

    def _out_of_patience(self) -> bool:
        """If not, look again soon: a thread may still hold a model that we were told is freed."""
        now = time.monotonic()
        self._stuck_since = self._stuck_since or now
        if now - self._stuck_since >= _GRACE_SECONDS:
            return True
        if self._retry:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._serve_waiting)
        return False

    def _counted_twice(self) -> int:
        """A request that waits for a model has touched much of its claim. The margin backs this."""
        return min(self._requests // 2, 3 * (self.limit - self._ceiling) // 4)

    def _serve_a_holder(self) -> None:
        """The queue waits for lingering models to go, so one who holds them may pass it."""
        holders = [(c, granted) for c, granted in self._waiting if c.holding and not granted.done()]
        if self._self_releasing or not holders:
            return
        claim, granted = least = min(holders, key=lambda holder: holder[0].size)
        if self._make_room(claim.size, 0):
            self._wake(claim, granted)
        # Otherwise some model that nobody here holds is still to leave.
        elif (
            sum(c.holding for c in dict(holders)) >= self._evicted_in_use
            and self._out_of_patience()
        ):
            granted.set_exception(
                OverloadedError(f"models in use leave no memory for {claim.what}")
            )
        if granted.done():
            self._waiting.remove(least)
            self._serve_soon()

    def _make_room(self, size: int, leaving: int) -> bool:
        """Evict what the work in progress cannot give back, and say whether the claim now fits."""
        while (shortfall := self._shortfall(size)) > 0:
            beyond_waiting = shortfall - 2 * self._self_releasing - leaving
            if beyond_waiting <= 0:
                return False
            if not self._cache.used:
                self._trim()  # Libraries free memory too, and tell us nothing.
                return self._shortfall(size) <= 0
            self._cache.resize(max(self._cache.used - max(beyond_waiting, _WORTH_TRIMMING), 0))
        return True

    def _refusal(self, claim: Claim) -> HotsetError:
        if self._requests and self._could_fit(claim):
            return OverloadedError(f"requests in flight leave no memory for {claim.what}")
        self._estimate_overhead()
        return ResourceExhaustedError(
            f"{claim.what} needs {format_size(claim.size)}, which a memory limit of "
            f"{format_size(self.limit)} cannot spare; raise the limit to "
            f"{self._advice(claim.size + claim.holding)} or more"
        )

    def _advice(self, peak: int = 0) -> str:
        """A limit that will do, although a server grows a little as it starts to take calls."""
        needed = sizing.smallest_limit(self._overhead + _GROWTH, largest_peak=peak)
        return f"{needed // MIB}MiB"
