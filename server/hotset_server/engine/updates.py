"""Follows the store, swapping in new versions of resident models without failing a request."""

import asyncio
import logging
import time
from collections.abc import Collection
from concurrent.futures import Executor

from hotset_core.errors import HotsetError, quoted
from hotset_server.engine.resident_models import ResidentModels
from hotset_store.source import Source

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_RETRY_SECONDS = 5


class Updater:
    def __init__(self, source: Source, residents: ResidentModels, pool: Executor) -> None:
        self._source = source
        self._residents = residents
        self._pool = pool
        self._retry_at: dict[str, float] = {}
        self._reachable = True

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.poll()

    async def poll(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            changed = await loop.run_in_executor(
                self._pool, self._source.changes, self._residents.keys_in_use
            )
        except HotsetError as error:
            if self._reachable:
                _log.warning("cannot follow the store; serving what is at hand: %s", error)
            self._reachable = False
            return
        if not self._reachable:
            _log.info("the store is back")
        self._reachable = True
        if changed is not None:
            now = time.monotonic()
            changed |= {key for key, due in self._retry_at.items() if due <= now}
        if changed is None or changed:
            await self.apply(changed)

    async def apply(self, changed: Collection[str] | None) -> None:
        """Bring these segments, or else all, up to date."""
        self._residents.router.forget(changed)
        for key in self._residents.keys_in_use() if changed is None else changed:
            self._retry_at.pop(key, None)
            try:
                await self._update(key)
            except HotsetError:
                # The version in RAM goes on serving, and the loader has logged why.
                self._retry_at[key] = time.monotonic() + _RETRY_SECONDS

    async def _update(self, key: str) -> None:
        residents = self._residents
        await residents.settled(key)
        if key not in residents.cache:
            return
        try:
            model_version = await residents.router.model_version(key)
        except HotsetError as error:
            residents.loader.note_failure(key, error)
            raise
        if model_version is None:
            residents.discard(key)
            residents.router.forget([key])
            _log.info("%s has been removed", quoted(key))
        elif (
            loaded := residents.cache.peek(key)
        ) is not None and loaded.model_version != model_version:
            residents.release(await residents.load(key, residents.keep_in_bulk))
            _log.info("%s is now at version %d", quoted(key), model_version.version)
