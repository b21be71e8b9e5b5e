"""Follows the store, swapping in new versions of resident models without failing a request."""

import asyncio
import logging
import time
from collections.abc import Collection
from concurrent.futures import Executor

from hotset_server.engine.residency import Residency
from hotset_store.errors import HotsetError, quoted
from hotset_store.source import Source

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_RETRY_SECONDS = 5


class Updater:
    def __init__(self, source: Source, residency: Residency, pool: Executor) -> None:
        self._source = source
        self._residency = residency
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
                self._pool, self._source.changes, self._residency.keys_in_use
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
        self._residency.router.forget(changed)
        for key in self._residency.keys_in_use() if changed is None else changed:
            self._retry_at.pop(key, None)
            try:
                await self._update(key)
            except HotsetError:
                # The version in RAM goes on serving, and the loader has logged why.
                self._retry_at[key] = time.monotonic() + _RETRY_SECONDS

    async def _update(self, key: str) -> None:
        residency = self._residency
        await residency.settled(key)
        if key not in residency.cache:
            return
        try:
            release = await residency.router.release(key)
        except HotsetError as error:
            residency.loader.note_failure(key, error)
            raise
        if release is None:
            residency.discard(key)
            residency.router.forget([key])
            _log.info("%s has been removed", quoted(key))
        elif (loaded := residency.cache.peek(key)) is not None and loaded.release != release:
            residency.release(await residency.load(key, residency.keep_in_bulk))
            _log.info("%s is now at version %d", quoted(key), release.version)
