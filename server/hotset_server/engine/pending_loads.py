"""The loads that are under way: one for a model, however many callers wait for it."""

import asyncio
import logging
import time
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from hotset_core.errors import HotsetError, OverloadedError, quoted
from hotset_server.engine.loader import Loaded, Loader
from hotset_server.engine.routes import Router
from hotset_store.source import ModelVersion, SupersededError

_log = logging.getLogger(__name__)

RETRY_SECONDS = 5
"""How long a resident's successor is left alone after it has failed to load."""

Keep = Callable[[str, Loaded], bool]
"""Offers a fresh model to the cache under a key, and says whether it was taken."""


class Wanted(NamedTuple):
    """A model version, the release that it was found in, and its place in the cache."""

    cache_key: str
    model_version: ModelVersion
    router: Router
    explain: bool = False


@dataclass(slots=True)
class _Load:
    wanted: Wanted
    keep: Keep
    waiters: list[asyncio.Future[Loaded]] = field(default_factory=list)
    task: asyncio.Task[None] = field(init=False)

    def is_awaited(self) -> bool:
        self.waiters = [waiter for waiter in self.waiters if not waiter.done()]
        return bool(self.waiters)


class _Residents(Protocol):
    @property
    def cache(self) -> Container[str]: ...
    def keep(self, cache_key: str, loaded: Loaded, /) -> bool: ...
    def release(self, loaded: Loaded) -> None: ...
    def deliver(
        self, cache_key: str, router: Router, loaded: Loaded, keep: Keep, leases: int
    ) -> Loaded: ...


class PendingLoads:
    """Starts loads, and hands each model to the residents with a lease for every waiter."""

    def __init__(self, residents: _Residents, loader: Loader, max_loads: int) -> None:
        self._residents = residents
        self._loader = loader
        self._max_loads = max_loads
        self._loads: dict[str, _Load] = {}
        self._failed: dict[str, tuple[ModelVersion, HotsetError, float]] = {}

    def __len__(self) -> int:
        return len(self._loads)

    def __contains__(self, cache_key: str) -> bool:
        return cache_key in self._loads

    def __iter__(self) -> Iterator[Wanted]:
        return (load.wanted for load in self._loads.values())

    async def settled(self, cache_key: str) -> None:
        """Wait for the key's load, if one is under way."""
        if (load := self._loads.get(cache_key)) is not None:
            await asyncio.wait([load.task])

    async def cancel(self) -> None:
        tasks = [load.task for load in self._loads.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def load(self, wanted: Wanted, keep: Keep) -> Loaded:
        """Lease the model, sharing a load that is under way. Another version waits its turn."""
        cache_key, model_version = wanted.cache_key, wanted.model_version
        while (load := self._loads.get(cache_key)) and load.wanted.model_version != model_version:
            await asyncio.wait([load.task])
        if load is None:
            if cache_key in self._failed and cache_key in self._residents.cache:
                failed, error, retry_at = self._failed[cache_key]
                if failed == model_version and time.monotonic() < retry_at:
                    raise _copy(error)
            if not wanted.explain and (loaded := self._loader.load_at_once(model_version)):
                return self._residents.deliver(cache_key, wanted.router, loaded, keep, leases=1)
            if len(self._loads) >= self._max_loads:
                raise OverloadedError(f"{len(self._loads)} models are waiting to be loaded")
            load = self._loads[cache_key] = _Load(wanted, keep)
            load.task = asyncio.create_task(self._run(load))
        elif keep == self._residents.keep:
            load.keep = keep  # An online caller has joined a batch's load.
        waiter: asyncio.Future[Loaded] = asyncio.get_running_loop().create_future()
        load.waiters.append(waiter)
        try:
            return await waiter
        except asyncio.CancelledError:
            if waiter.cancelled():
                load.is_awaited()
            elif waiter.exception() is None:
                self._residents.release(waiter.result())
            raise

    async def _run(self, load: _Load) -> None:
        wanted = load.wanted
        try:
            loaded = await self._loader.load(
                wanted.model_version, load.is_awaited, explain=wanted.explain
            )
            if loaded is not None:
                load.is_awaited()
                self._residents.deliver(
                    wanted.cache_key, wanted.router, loaded, load.keep, len(load.waiters)
                )
                for waiter in load.waiters:
                    waiter.set_result(loaded)
        except Exception as error:
            failure = self._diagnose(wanted, error)
            for waiter in load.waiters:
                if not waiter.done():
                    waiter.set_exception(_copy(failure))
        finally:
            del self._loads[wanted.cache_key]

    def _diagnose(self, wanted: Wanted, error: Exception) -> HotsetError:
        key = wanted.model_version.key
        if not isinstance(error, HotsetError):
            _log.exception("unexpected failure in loading %s", quoted(key))
            error = HotsetError(f"cannot load {quoted(key)}: {type(error).__name__}: {error}")
        if isinstance(error, SupersededError):
            wanted.router.forget([key])
            return error
        self._loader.note_failure(key, error)
        if wanted.cache_key in self._residents.cache and not isinstance(error, OverloadedError):
            now = time.monotonic()
            self._failed = {key: each for key, each in self._failed.items() if each[2] > now}
            retry_at = now + RETRY_SECONDS
            self._failed[wanted.cache_key] = wanted.model_version, _copy(error), retry_at
        return error


def _copy(error: HotsetError) -> HotsetError:
    """Without its traceback, which would keep a half-read model alive."""
    return type(error)(*error.args)
