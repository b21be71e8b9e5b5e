"""Reads a model into memory that was reserved for it."""

import asyncio
import logging
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple

from hotset_server.memory.ledger import Claim, Ledger
from hotset_server.memory.sizing import import_bytes
from hotset_store.errors import HotsetError, PermissionDeniedError, quoted
from hotset_store.model import Model
from hotset_store.source import Release, Source

_log = logging.getLogger(__name__)

LOADS_AT_ONCE = 8
_ERRORS_KEPT = 20
_REPEAT_LOG_SECONDS = 60


@dataclass(slots=True, eq=False)
class Loaded:
    release: Release
    model: Model
    size: int
    cost: float
    """The seconds that loading took."""
    leases: int = 0
    cached: bool = False


class LoadError(NamedTuple):
    segment: str
    message: str
    time: float


class Loader:
    def __init__(self, source: Source, ledger: Ledger, pool: Executor, packed_only: bool) -> None:
        self._source = source
        self._ledger = ledger
        self._pool = pool
        self._packed_only = packed_only
        self._turns = asyncio.Semaphore(LOADS_AT_ONCE)
        self._importing = asyncio.Lock()
        self._imported = _top_level_modules()
        self.loads = self.failures = 0
        self.seconds = 0.0
        self.errors: deque[LoadError] = deque(maxlen=_ERRORS_KEPT)

    async def load(self, release: Release, wanted: Callable[[], bool]) -> Loaded | None:
        """The model, or None if it was no longer `wanted` when its turn came."""
        if release.kind == "joblib" and self._packed_only:
            raise PermissionDeniedError(
                f"the model of {quoted(release.key)} is a pickle, and packed_only is set"
            )
        libraries = release.footprint.libraries
        if self._imported.issuperset(libraries):
            return await self._read(release, wanted, 0)
        # One at a time: an import is paid for once, and two threads can deadlock in one.
        async with self._importing:
            loaded = await self._read(release, wanted, import_bytes(libraries, self._imported))
            if loaded is not None:
                self._imported.update(libraries, _top_level_modules())
            return loaded

    async def import_now(self, libraries: Sequence[str], what: str) -> None:
        """Import libraries within the limit, for something other than a model."""
        if self._imported.issuperset(libraries):
            return
        async with self._importing:
            claim = Claim(import_bytes(libraries, self._imported), what, load=True)
            await self._ledger.reserve(claim)
            try:
                for name in libraries:
                    await asyncio.get_running_loop().run_in_executor(
                        self._pool, import_module, name
                    )
            finally:
                self._ledger.release(claim)
            self._imported.update(_top_level_modules())

    def note_failure(self, key: str, error: HotsetError) -> None:
        self.failures += 1
        now = time.time()
        earlier = next(
            (e for e in self.errors if (e.segment, e.message) == (key, str(error))), None
        )
        if earlier is None or now - earlier.time > _REPEAT_LOG_SECONDS:
            _log.warning("cannot load %s: %s", quoted(key), error)
            self.errors.appendleft(LoadError(key, str(error), now))

    async def _read(
        self, release: Release, wanted: Callable[[], bool], extra: int
    ) -> Loaded | None:
        if not wanted():
            return None
        what = f"the model of {quoted(release.key)}" + (", with its libraries," if extra else "")
        claim = Claim(release.footprint.peak + extra, what, load=True)
        await self._ledger.reserve(claim)
        try:
            async with self._turns:
                if not wanted():
                    return None
                loop = asyncio.get_running_loop()
                loaded = await loop.run_in_executor(self._pool, self._timed_load, release)
        finally:
            self._ledger.release(claim)
        self.loads += 1
        self.seconds += loaded.cost
        return loaded

    def _timed_load(self, release: Release) -> Loaded:
        start = time.perf_counter()
        model = self._source.load(release)
        return Loaded(release, model, model.nbytes, time.perf_counter() - start)


def _top_level_modules() -> set[str]:
    return {name for name in list(sys.modules) if "." not in name}
