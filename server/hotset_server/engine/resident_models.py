"""Which models are in memory, and a lease for each of their users.

The cache holds a segment's live version under the segment's key, so what a policy has learned
outlasts a release. Any other copy, of another release or able to explain, has a key of its own.
"""

import asyncio
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from typing import TypeVar

from hotset_core.errors import HotsetError, OverloadedError, quoted
from hotset_server.cache import Cache
from hotset_server.cache.registry import parse_policy
from hotset_server.config import Settings
from hotset_server.engine.cache_budget import CacheBudget
from hotset_server.engine.loader import Loaded, Loader
from hotset_server.engine.loop_share import INLINE_SECONDS
from hotset_server.engine.pending_loads import Keep, PendingLoads, Wanted
from hotset_server.engine.releases import Releases
from hotset_server.engine.routes import Router
from hotset_server.memory.ledger import Claim, Ledger
from hotset_server.memory.sizing import SCRATCH_BYTES
from hotset_store.source import ModelVersion, ReleaseNotFoundError, Source, SupersededError

_T = TypeVar("_T")


class HeldBackError(Exception):
    """The live release's model will not load, but that of an older `release` is still in RAM."""

    def __init__(self, release: int | None, cause: HotsetError) -> None:
        self.release, self.cause = release, cause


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
        self.pending = PendingLoads(self, self.loader, 2 * settings.max_in_flight)

    @property
    def router(self) -> Router:
        """The live release's, which a later release replaces."""
        return self.releases.live

    @property
    def loading(self) -> int:
        return len(self.pending)

    async def set_policy(self, policy: str, options: Mapping[str, object]) -> None:
        options = {**options, **self.live_options}
        await self.loader.import_now(
            parse_policy(policy, options).libraries, f"the policy {policy}"
        )
        self.cache.set_policy(policy, options)

    def use_at_once(self, key: str) -> Loaded | None:
        """One access to a cheap live model, which needs no lease if it is used before any `await`.

        None, and no access, if getting the model or predicting with it would mean a wait.
        """
        cache, router = self.cache, self.releases.live
        if (loaded := cache.peek(key)) is not None:
            if loaded.release != router.release or loaded.model.row_seconds > INLINE_SECONDS:
                return None
            cache.get(key)
        else:
            model_version = router.known_version(key)
            if model_version is None or key in self.pending or self.loader.share.spent:
                return None
            if (loaded := self.loader.load_at_once(model_version)) is None:
                return None
            cache.get(key)
            self.deliver(key, router, loaded, self.keep, 0)
        for observer in self.observers:
            observer(key, loaded.size, loaded.cost)
        return loaded

    async def acquire(
        self, router: Router, key: str, *, bulk: bool = False, explain: bool = False
    ) -> Loaded:
        """One access to the cache, and a lease that the caller must `release`."""
        loaded = self.cache.peek(key)
        if loaded is not None and loaded.release == router.release and not explain:
            self.cache.get(key, bulk=bulk)
            self._lease(loaded)
        else:
            if self.loader.share.spent:
                await self.loader.share.wait()
            wanted = await self._locate(router, key, explain)
            loaded = self.cache.get(wanted.cache_key, bulk=bulk)
            if loaded is not None and loaded.model_version == wanted.model_version:
                self._lease(loaded)
            else:
                loaded = await self.pending.load(wanted, self.keep_in_bulk if bulk else self.keep)
        for observer in self.observers:
            observer(key, loaded.size, loaded.cost)
        return loaded

    async def load(self, key: str, keep: Keep, router: Router | None = None) -> Loaded:
        """Lease the key's version, by default the live one, freshly loaded. This is no access."""
        return await self.pending.load(await self._locate(router or self.router, key), keep)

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

    def deliver(
        self, cache_key: str, router: Router, loaded: Loaded, keep: Keep, leases: int
    ) -> Loaded:
        """Offer a fresh model to the cache, in place of any other version under its key."""
        older = self.cache.peek(cache_key)
        loaded.release, loaded.leases = router.release, leases
        self.leases += leases
        self.budget.add(loaded)
        loaded.cached = keep(cache_key, loaded)
        if older is not None and self.cache.peek(cache_key) is not older:
            self._uncache(older)
        if not loaded.cached:
            self._uncache(loaded)
        self.budget.fit()
        return loaded

    def discard(self, cache_key: str) -> None:
        if (loaded := self.cache.discard(cache_key)) is not None:
            self._drop(cache_key, loaded)
            self.budget.fit()

    def switch(self, release: int | None, changed: Collection[str] | None) -> list[str]:
        """Answer from this release from now on. Returns the keys whose residents may be old."""
        previous = self.router.release
        self.releases.switch(release, changed)
        loading = (wanted.model_version.key for wanted in self.pending)
        old = [key for key in loading if changed is None or key in changed]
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
        keys += [wanted.model_version.key for wanted in self.pending]
        return [*dict.fromkeys(keys)]

    async def close(self) -> None:
        await self.pending.cancel()
        self.cache.close()

    def _resident_version(self, key: str, release: int | None) -> ModelVersion | None:
        loaded = self.cache.peek(key)
        return loaded.model_version if loaded and loaded.release == release else None

    def _lease(self, loaded: Loaded) -> None:
        loaded.leases += 1
        self.leases += 1

    async def _locate(self, router: Router, key: str, explain: bool = False) -> Wanted:
        """The release's version of the key, and where the cache would hold it."""
        model_version = router.known_version(key) or await router.model_version(key)
        if model_version is None:
            router.forget([key])
            raise SupersededError(f"the model of {quoted(key)} has just been removed")
        # No segment has two spaces in a row.
        if explain and model_version.kind == "packed":
            return Wanted(f"{key}  {model_version.version} explained", model_version, router, True)
        resident = self.cache.peek(key)
        if resident is not None and resident.model_version == model_version:
            if router is self.router:
                resident.release = router.release
        elif router is not self.router and await self.router.model_version(key) != model_version:
            return Wanted(f"{key}  {model_version.version}", model_version, router)
        return Wanted(key, model_version, router)

    def _drop(self, cache_key: str, loaded: Loaded) -> None:
        self._uncache(loaded)
        self.on_drop(cache_key)

    def _uncache(self, loaded: Loaded) -> None:
        loaded.cached = False
        self.budget.remove(loaded)
        if loaded.leases:
            self.ledger.evicted_in_use(loaded.size)
        else:
            self.ledger.freed(loaded.size)
