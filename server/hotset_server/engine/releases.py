"""The releases that a server is answering from: the live one, and any that callers name."""

import asyncio
import time
from collections.abc import Callable, Collection
from concurrent.futures import Executor

from hotset_server.engine.routes import Router
from hotset_store.source import ModelVersion, ReleaseNotFoundError, Source

_MAX_NAMED = 4
_IDLE_SECONDS = 60


class Releases:
    """Keeps a router for each release in use. A call takes one router and keeps to it."""

    def __init__(
        self,
        source: Source,
        pool: Executor,
        resident: Callable[[str, int | None], ModelVersion | None],
    ) -> None:
        self._source = source
        self._pool = pool
        self._resident = resident
        self.live = Router(source, source.release, pool, resident)
        self._named: dict[int, tuple[Router, float]] = {}  # With the time of its last use.

    async def router(self, release: int | None) -> Router:
        """None stands for the live release. Raises ReleaseNotFoundError if it is not kept."""
        if release is None or release == self.live.release:
            return self.live
        if release in self._named:
            router, _ = self._named.pop(release)
        else:
            await self._check(release)
            router = Router(self._source, release, self._pool, self._resident)
        self._keep(release, router)
        return router

    def switch(self, release: int | None, changed: Collection[str] | None) -> None:
        """Make a release live, which differs from the last in these keys, or perhaps in any."""
        if changed is None:
            self._named.clear()  # It may even be another store.
        if release == self.live.release:
            self.live.forget(changed)
            return
        previous, self.live = self.live, self.live.successor(release, changed)
        if release is not None:
            self._named.pop(release, None)
        if previous.release is not None:
            self._keep(previous.release, previous)

    async def drop_unused(self) -> None:
        """Forget the named releases that nobody asks for, and those that have been pruned."""
        for release, (_, used) in list(self._named.items()):
            try:
                if time.monotonic() - used < _IDLE_SECONDS:
                    await self._check(release)
                    continue
            except ReleaseNotFoundError:
                pass
            self._named.pop(release, None)

    async def _check(self, release: int) -> None:
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(self._pool, self._source.check_release, release)

    def _keep(self, release: int, router: Router) -> None:
        self._named[release] = router, time.monotonic()
        if len(self._named) > _MAX_NAMED:
            del self._named[next(iter(self._named))]
