"""A trace through the cache and a live forecaster, on the trace's own clock."""

from collections.abc import Mapping
from dataclasses import dataclass

from hotset_offline.simulation.replay import ReplayResult, Trace, replay
from hotset_server.cache import Cache
from hotset_server.forecast.forecaster import Forecaster
from hotset_server.forecast.live import ForecastStats, LiveForecast


@dataclass(frozen=True, eq=False)
class ForecastOutcome:
    """A replay's result, with the forecaster's counters."""

    outcome: ReplayResult
    stats: ForecastStats

    @property
    def loads(self) -> int:
        """The misses and the prefetches together: all that the store was asked for."""
        return self.outcome.misses + self.stats.prefetches


def replay_with_forecaster(
    trace: Trace,
    policy: str,
    budget: int,
    forecaster: Forecaster,
    *,
    prefetch: bool = False,
    options: Mapping[str, object] | None = None,
    seed: int = 0,
) -> ForecastOutcome:
    """As `replay`. The forecaster starts with no history, and prefetches take no time."""
    driver = _Driver(trace, forecaster, prefetch)
    outcome = replay(
        trace,
        policy,
        budget,
        options={**(options or {}), "forecaster": driver.live},
        seed=seed,
        before=driver.before,
        on_evict=lambda key, _: driver.live.dropped(key),
    )
    return ForecastOutcome(outcome, driver.live.stats())


class _Driver:
    """Does for a replay what `LiveForecast.run` and the engine do in a server."""

    def __init__(self, trace: Trace, forecaster: Forecaster, prefetch: bool) -> None:
        self._window, self._prefetch = forecaster.window, prefetch
        self._now = trace.times.item(0) if len(trace) else 0.0
        self._requests = zip(trace.sizes.tolist(), trace.costs.tolist(), strict=True)
        self.live = LiveForecast(forecaster, lambda: self._now)

    def before(self, cache: Cache[str, bool], key: str, time: float) -> None:
        bucket = self._window.bucket
        while (boundary := (self._now // bucket + 1) * bucket) <= time:
            self._now = boundary
            self._tick(cache)
            if not self.live.outlook.history.rows:
                # Every key is forgotten, so only the end of a long silence can still matter.
                self._now = max(self._now, time - (self._window.history + 1) * bucket)
        self.live.observe(key, *next(self._requests))

    def _tick(self, cache: Cache[str, bool]) -> None:
        if step := self.live.roll():
            self.live.adopt(step())
        if self._prefetch:
            for key, size, cost, worth in self.live.candidates(cache):
                self.live.offer(cache, key, True, cost, size=size, worth=worth)
