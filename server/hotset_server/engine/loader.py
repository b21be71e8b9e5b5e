"""Reads a model into memory that was reserved for it."""

import asyncio
import logging
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple

from hotset_core.errors import HotsetError, PermissionDeniedError, quoted
from hotset_core.sizes import KIB
from hotset_server.engine.loop_share import LoopShare
from hotset_server.memory.ledger import Claim, Ledger
from hotset_server.memory.sizing import import_bytes
from hotset_store import modelfile
from hotset_store.model.interface import Model
from hotset_store.packed import kernel
from hotset_store.source import ModelVersion, Source

_log = logging.getLogger(__name__)

LOADS_AT_ONCE = 8
# With the NumPy kernel, checking even a small model takes a millisecond.
_MAX_INLINE_BYTES = 0 if kernel.NAME == "numpy" else 512 * KIB
_LOAD_OVERHEAD_BYTES = 128 * KIB  # Opening and decoding take about as long as reading this much.
_ERRORS_KEPT = 20
_REPEAT_LOG_SECONDS = 60


@dataclass(slots=True, eq=False)
class Loaded:
    """A model in memory, with what the cache and the ledger know of it."""

    model_version: ModelVersion
    model: Model
    size: int
    cost: float
    """The seconds that loading takes."""
    release: int | None = None
    """The latest release that is known to have this version."""
    leases: int = 0
    cached: bool = False


class LoadError(NamedTuple):
    """A failed load, as the stats list it."""

    segment: str
    message: str
    time: float


class Loader:
    """Loads models within the memory limit, and counts the loads and their failures."""

    def __init__(self, source: Source, ledger: Ledger, pool: Executor, packed_only: bool) -> None:
        self._source = source
        self._ledger = ledger
        self._pool = pool
        self._packed_only = packed_only
        self._turns = asyncio.Semaphore(LOADS_AT_ONCE)
        self._importing = asyncio.Lock()
        self._imported = _top_level_modules()
        self._seconds_per_byte = 4e-10
        self._has_page_cache = False
        self.share = LoopShare()
        """Of the loads that run on the event loop, so that hits can pass a queue of misses."""
        self.loads = self.failures = 0
        self.seconds = 0.0
        self.errors: deque[LoadError] = deque(maxlen=_ERRORS_KEPT)

    def load_at_once(self, model_version: ModelVersion) -> Loaded | None:
        """A small model that is in the page cache loads in less time than it takes to hand over."""
        peak = model_version.footprint.peak + model_version.size
        if model_version.size > _MAX_INLINE_BYTES or not self._ledger.has_room(peak):
            return None
        start = time.perf_counter()
        if (model := self._source.load_at_once(model_version)) is None:
            return None
        self._ledger.touched(peak)
        seconds = time.perf_counter() - start
        self.loads += 1
        self.seconds += seconds
        self.share.charge(seconds)
        self._has_page_cache = True
        return Loaded(model_version, model, model.nbytes, self._usual_cost(model_version, seconds))

    async def load(
        self, model_version: ModelVersion, wanted: Callable[[], bool], *, explain: bool = False
    ) -> Loaded | None:
        """The model, or None if it was no longer `wanted` when its turn came."""
        if model_version.kind == "joblib" and self._packed_only:
            raise PermissionDeniedError(
                f"the model of {quoted(model_version.key)} is a pickle, and packed_only is set"
            )
        what = f"the model of {quoted(model_version.key)}"
        await self.import_now(model_version.footprint.libraries, what)
        if not wanted():
            return None
        footprint = model_version.footprint
        if explain:
            footprint = modelfile.explaining(footprint, model_version.size)
        claim = Claim(footprint.peak, what, self_releasing=True)
        await self._ledger.reserve(claim)
        try:
            async with self._turns:
                if not wanted():
                    return None
                loop = asyncio.get_running_loop()
                loaded = await loop.run_in_executor(
                    self._pool, self._timed_load, model_version, explain
                )
        finally:
            self._ledger.release(claim)
        self.loads += 1
        self.seconds += loaded.cost
        is_small = model_version.kind == "packed" and model_version.size <= _MAX_INLINE_BYTES
        if is_small and self._has_page_cache:
            loaded.cost = self._usual_cost(model_version, loaded.cost)
        return loaded

    async def import_now(self, libraries: Sequence[str], user: str) -> None:
        """Import libraries ahead of what needs them, so that they too stay within the limit."""
        if self._imported.issuperset(libraries):
            return
        # One at a time: an import is paid for once, and two threads can deadlock in one.
        async with self._importing:
            if not (missing := [name for name in libraries if name not in self._imported]):
                return
            size = import_bytes(missing, self._imported)
            claim = Claim(size, f"importing {', '.join(missing)} for {user}", self_releasing=True)
            await self._ledger.reserve(claim)
            try:
                await asyncio.get_running_loop().run_in_executor(self._pool, _import_all, missing)
            finally:
                self._ledger.release(claim)
            self._imported.update(missing, _top_level_modules())

    def note_failure(self, key: str, error: HotsetError) -> None:
        self.failures += 1
        now = time.time()
        earlier = next(
            (e for e in self.errors if (e.segment, e.message) == (key, str(error))), None
        )
        if earlier is None or now - earlier.time > _REPEAT_LOG_SECONDS:
            _log.warning("cannot load %s: %s", quoted(key), error)
            self.errors.appendleft(LoadError(key, str(error), now))

    def _usual_cost(self, model_version: ModelVersion, seconds: float) -> float:
        """What a small model of this size takes to load. This load's `seconds` move that a little.

        One timing is mostly noise, and chance decides whether the page cache had the file. A policy
        would take either for the model's own cost, and keep the unlucky ones.
        """
        size, usual = model_version.size + _LOAD_OVERHEAD_BYTES, self._seconds_per_byte
        self._seconds_per_byte += (min(seconds / size, 2 * usual) - usual) / 256
        return usual * size

    def _timed_load(self, model_version: ModelVersion, explain: bool) -> Loaded:
        start = time.perf_counter()
        model = self._source.load(model_version, explain=explain)
        return Loaded(model_version, model, model.nbytes, time.perf_counter() - start)


def _import_all(libraries: Sequence[str]) -> None:
    for name in libraries:
        with suppress(Exception):  # Whatever needs it will fail in turn, and say more.
            import_module(name)


def _top_level_modules() -> set[str]:
    return {name for name in list(sys.modules) if "." not in name}
