"""A forecaster at work beside a cache. The server and the simulator drive this same object."""

import asyncio
import logging
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from hotset_core.errors import HotsetError
from hotset_server.forecast.forecaster import SCRATCH_BYTES, Forecaster
from hotset_server.forecast.history import CountHistory, Tally
from hotset_server.forecast.outlook import Outlook
from hotset_server.memory.ledger import Claim, Ledger

if TYPE_CHECKING:
    from hotset_server.cache import Cache

V = TypeVar("V")

MAX_KEYS = 20_000
# Planning runs on the event loop, so it must be brief: these bound it for each bucket.
MAX_PREFETCHES = 2_000
_MAX_REFUSALS = 50

_BYTES_PER_KEY = 600  # Its entries in two tallies and three indexes, and its share of the outlooks.
_BYTES_PER_COUNT = 16  # A step holds the old counts, and the new before and after the cut.

_log = logging.getLogger(__name__)


class Candidate(NamedTuple):
    """A model worth prefetching."""

    key: str
    size: int
    cost: float
    worth: float


@dataclass(frozen=True, slots=True)
class ForecastStats:
    """A live forecaster's counters since it was made."""

    forecasts: int
    forecast_failures: int
    forecast_error: str
    """The cause of the latest failure, if there was one."""
    forecast_keys: int
    prefetches: int
    """Loads made ahead. Those that are neither used nor wasted are still waiting in the cache."""
    prefetches_used: int
    prefetches_wasted: int


class LiveForecast:
    """Counts accesses, forecasts once a bucket, and tracks the use of its prefetches.

    For use from the cache's thread, but for `rate`, `snapshot` and the step that `roll` returns.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        clock: Callable[[], float] = time.time,
        max_keys: int = MAX_KEYS,
    ) -> None:
        self._forecaster, self._clock, self._max_keys = forecaster, clock, max_keys
        self._window = forecaster.window
        self._model_bytes = forecaster.nbytes + SCRATCH_BYTES
        self._bucket = self._bucket_now()
        self._tally: dict[str, list[float]] = {}
        self._tally_bytes = self._closing_bytes = 0
        self._key_overhead = _BYTES_PER_KEY + _BYTES_PER_COUNT * self._window.history
        self._waiting: set[str] = set()
        self._forecasts = self._failures = self._prefetches = self._used = 0
        self._error = ""
        self.outlook = Outlook(CountHistory.blank(self._window, self._bucket))
        self.epoch = 0
        """Changes whenever `outlook` does."""

    @property
    def nbytes(self) -> int:
        """A bound on its memory, that of the next step included. It follows the keys in use."""
        history = self.outlook.history
        remembered = history.key_bytes + self._key_overhead * len(history.rows)
        return self._model_bytes + remembered + self._tally_bytes + self._closing_bytes

    @property
    def due_in(self) -> float:
        """The seconds until the open bucket ends."""
        return (self._bucket + 1) * self._window.bucket - self._clock()

    def observe(self, key: str, size: int, cost: float) -> None:
        """One access, to a model of `size` bytes that takes `cost` to load."""
        if (seen := self._tally.get(key)) is not None:
            seen[0] += 1
        elif len(self._tally) < self._max_keys or key in self.outlook.history.rows:
            # Known keys always get in, or a flood of new ones would make them look idle.
            self._tally[key] = [1, size, cost]
            self._tally_bytes += sys.getsizeof(key) + self._key_overhead
        if key in self._waiting:
            self._waiting.remove(key)
            self._used += 1

    def rate(self, key: str) -> float:
        """The key's expected share of the coming requests: its forecast, and the news since."""
        seen = self._tally.get(key)
        return self.outlook.rate(key, seen[0] if seen else 0)

    def dropped(self, key: str) -> None:
        """The key has left the cache, for whatever reason."""
        self._waiting.discard(key)

    async def run(
        self,
        cache: "Cache[str, Any]",
        ledger: Ledger,
        prefetch: Callable[[Candidate], Awaitable[object]] | None = None,
        executor: Executor | None = None,
    ) -> None:
        """Forecast once a bucket until cancelled. `prefetch` loads a model and calls `offer`."""
        while True:
            # Short sleeps, because the clock may be set while we wait.
            await asyncio.sleep(min(self.due_in, 1))
            if step := self.roll():
                self.adopt(await self._run_step(step, ledger, executor))
                if prefetch is not None:
                    await self._prefetch(cache, prefetch)

    def roll(self) -> Callable[[], Outlook] | None:
        """If the bucket has ended, start the next, and return the work of forecasting.

        That work changes nothing and never raises. Give its result to `adopt` before rolling again.
        """
        if (now := self._bucket_now()) == self._bucket:
            return None
        step = partial(self._step, self.outlook.history, self._bucket, self._tally, now)
        self._bucket, self._tally = now, {}
        self._closing_bytes, self._tally_bytes = self._tally_bytes, 0
        return step

    def adopt(self, outlook: Outlook) -> None:
        self.outlook, self._closing_bytes = outlook, 0
        self.epoch += 1
        if outlook.error:
            self._fail(outlook.error)
        else:
            self._forecasts += 1

    def candidates(self, cache: "Cache[str, Any]") -> Iterator[Candidate]:
        """The likely keys that the cache lacks and would keep, best first, while the bucket lasts.

        Each is checked as it is drawn, so the cache may change in between.
        """
        absent = islice((key for key in self.outlook.likely if key not in cache), MAX_PREFETCHES)
        appraised = [self._candidate(key, cache) for key in absent]
        refusals = 0
        for candidate in sorted(appraised, key=lambda candidate: -candidate.worth):
            if self.due_in <= 0 or refusals == _MAX_REFUSALS:
                return
            if cache.would_keep(*candidate):
                refusals = 0
                yield candidate
            else:
                refusals += 1

    def offer(
        self, cache: "Cache[str, V]", key: str, value: V, cost: float, *, size: int, worth: float
    ) -> bool:
        """`Cache.offer` for a model that was loaded ahead, counted as a prefetch."""
        self._prefetches += 1
        if kept := cache.offer(key, value, cost, size=size, worth=worth):
            self._waiting.add(key)
        return kept

    def stats(self) -> ForecastStats:
        return ForecastStats(
            forecasts=self._forecasts,
            forecast_failures=self._failures,
            forecast_error=self._error,
            forecast_keys=len(self.outlook.history.rows),
            prefetches=self._prefetches,
            prefetches_used=self._used,
            prefetches_wasted=self._prefetches - self._used - len(self._waiting),
        )

    def snapshot(self) -> bytes:
        """The recent counts, those of the open bucket too, for `restore` to read from a file."""
        history, bucket, tally = self.outlook.history, self._bucket, self._tally.copy()
        return history.extended(bucket, tally, self._window, self._max_keys).dumps(self._window)

    def restore(self, path: str) -> None:
        """Take up saved counts, before any traffic. The time since they were saved is a gap."""
        try:
            self.outlook = Outlook(CountHistory.load(path, self._window))
        except FileNotFoundError:
            pass
        except (OSError, HotsetError) as error:
            _log.warning("ignoring the forecaster's saved counts: %s", error)

    def _bucket_now(self) -> int:
        return int(self._clock() // self._window.bucket)

    def _candidate(self, key: str, cache: "Cache[str, Any]") -> Candidate:
        history = self.outlook.history
        size, cost = int(history.sizes[history.rows[key]]), history.costs.item(history.rows[key])
        return Candidate(key, size, cost, cache.appraise(self.rate(key), size, cost))

    def _step(self, history: CountHistory, bucket: int, tally: Tally, now: int) -> Outlook:
        try:
            history = history.extended(bucket, tally, self._window, self._max_keys)
            if now > bucket + 1:
                history = history.skipped_to(now - 1, self._window)
            return Outlook.of(history, self._forecaster)
        except Exception as error:
            return Outlook(history, error=f"{type(error).__name__}: {error}")

    async def _run_step(
        self, step: Callable[[], Outlook], ledger: Ledger, executor: Executor | None
    ) -> Outlook:
        """Claim `nbytes` while the step runs. If that is refused, its bucket becomes a gap."""
        claim = Claim(self.nbytes, "the forecast", self_releasing=True)
        try:
            await ledger.reserve(claim)
        except HotsetError as error:
            return Outlook(self.outlook.history, error=str(error))
        try:
            return await asyncio.get_running_loop().run_in_executor(executor, step)
        finally:
            ledger.release(claim)

    async def _prefetch(
        self, cache: "Cache[str, Any]", prefetch: Callable[[Candidate], Awaitable[object]]
    ) -> None:
        for candidate in self.candidates(cache):
            try:
                await prefetch(candidate)
            except Exception as error:
                self._fail(f"prefetch: {type(error).__name__}: {error}")
            await asyncio.sleep(0)  # A prefetch that was skipped never gave way to requests.

    def _fail(self, cause: str) -> None:
        if cause != self._error:
            _log.warning("the forecaster failed, and requests go on without it: %r", cause)
        self._failures += 1
        self._error = cause
