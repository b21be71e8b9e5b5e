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

_MIN_TRIM_BYTES = MIB
_MIN_EVICTION_BYTES = MIB
_MIN_ABSORBED_BYTES = MIB
_MAX_OVERTAKING_BYTES = MIB
_STARTUP_GROWTH_BYTES = 8 * MIB
_TRIM_SECONDS = 2
_DEADLOCK_SECONDS = 1
_RETRY_SECONDS = 0.02


class Resizable(Protocol):
    """What the ledger needs of the cache."""

    @property
    def used(self) -> int: ...
    @property
    def budget(self) -> int: ...
    def resize(self, budget: int) -> None: ...


class Claim(NamedTuple):
    """A number of bytes that some work is about to allocate."""

    size: int
    what: str
    """The work, as an error message names it."""
    self_releasing: bool = False
    """The work ends without needing more memory or a client, as a load does but not a request."""
    holding: int = 0
    """The size of a model that the work keeps in memory while it waits."""
    model_id: int = 0
    """Tells apart two copies of that model. Equal claims are taken to hold the same copy."""


class _Waiter(NamedTuple):
    claim: Claim
    granted: asyncio.Future[None]


class Ledger:
    """Keeps the process under its memory limit, by granting claims and resizing the cache.

    A claim fits if resident size + all claims stay under the ceiling: the limit less the margin.
    Claimed memory that is already resident counts twice in that sum, which errs on the safe side
    and relies on no report of what was freed. For use from one event loop.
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
        self._waiting: deque[_Waiter] = deque()
        self._self_releasing = self._requests = 0  # The bytes granted, by kind of claim.
        self._evicted_bytes = 0  # Of models that have left the cache but are still in use.
        self._untrimmed = 0  # Bytes that may have been freed since the heap was last trimmed.
        self._trim_due = 0.0
        self._deadlocked_since: float | None = None
        self._retry: asyncio.TimerHandle | None = None
        self.limit = limit
        self._pressure_cap: int | None = None
        self._rss_bound = measure()  # The last measurement, plus all that was used since.
        self._overhead = self._rss_bound  # The resident size without models and claims.
        self._overhead_at_start = self._overhead
        self._absorbed = 0  # Bytes passed to `absorb` since it last measured.
        self.held_by_callers = 0
        """About how much of the overhead is connections and messages, which will go away."""
        self.set_limit(limit, cache_cap)

    @property
    def spare(self) -> int:
        """What the limit would leave with no model, claim or caller; at least the headroom."""
        own = max(self._overhead - self.held_by_callers, self._overhead_at_start)
        return max(self._ceiling - own, self._headroom)

    def check_limit(self, limit: int) -> None:
        """Refuse a limit that is too small for the process with an empty cache."""
        if limit < sizing.smallest_limit(self._overhead):
            raise InvalidArgumentError(
                f"a memory limit of {format_size(limit)} is too small: the server needs "
                f"{self._suggested_limit()} before it holds any model"
            )

    def set_limit(self, limit: int, cache_cap: int) -> None:
        """Change the limit and the most that the cache may hold, evicting at once if need be."""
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
        """Whether a claim fits without evicting. Only a small one may overtake waiting claims."""
        return (not self._waiting or size <= _MAX_OVERTAKING_BYTES) and self._shortfall(size) <= 0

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
            self._deadlocked_since = None
        self._waiting.append(_Waiter(claim, granted))
        self._serve_waiting()
        try:
            await granted
        except asyncio.CancelledError:
            if not granted.cancelled() and granted.exception() is None:
                self.release(claim)
            raise

    def grant(self, claim: Claim) -> None:
        """Count a claim without checking that it fits, for memory whose use cannot be delayed."""
        self._count(claim, claim.size)
        self._fit_cache()

    def try_grant(self, claim: Claim) -> bool:
        """Evict until a claim fits and grant it, for work that cannot wait. Say if it fitted."""
        fits = self._make_room(claim.size, expected=0)
        if fits:
            self._count(claim, claim.size)
        self._fit_cache()
        return fits

    def absorb(self, size: int) -> bool:
        """Record memory that was used without a claim, and evict to make up for it.

        False if that is not enough. Half of the margin allows for claims that count twice.
        """
        self.touched(size)
        self._absorbed += size
        if self._absorbed < _MIN_ABSORBED_BYTES:
            return True
        self._absorbed = 0
        fits = self._make_room(-sizing.margin(self.limit) // 2, expected=0)
        self._fit_cache()
        return fits

    def release(self, claim: Claim) -> None:
        """End a claim that `reserve` or `grant` counted."""
        self._count(claim, -claim.size)
        self.touched(claim.size)
        self._fit_cache()
        self._serve_soon()

    def touched(self, size: int) -> None:
        """Record that `size` bytes were used, and take them as resident until next measured."""
        self._untrimmed += size
        self._rss_bound += size

    def evicted_in_use(self, size: int) -> None:
        """Record that a model is outside the cache, but in memory until its last user is done."""
        self._evicted_bytes += size

    def freed(self, size: int, *, was_in_use: bool = False) -> None:
        """Record that a model was freed, and whether it had been evicted in use."""
        self._untrimmed += size
        if was_in_use:
            self._evicted_bytes -= size
            self._serve_soon()

    def review(self) -> None:
        """Measure the process, and resize the cache to match."""
        self._sample()
        grown = self._rss_bound - self._cache.used > self._overhead + _MIN_TRIM_BYTES
        if grown or time.monotonic() > self._trim_due:
            self._trim()
        self._estimate_overhead()
        self._fit_cache()
        self._serve_waiting()

    def _serve_waiting(self) -> None:
        """Grant waiting claims in order of arrival, for as long as the first one fits.

        The rule: a claim waits only for memory that running work will free. If there is no such
        work the queue is deadlocked, and `_break_deadlock` grants or refuses one claim.

        The invariant: when this returns, the queue is empty, or running work will call it again
        on ending, or a timer will. So no claim waits for memory that only waiting work can free.
        """
        while self._waiting:
            first = self._waiting[0]
            # A self-releasing claim may be resident too, and then its end frees twice its size.
            expected = 2 * self._self_releasing + self._evicted_bytes
            if first.granted.cancelled():
                self._waiting.popleft()
            elif self._make_room(first.claim.size, expected):
                self._admit(first)
            elif not (self._deadlocked() and self._break_deadlock()):
                return

    def _deadlocked(self) -> bool:
        """Whether no self-releasing claim is granted, and waiters hold all the evicted models."""
        if self._self_releasing:
            return False
        claims = {waiter.claim for waiter in self._holders()}
        return sum(claim.holding for claim in claims) >= self._evicted_bytes

    def _break_deadlock(self) -> bool:
        """Give one claim all the memory there is, or refuse it. False if it is too soon to say.

        It is the smallest claim that holds a model, since its end frees that model too, or else
        the first. Granting a self-releasing claim ends the deadlock, so only one at a time uses
        the `_overdraft`.
        """
        waiter = min(self._holders(), key=lambda w: w.claim.size, default=self._waiting[0])
        claim = waiter.claim
        fits = self._make_room(claim.size, expected=0)
        if fits or self._shortfall(claim.size) <= self._overdraft(claim):
            self._admit(waiter)
        elif self._deadlocked() and self._timed_out():  # Evicting may have found a running model.
            self._waiting.remove(waiter)
            waiter.granted.set_exception(self._refusal(claim))
        else:
            return False
        return True

    def _holders(self) -> list[_Waiter]:
        return [w for w in self._waiting if w.claim.holding and not w.granted.cancelled()]

    def _overdraft(self, claim: Claim) -> int:
        """How far past the ceiling a claim may go in a deadlock. It is less than the margin.

        A request that waits for a model has already allocated much of its claim, which therefore
        counts twice. Without this, a request that only just fits could never load its model.
        """
        if not claim.self_releasing:
            return 0
        return min(self._requests // 2, 3 * sizing.margin(self.limit) // 4)

    def _timed_out(self) -> bool:
        """If not, retry soon: a thread may still refer to a model that was reported as freed."""
        now = time.monotonic()
        self._deadlocked_since = self._deadlocked_since or now
        if now - self._deadlocked_since >= _DEADLOCK_SECONDS:
            return True
        if self._retry:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._serve_waiting)
        return False

    def _admit(self, waiter: _Waiter) -> None:
        self._waiting.remove(waiter)
        self._deadlocked_since = None
        self.grant(waiter.claim)
        waiter.granted.set_result(None)

    def _serve_soon(self) -> None:
        # Not at once: the caller still has a reference to what it reports as freed.
        if self._waiting:
            asyncio.get_running_loop().call_soon(self._serve_waiting)

    def _make_room(self, size: int, expected: int) -> bool:
        """Evict until a claim would fit once `expected` bytes are freed. Say if it fits already."""
        while (shortfall := self._shortfall(size)) > 0:
            if shortfall <= expected:
                return False
            if not self._cache.used:
                self._trim()  # Libraries free memory without reporting it.
                return self._shortfall(size) <= 0
            excess = max(shortfall - expected, _MIN_EVICTION_BYTES)
            self._cache.resize(max(self._cache.used - excess, 0))
        return True

    def _shortfall(self, size: int) -> int:
        """How far a claim would pass the ceiling. Measures and trims only if it seems to."""
        room = self._ceiling - self._self_releasing - self._requests - size
        if self._rss_bound > room:
            self._sample()
        if self._rss_bound > room and self._untrimmed >= _MIN_TRIM_BYTES:
            self._trim()
        return self._rss_bound - room

    def _could_fit(self, claim: Claim) -> bool:
        """Whether it would fit with an empty cache and no other claim or caller."""
        return claim.size + claim.holding <= self._ceiling - self._overhead + self.held_by_callers

    def _estimate_overhead(self) -> None:
        """Claims may be resident or not, which gives two bounds. Keep the estimate between them."""
        upper = self._rss_bound - self._cache.used - self._evicted_bytes
        lower = upper - self._self_releasing - self._requests
        self._overhead = min(max(self._overhead, lower), upper)

    def _sample(self) -> None:
        self._rss_bound = self._measure()

    def _trim(self) -> None:
        process.release_freed_memory()
        self._untrimmed, self._trim_due = 0, time.monotonic() + _TRIM_SECONDS
        self._sample()

    def _count(self, claim: Claim, size: int) -> None:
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

    def _refusal(self, claim: Claim) -> HotsetError:
        """Overloaded if a retry may succeed; otherwise an error that names the limit needed."""
        if self._could_fit(claim):
            if claim.holding and self._evicted_bytes:
                return OverloadedError(f"models in use leave no memory for {claim.what}")
            if self._requests or self.held_by_callers > MIB:
                return OverloadedError(f"requests in flight leave no memory for {claim.what}")
        self._estimate_overhead()
        return ResourceExhaustedError(
            f"{claim.what} needs {format_size(claim.size)}, which a memory limit of "
            f"{format_size(self.limit)} cannot spare; raise the limit to "
            f"{self._suggested_limit(claim.size + claim.holding)} or more"
        )

    def _suggested_limit(self, peak: int = 0) -> str:
        """A limit with room for `peak`, and for the growth of a server that starts taking calls."""
        needed = sizing.smallest_limit(self._overhead + _STARTUP_GROWTH_BYTES, largest_peak=peak)
        return f"{needed // MIB}MiB"
