"""Follows the store, and swaps in new versions of resident models without failing a request."""

import asyncio
import logging
import time
from collections.abc import Collection
from concurrent.futures import Executor

from hotset_core.errors import HotsetError, quoted
from hotset_server.engine.pending_loads import RETRY_SECONDS
from hotset_server.engine.resident_models import ResidentModels
from hotset_store.source import Source

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class Updater:
    """Switches to a new release in one step, then replaces its residents one at a time.

    A call that needs a new version before its turn loads it, as on any miss.
    """

    def __init__(self, source: Source, residents: ResidentModels, pool: Executor) -> None:
        self._source = source
        self._residents = residents
        self._pool = pool
        self._due: dict[str, float] = {}  # When to replace each resident that may be old.
        self._asking = asyncio.Lock()
        self._asked_at = 0.0
        self._reachable = True
        self._in_step = True

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.poll()

    async def poll(self) -> None:
        await self.catch_up()
        await self._replace_residents()

    async def apply(self, changed: Collection[str] | None) -> None:
        """Bring these segments, or else all, up to date, whether or not the source lists them."""
        await self.catch_up()
        self._switch(self._residents.router.release, changed)
        await self._replace_residents()

    async def catch_up(self) -> None:
        """Switch to the store's live release. Callers that overlap share one look at the store."""
        called_at = time.monotonic()
        # Shielded, since the source reports each change only once.
        await asyncio.shield(self._ask(called_at))

    async def _ask(self, called_at: float) -> None:
        async with self._asking:
            if self._asked_at > called_at:
                return
            self._asked_at = time.monotonic()
            try:
                await self._take_changes()
                await self._residents.releases.drop_unused()
            except HotsetError as error:
                if self._reachable:
                    _log.warning("cannot follow the store; serving what is at hand: %s", error)
                self._reachable = False
            else:
                if not self._reachable:
                    _log.info("the store is back")
                self._reachable = True

    async def _take_changes(self) -> None:
        source, serving = self._source, self._residents.router.release
        # Only a plain folder needs these. They are listed here, as the cache is not thread-safe.
        in_use = self._residents.keys_in_use() if serving is None else []
        loop = asyncio.get_running_loop()
        try:
            changed = await loop.run_in_executor(self._pool, source.changes, lambda: in_use)
        except Exception as error:
            # After a fault of our own, some changes may have gone unreported.
            self._in_step &= isinstance(error, HotsetError)
            raise
        if not self._in_step:
            changed, self._in_step = None, True
        if changed is None or changed or source.release != serving:
            self._switch(source.release, changed)
        if source.release != serving:
            _log.info("release %s is live", source.release)

    def _switch(self, release: int | None, changed: Collection[str] | None) -> None:
        self._due |= dict.fromkeys(self._residents.switch(release, changed), 0.0)

    async def _replace_residents(self) -> None:
        for key in [key for key, due in self._due.items() if due <= time.monotonic()]:
            if time.monotonic() - self._asked_at > _POLL_SECONDS:
                await self.catch_up()  # A rollback must not wait for the release that it undoes.
            self._due.pop(key, None)
            try:
                await self._replace(key)
            except HotsetError:
                # The version in RAM goes on serving, and the loader has logged why.
                self._due.setdefault(key, time.monotonic() + RETRY_SECONDS)

    async def _replace(self, key: str) -> None:
        residents = self._residents
        await residents.pending.settled(key)
        if key not in residents.cache:
            return
        router = residents.router
        try:
            model_version = await router.model_version(key)
        except HotsetError as error:
            residents.loader.note_failure(key, error)
            raise
        if (loaded := residents.cache.peek(key)) is None:
            return
        if router is not residents.router:
            self._due[key] = 0.0
        elif model_version is None:
            residents.discard(key)
            router.forget([key])
            _log.info("%s has been removed", quoted(key))
        elif loaded.model_version == model_version:
            loaded.release = router.release
        else:
            residents.release(await residents.load(key, residents.keep_in_bulk))
            _log.info("%s is now at version %d", quoted(key), model_version.version)
            await asyncio.sleep(0)  # A small load does not yield to the callers.
