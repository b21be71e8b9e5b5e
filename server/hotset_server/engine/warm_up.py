"""Carries the hot set, and what the cache has learned, across a restart."""

import asyncio
import logging
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path

from hotset_core.errors import HotsetError, NotFoundError, quoted
from hotset_server.cache import state
from hotset_server.engine.loader import Loaded
from hotset_server.engine.pending_loads import Keep
from hotset_server.engine.prefetcher import Prefetcher
from hotset_server.engine.resident_models import ResidentModels
from hotset_store.source import Source

_log = logging.getLogger(__name__)

GUESS_SECONDS = 0.2
"""How long a start waits for `warm_largest`, which then goes on beside the traffic."""

_SAVE_SECONDS = 60
_MAX_GUESSES = 1000


async def warm(residents: ResidentModels, key: str) -> None:
    """Load a model ahead of its requests, if the policy will keep it."""
    if key not in residents.cache:
        if await residents.router.model_version(key) is None:
            raise NotFoundError(f"no model for segment {quoted(key)}")
        residents.release(await residents.load(key, residents.keep))


async def warm_pinned(residents: ResidentModels) -> None:
    for key in sorted(residents.cache.pins):
        try:
            await warm(residents, key)
            if key not in residents.cache:
                _log.warning("%s is pinned, but the cache has no room for it", quoted(key))
        except HotsetError as error:
            _log.warning("%s is pinned, but: %s", quoted(key), error)


async def warm_while_room(residents: ResidentModels, keys: Iterable[str], keep: Keep) -> None:
    """Load these models in order, passing over those that would have to evict another."""
    room = residents.budget

    def keep_in_free_room(key: str, loaded: Loaded) -> bool:
        return room.used + loaded.size <= room.budget and keep(key, loaded)

    for key in keys:
        with suppress(HotsetError):
            model_version = await residents.router.model_version(key)
            if model_version is None or key in residents.cache:
                continue
            if room.used + model_version.size <= room.budget:
                residents.release(await residents.load(key, keep_in_free_room))
        await asyncio.sleep(0)


async def warm_largest(residents: ResidentModels, source: Source, pool: Executor) -> None:
    """With no saved state, the segments that had the most training rows are the best guess.

    They are kept as bulk, so that any model that is asked for takes their place, a batch's too.
    """
    with suppress(HotsetError):
        loop = asyncio.get_running_loop()
        keys = await loop.run_in_executor(pool, source.largest_segments, _MAX_GUESSES)
        await warm_while_room(residents, keys, residents.keep_in_bulk)


class StateFile:
    """The cache's state, and beside it the forecaster's recent counts if there is one."""

    def __init__(
        self, residents: ResidentModels, prefetcher: Prefetcher | None, path: Path
    ) -> None:
        self._cache = residents.cache
        self._forecast = prefetcher.live if prefetcher else None
        self._path = path
        self._counts_path = path.with_name(path.name + ".counts")
        self._saved_at_access = 0
        self._failing = False

    def restore(self) -> list[str]:
        """Load what was saved, and return the hot set, best first."""
        if self._forecast:
            self._forecast.restore(str(self._counts_path))
        return state.restore(self._cache, self._path)

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            await self.save()

    async def save(self) -> None:
        stats = self._cache.stats()
        # With no traffic there is nothing new, and a half-warmed cache would replace a whole one.
        if (accesses := stats.hits + stats.misses) == self._saved_at_access:
            return
        try:
            await asyncio.to_thread(state.save, self._path, state.snapshot(self._cache))
            if self._forecast:
                await asyncio.to_thread(state.save, self._counts_path, self._forecast.snapshot())
            self._saved_at_access, self._failing = accesses, False
        except OSError as error:
            if not self._failing:
                _log.warning("cannot save the cache's state to %s: %s", self._path, error.strerror)
            self._failing = True
