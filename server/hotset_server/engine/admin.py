"""What an operator can see of a running engine, and change in it."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from hotset_core.errors import ResourceExhaustedError, quoted
from hotset_core.keys import normalise_key
from hotset_core.sizes import format_size
from hotset_server.config import Settings, read_values
from hotset_server.engine import warm_up
from hotset_server.engine.engine import Engine
from hotset_server.engine.loader import LoadError
from hotset_server.engine.warning_counts import WarningCount
from hotset_server.memory import process
from hotset_store.packed import kernel

LIVE_SETTINGS = ("memory_limit", "cache_budget", "policy", "policy_options", "pinned")


@dataclass(frozen=True, slots=True)
class Stats:
    """The fields of the `Stats` message, which explains them."""

    hits: int
    misses: int
    shadow_lru_misses: int
    evictions: int
    declined: int
    loads: int
    load_failures: int
    load_seconds: float
    rows: int
    fallbacks: int
    resident_models: int
    resident_bytes: int
    cache_budget_bytes: int
    rss_bytes: int
    peak_rss_bytes: int
    memory_limit_bytes: int
    loading: int
    leases: int
    predictor_failures: int
    predictor_error: str
    forecasts: int
    prefetches: int
    prefetches_used: int
    prefetches_wasted: int
    policy: str
    kernel: str
    uptime_seconds: float
    load_errors: list[LoadError]
    release: int | None
    unseen_values: int
    out_of_range_values: int
    missing_values: int
    warnings: list[WarningCount]
    background_restarts: int
    load_seconds_saved: float


class ResidentModel(NamedTuple):
    """The fields of the `ResidentModel` message."""

    segment: str
    version: int
    kind: str
    bytes: int
    worth: float
    pinned: bool


class Admin:
    """The operator's calls: stats, the list of models, and changes to the cache and settings."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._residents = engine.residents
        self._cache = engine.residents.cache

    def stats(self) -> Stats:
        engine, residents, cache = self._engine, self._residents, self._cache
        counts, rss = cache.stats(), process.resident_bytes()
        ahead = engine.prefetcher.live.stats() if engine.prefetcher else None
        return Stats(
            hits=counts.hits,
            misses=counts.misses,
            shadow_lru_misses=counts.shadow_lru_misses,
            evictions=counts.evictions,
            declined=counts.declined,
            loads=residents.loader.loads,
            load_failures=residents.loader.failures,
            load_seconds=residents.loader.seconds,
            rows=engine.rows,
            fallbacks=engine.fallbacks,
            resident_models=len(cache),
            resident_bytes=residents.budget.used,
            cache_budget_bytes=residents.budget.budget,
            rss_bytes=rss,
            peak_rss_bytes=max(rss, process.peak_resident_bytes()),
            memory_limit_bytes=residents.ledger.limit,
            loading=residents.loading,
            leases=residents.leases,
            predictor_failures=counts.predictor_failures
            + (ahead.forecast_failures if ahead else 0),
            predictor_error=counts.predictor_error or (ahead.forecast_error if ahead else ""),
            forecasts=ahead.forecasts if ahead else 0,
            prefetches=ahead.prefetches if ahead else 0,
            prefetches_used=ahead.prefetches_used if ahead else 0,
            prefetches_wasted=ahead.prefetches_wasted if ahead else 0,
            policy=counts.policy,
            kernel=kernel.NAME,
            uptime_seconds=time.monotonic() - engine.started,
            load_errors=list(residents.loader.errors),
            release=residents.router.release,
            unseen_values=engine.warnings.totals["unseen"],
            out_of_range_values=engine.warnings.totals["out_of_range"],
            missing_values=engine.warnings.totals["missing"],
            warnings=engine.warnings.by_feature(),
            background_restarts=engine.background.restarts,
            load_seconds_saved=counts.seconds_saved,
        )

    def residents(self, only: Iterable[str] | None = None) -> list[ResidentModel]:
        """The models in RAM, or those of them that `only` names, the most valuable first."""
        wanted = None if only is None else set(_keys(only))
        return [
            ResidentModel(version.key, version.version, version.kind, size, worth, pinned)
            for cache_key, size, worth, pinned in self._cache.residents()
            if (loaded := self._cache.peek(cache_key))
            for version in [loaded.model_version]
            if wanted is None or version.key in wanted
        ]

    async def warm(self, segments: Iterable[str]) -> None:
        for key in _keys(segments):
            # Pinned while it loads, or a policy would decline what nobody has asked for yet.
            held = key not in self._cache.pins
            self._cache.pin(key)
            try:
                await warm_up.warm(self._residents, key)
            finally:
                if held:
                    self._cache.unpin(key)

    async def pin(self, segments: Iterable[str]) -> None:
        for key in _keys(segments):
            await self.warm([key])
            if key not in self._cache:
                raise ResourceExhaustedError(
                    f"cannot pin {quoted(key)}: it does not fit beside the other pinned models "
                    f"in a cache of {format_size(self._residents.budget.budget)}"
                )
            self._cache.pin(key)

    def unpin(self, segments: Iterable[str]) -> None:
        for key in _keys(segments):
            self._cache.unpin(key)

    def evict(self, segments: Iterable[str]) -> None:
        keys = set(_keys(segments))
        for cache_key in list(self._cache):
            if (loaded := self._cache.peek(cache_key)) and loaded.model_version.key in keys:
                self._residents.discard(cache_key)

    async def configure(self, values: Mapping[str, object]) -> None:
        """Change some of the live settings, written as in hotset.toml."""
        await self.apply(replace(self._engine.settings, **read_values(values)))

    async def apply(self, settings: Settings) -> None:
        """Apply the live settings: all of them or, if one is wrong, none."""
        old, ledger = self._engine.settings, self._residents.ledger
        limit, pins = settings.memory_limit_bytes, _keys(settings.pinned)
        if limit != ledger.limit:
            ledger.check_limit(limit)
        await self._residents.set_policy(settings.policy, settings.policy_options)
        ledger.set_limit(limit, settings.cache_budget_bytes)
        self._engine.settings = replace(old, **{n: getattr(settings, n) for n in LIVE_SETTINGS})
        if settings.pinned != old.pinned:
            self.unpin(old.pinned)
            for key in pins:
                self._cache.pin(key)
            await warm_up.warm_pinned(self._residents)


def _keys(segments: Iterable[str]) -> list[str]:
    return [normalise_key(segment) for segment in segments]
