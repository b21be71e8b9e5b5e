"""Which models are in memory: one load however many callers wait, and a lease for each user."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TypeVar

from hotset_core.errors import HotsetError, OverloadedError, quoted
from hotset_server.cache import Cache
from hotset_server.cache.registry import parse_policy
from hotset_server.config import Settings
from hotset_server.engine.loader import Loaded, Loader
from hotset_server.engine.routes import Router
from hotset_server.memory.ledger import Claim, Ledger
from hotset_server.memory.sizing import SCRATCH_BYTES
from hotset_store.source import Source, SupersededError

_log = logging.getLogger(__name__)

_T = TypeVar("_T")

Keep = Callable[[Loaded], bool]
"""Offers a fresh model to the cache, and says whether it was taken."""


@dataclass(slots=True)
class _Load:
    keep: Keep
    waiters: list[asyncio.Future[Loaded]] = field(default_factory=list)
    task: asyncio.Task[None] = field(init=False)

    def wanted(self) -> bool:
        self.waiters = [waiter for waiter in self.waiters if not waiter.done()]
        return bool(self.waiters)


class ResidentModels:
    def __init__(self, source: Source, settings: Settings, lookups: Executor, loads: Executor):
        self.cache: Cache[str, Loaded] = Cache(
            0, "lru", on_evict=lambda _, loaded: self._drop(loaded), background=True
        )
        self.ledger = Ledger(self.cache, settings.memory_limit_bytes, settings.cache_budget_bytes)
        self.router = Router(source, lookups, self.cache.__contains__)
        self.loader = Loader(source, self.ledger, loads, settings.packed_only)
        self.observers: list[Callable[[str, int, float], None]] = []
        """Each is told the key, size and cost of every access that found its model."""
        self.on_drop: Callable[[str], None] = lambda key: None
        """Is told each key that leaves the cache."""
        self.live_options: dict[str, object] = {}
        """Objects that a policy may ask for among its options."""
        self.leases = 0
        self._loads: dict[str, _Load] = {}
        self._most_loads = 2 * settings.max_in_flight

    @property
    def loading(self) -> int:
        return len(self._loads)

    async def set_policy(self, policy: str, options: Mapping[str, object]) -> None:
        options = {**options, **self.live_options}
        await self.loader.import_now(
            parse_policy(policy, options).libraries, f"the policy {policy}"
        )
        self.cache.set_policy(policy, options)

    async def acquire(self, key: str, *, bulk: bool = False) -> Loaded:
        """One access to the cache, and a lease that the caller must `model_version`."""
        loaded = self.cache.get(key, bulk=bulk)
        if loaded is None:
            loaded = await self.load(key, self.keep_in_bulk if bulk else self.keep)
        else:
            loaded.leases += 1
            self.leases += 1
        for observer in self.observers:
            observer(key, loaded.size, loaded.cost)
        return loaded

    async def load(self, key: str, keep: Keep) -> Loaded:
        """Lease the key's current release, freshly loaded. This is no access."""
        load = self._loads.get(key)
        if load is None:
            model_version = self.router.known_version(key)
            if model_version and (loaded := self.loader.load_at_once(model_version)):
                return self._deliver(loaded, keep, leases=1)
            if len(self._loads) >= self._most_loads:
                raise OverloadedError(f"{len(self._loads)} models are waiting to be loaded")
            load = self._loads[key] = _Load(keep)
            load.task = asyncio.create_task(self._run(key, load))
        elif keep == self.keep:
            load.keep = keep
        waiter: asyncio.Future[Loaded] = asyncio.get_running_loop().create_future()
        load.waiters.append(waiter)
        try:
            return await waiter
        except asyncio.CancelledError:
            if waiter.cancelled():
                load.wanted()
            elif waiter.exception() is None:
                self.release(waiter.result())
            raise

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

    def keep(self, loaded: Loaded) -> bool:
        return self.cache.put(loaded.model_version.key, loaded, loaded.cost, size=loaded.size)

    def keep_in_bulk(self, loaded: Loaded) -> bool:
        """In free room, in place of other bulk models, or in place of its own older version."""
        return self.cache.put(
            loaded.model_version.key, loaded, loaded.cost, size=loaded.size, bulk=True
        )

    def discard(self, key: str) -> None:
        if (loaded := self.cache.discard(key)) is not None:
            self._drop(loaded)

    def keys_in_use(self) -> list[str]:
        return [*self.cache, *self._loads]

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

    async def _run(self, key: str, load: _Load) -> None:
        try:
            model_version = await self.router.model_version(key)
            if model_version is None:
                raise SupersededError(f"the model of {quoted(key)} has just been removed")
            if (loaded := await self.loader.load(model_version, load.wanted)) is not None:
                load.wanted()
                self._deliver(loaded, load.keep, len(load.waiters))
                for waiter in load.waiters:
                    waiter.set_result(loaded)
        except Exception as error:
            failure = self._diagnose(key, error)
            for waiter in load.waiters:
                if not waiter.done():
                    # A copy each: a traceback would keep a half-read model alive.
                    waiter.set_exception(type(failure)(*failure.args))
        finally:
            del self._loads[key]

    def _deliver(self, loaded: Loaded, keep: Keep, leases: int) -> Loaded:
        older = self.cache.peek(loaded.model_version.key)
        loaded.leases = leases
        self.leases += leases
        loaded.cached = keep(loaded)
        if older is not None and self.cache.peek(loaded.model_version.key) is not older:
            self._uncache(older)
        if not loaded.cached:
            self._uncache(loaded)
        return loaded

    def _drop(self, loaded: Loaded) -> None:
        self._uncache(loaded)
        self.on_drop(loaded.model_version.key)

    def _uncache(self, loaded: Loaded) -> None:
        loaded.cached = False
        if loaded.leases:
            self.ledger.evicted_in_use(loaded.size)
        else:
            self.ledger.freed(loaded.size)

    def _diagnose(self, key: str, error: Exception) -> HotsetError:
        if not isinstance(error, HotsetError):
            _log.exception("unexpected failure in loading %s", quoted(key))
            error = HotsetError(f"cannot load {quoted(key)}: {type(error).__name__}: {error}")
        if isinstance(error, SupersededError):
            self.router.forget([key])
        else:
            self.loader.note_failure(key, error)
        return error
