"""Which models are in memory: one load however many callers wait, and a lease for each user.

The cache holds a segment's live version under the segment's key, so what a policy has learned
outlasts a release. Any other copy, of another release or able to explain, has a key of its own.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from hotset_core.errors import HotsetError, OverloadedError, quoted
from hotset_server.cache import Cache
from hotset_server.cache.registry import parse_policy
from hotset_server.config import Settings
from hotset_server.engine.cache_budget import CacheBudget
from hotset_server.engine.loader import Loaded, Loader
from hotset_server.engine.releases import Releases
from hotset_server.engine.routes import Router
from hotset_server.memory.ledger import Claim, Ledger
from hotset_server.memory.sizing import SCRATCH_BYTES
from hotset_store.source import ModelVersion, ReleaseNotFoundError, Source, SupersededError

_log = logging.getLogger(__name__)

_T = TypeVar("_T")

RETRY_SECONDS = 5
"""How long a resident's successor is left alone after it has failed to load."""

Keep = Callable[[str, Loaded], bool]
"""Offers a fresh model to the cache under a key, and says whether it was taken."""


class HeldBackError(Exception):
    """The live release's model will not load, but that of an older `release` is still in RAM."""

    def __init__(self, release: int | None, cause: HotsetError) -> None:
        self.release, self.cause = release, cause


class _Wanted(NamedTuple):
    cache_key: str
    model_version: ModelVersion
    router: Router
    explain: bool = False


@dataclass(slots=True)
class _Load:
    wanted: _Wanted
    keep: Keep
    waiters: list[asyncio.Future[Loaded]] = field(default_factory=list)
    task: asyncio.Task[None] = field(init=False)

    def is_awaited(self) -> bool:
        self.waiters = [waiter for waiter in self.waiters if not waiter.done()]
        return bool(self.waiters)


class ResidentModels:
    """Leases the model that a release has for a key, from the cache or by loading it."""

    def __init__(self, source: Source, settings: Settings, lookups: Executor, loads: Executor):
        self.cache: Cache[str, Loaded] = Cache(0, "lru", on_evict=self._drop, background=True)
        self.budget = CacheBudget(self.cache)
        self.ledger = Ledger(self.budget, settings.memory_limit_bytes, settings.cache_budget_bytes)
        self.releases = Releases(source, lookups, self._resident_version)
        self.loader = Loader(source, self.ledger, loads, settings.packed_only)
        self.observers: list[Callable[[str, int, float], None]] = []
        """Each is told the key, size and cost of every access that found its model."""
        self.on_drop: Callable[[str], None] = lambda key: None
        """Is told each key that leaves the cache."""
        self.live_options: dict[str, object] = {}
        """Objects that a policy may ask for among its options."""
        self.leases = 0
        self._loads: dict[str, _Load] = {}
        self._max_loads = 2 * settings.max_in_flight
        self._failed: dict[str, tuple[ModelVersion, HotsetError, float]] = {}

    @property
    def router(self) -> Router:
        """The live release's, which a later release replaces."""
        return self.releases.live

    @property
    def loading(self) -> int:
        return len(self._loads)

    async def set_policy(self, policy: str, options: Mapping[str, object]) -> None:
        options = {**options, **self.live_options}
        await self.loader.import_now(
            parse_policy(policy, options).libraries, f"the policy {policy}"
        )
        self.cache.set_policy(policy, options)

    def access(self, loaded: Loaded) -> None:
        """Count a hit on a live resident that is used at once, and so needs no lease."""
        key = loaded.model_version.key
        self.cache.get(key)
        for observer in self.observers:
            observer(key, loaded.size, loaded.cost)

    async def acquire(
        self, router: Router, key: str, *, bulk: bool = False, explain: bool = False
    ) -> Loaded:
        """One access to the cache, and a lease that the caller must `release`."""
        loaded = self.cache.peek(key)
        if loaded is not None and loaded.release == router.release and not explain:
            self.cache.get(key, bulk=bulk)
            self._lease(loaded)
        else:
            wanted = await self._locate(router, key, explain)
            loaded = self.cache.get(wanted.cache_key, bulk=bulk)
            if loaded is not None and loaded.model_version == wanted.model_version:
                self._lease(loaded)
            else:
                loaded = await self._load(wanted, self.keep_in_bulk if bulk else self.keep)
        for observer in self.observers:
            observer(key, loaded.size, loaded.cost)
        return loaded

    async def load(self, key: str, keep: Keep, router: Router | None = None) -> Loaded:
        """Lease the key's version, by default the live one, freshly loaded. This is no access."""
        return await self._load(await self._locate(router or self.router, key), keep)

    def release(self, loaded: Loaded) -> None:
        loaded.leases -= 1
        self.leases -= 1
        if not (loaded.leases or loaded.cached):
            self.ledger.freed(loaded.size, was_in_use=True)

    async def run(self, loaded: Loaded, pool: Executor, predict: Callable[[], _T]) -> _T:
        """Predict on a thread, claiming first any scratch space that the margin does not cover."""
        loop = asyncio.get_running_loop()
        if (scratch := loaded.model.scratch_bytes(1)) <= 2 * SCRATCH_BYTES:
            return await loop.run_in_executor(pool, predict)
        model_version = loaded.model_version
        what = f"a prediction by version {model_version.version} of {quoted(model_version.key)}"
        claim = Claim(scratch, what, self_releasing=True, holding=loaded.size, model_id=id(loaded))
        await self.ledger.reserve(claim)
        try:
            return await loop.run_in_executor(pool, predict)
        finally:
            self.ledger.release(claim)

    def keep(self, cache_key: str, loaded: Loaded) -> bool:
        return self.cache.put(cache_key, loaded, loaded.cost, size=loaded.size)

    def keep_in_bulk(self, cache_key: str, loaded: Loaded) -> bool:
        """In free room, in place of other bulk models, or in place of its own older version."""
        return self.cache.put(cache_key, loaded, loaded.cost, size=loaded.size, bulk=True)

    def discard(self, cache_key: str) -> None:
        if (loaded := self.cache.discard(cache_key)) is not None:
            self._drop(cache_key, loaded)
            self.budget.fit()

    def switch(self, release: int | None, changed: Collection[str] | None) -> list[str]:
        """Answer from this release from now on. Returns the keys whose residents may be old."""
        previous = self.router.release
        self.releases.switch(release, changed)
        old = [key for key in self._loads if changed is None or key in changed]
        for cache_key in list(self.cache):
            if (loaded := self.cache.peek(cache_key)) is None:
                continue
            key = loaded.model_version.key
            if changed is not None and key not in changed:
                if loaded.release == previous:
                    loaded.release = release
            elif cache_key == key:
                old.append(key)
            else:
                self.discard(cache_key)
        return old

    def check_held_back(
        self, router: Router, key: str, error: HotsetError, *, any_release: bool
    ) -> None:
        """After a failed load, raise HeldBackError if an older release could answer from RAM."""
        loaded = self.cache.peek(key)
        if (
            any_release
            and router is self.router
            and loaded is not None
            and loaded.release not in (None, router.release)
            and not isinstance(error, OverloadedError | SupersededError | ReleaseNotFoundError)
        ):
            raise HeldBackError(loaded.release, error)

    def keys_in_use(self) -> list[str]:
        residents = filter(None, map(self.cache.peek, self.cache))
        keys = [loaded.model_version.key for loaded in residents]
        keys += [load.wanted.model_version.key for load in self._loads.values()]
        return [*dict.fromkeys(keys)]

    def is_loading(self, key: str) -> bool:
        return key in self._loads

    async def settled(self, key: str) -> None:
        """Wait for the key's load, if one is under way."""
        if (load := self._loads.get(key)) is not None:
            await asyncio.wait([load.task])

    async def close(self) -> None:
        tasks = [load.task for load in self._loads.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self.cache.close()

    def _resident_version(self, key: str, release: int | None) -> ModelVersion | None:
        loaded = self.cache.peek(key)
        return loaded.model_version if loaded and loaded.release == release else None

    def _lease(self, loaded: Loaded) -> None:
        loaded.leases += 1
        self.leases += 1

    async def _locate(self, router: Router, key: str, explain: bool = False) -> _Wanted:
        """The release's version of the key, and where the cache would hold it."""
        model_version = router.known_version(key) or await router.model_version(key)
        if model_version is None:
            router.forget([key])
            raise SupersededError(f"the model of {quoted(key)} has just been removed")
        # No segment has two spaces in a row.
        if explain and model_version.kind == "packed":
            return _Wanted(f"{key}  {model_version.version} explained", model_version, router, True)
        resident = self.cache.peek(key)
        if resident is not None and resident.model_version == model_version:
            if router is self.router:
                resident.release = router.release
        elif router is not self.router and await self.router.model_version(key) != model_version:
            return _Wanted(f"{key}  {model_version.version}", model_version, router)
        return _Wanted(key, model_version, router)

    async def _load(self, wanted: _Wanted, keep: Keep) -> Loaded:
        cache_key, model_version = wanted.cache_key, wanted.model_version
        while (load := self._loads.get(cache_key)) and load.wanted.model_version != model_version:
            await asyncio.wait([load.task])
        if load is None:
            if cache_key in self._failed:
                failed, error, retry_at = self._failed[cache_key]
                if failed == model_version and time.monotonic() < retry_at:
                    raise _copy(error)
            if not wanted.explain and (loaded := self.loader.load_at_once(model_version)):
                return self._deliver(wanted, loaded, keep, leases=1)
            if len(self._loads) >= self._max_loads:
                raise OverloadedError(f"{len(self._loads)} models are waiting to be loaded")
            load = self._loads[cache_key] = _Load(wanted, keep)
            load.task = asyncio.create_task(self._run(load))
        elif keep == self.keep:
            load.keep = keep
        waiter: asyncio.Future[Loaded] = asyncio.get_running_loop().create_future()
        load.waiters.append(waiter)
        try:
            return await waiter
        except asyncio.CancelledError:
            if waiter.cancelled():
                load.is_awaited()
            elif waiter.exception() is None:
                self.release(waiter.result())
            raise

    async def _run(self, load: _Load) -> None:
        wanted = load.wanted
        try:
            loaded = await self.loader.load(
                wanted.model_version, load.is_awaited, explain=wanted.explain
            )
            if loaded is not None:
                load.is_awaited()
                self._deliver(wanted, loaded, load.keep, len(load.waiters))
                for waiter in load.waiters:
                    waiter.set_result(loaded)
        except Exception as error:
            failure = self._diagnose(wanted, error)
            for waiter in load.waiters:
                if not waiter.done():
                    waiter.set_exception(_copy(failure))
        finally:
            del self._loads[wanted.cache_key]

    def _deliver(self, wanted: _Wanted, loaded: Loaded, keep: Keep, leases: int) -> Loaded:
        cache_key = wanted.cache_key
        older = self.cache.peek(cache_key)
        loaded.release, loaded.leases = wanted.router.release, leases
        self.leases += leases
        self.budget.add(loaded)
        loaded.cached = keep(cache_key, loaded)
        if older is not None and self.cache.peek(cache_key) is not older:
            self._failed.pop(cache_key, None)
            self._uncache(older)
        if not loaded.cached:
            self._uncache(loaded)
        self.budget.fit()
        return loaded

    def _drop(self, cache_key: str, loaded: Loaded) -> None:
        self._failed.pop(cache_key, None)
        self._uncache(loaded)
        self.on_drop(cache_key)

    def _uncache(self, loaded: Loaded) -> None:
        loaded.cached = False
        self.budget.remove(loaded)
        if loaded.leases:
            self.ledger.evicted_in_use(loaded.size)
        else:
            self.ledger.freed(loaded.size)

    def _diagnose(self, wanted: _Wanted, error: Exception) -> HotsetError:
        key = wanted.model_version.key
        if not isinstance(error, HotsetError):
            _log.exception("unexpected failure in loading %s", quoted(key))
            error = HotsetError(f"cannot load {quoted(key)}: {type(error).__name__}: {error}")
        if isinstance(error, SupersededError):
            wanted.router.forget([key])
            return error
        self.loader.note_failure(key, error)
        if wanted.cache_key in self.cache and not isinstance(error, OverloadedError):
            retry_at = time.monotonic() + RETRY_SECONDS
            self._failed[wanted.cache_key] = wanted.model_version, _copy(error), retry_at
        return error


def _copy(error: HotsetError) -> HotsetError:
    """Without its traceback, which would keep a half-read model alive."""
    return type(error)(*error.args)
