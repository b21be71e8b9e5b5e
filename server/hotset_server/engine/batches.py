"""Prices a batch: groups its rows by model, then works through the groups on all cores."""

import asyncio
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hotset_core.batch import Batch, Outcome, Prices, Rows, Texts, group_rows
from hotset_core.errors import HotsetError, InvalidArgumentError, OverloadedError
from hotset_protos.limits import SWEEP_SEGMENTS
from hotset_server.engine.loader import Loaded
from hotset_server.engine.loop_share import INLINE_SECONDS
from hotset_server.engine.resident_models import ResidentModels
from hotset_server.engine.routes import Route, Router
from hotset_server.memory.sizing import SCRATCH_BYTES
from hotset_server.tasks import together
from hotset_store.model.interface import Estimates, Model
from hotset_store.source import ReleaseNotFoundError, SupersededError

_MAX_CHUNK_ROWS = 8192
_MAX_EXPLAINED_ROWS = 128
_LEAST_SHARED_SECONDS = 1e-3
_INLINE_ROWS = 2048


class BatchOptions(NamedTuple):
    """How a caller wants a batch to be priced."""

    fallback: bool
    bulk: bool
    explain: bool
    any_release: bool
    """The caller named no release."""


class BatchJob:
    """Prices one batch with the models of one release."""

    def __init__(
        self,
        residents: ResidentModels,
        router: Router,
        pool: Executor,
        threads: int,
        options: BatchOptions,
    ) -> None:
        self._residents = residents
        self._router = router
        self._pool = pool
        self._threads = threads
        self._options = options
        self._yield_at = time.perf_counter() + INLINE_SECONDS

    async def run(self, batch: Batch) -> Prices:
        # A null segment, whose code is -1, takes the last of these.
        routes = await self._router.route_all([*batch.segments.labels, ""])
        self._prices = Prices.blank(len(batch))
        self._prices.release = self._router.release
        if self._options.explain:
            self._prices.base = np.full(len(batch), np.nan)
        if len(batch) <= _INLINE_ROWS:
            groups = self._plan(batch, routes)
        else:
            loop = asyncio.get_running_loop()
            groups = await loop.run_in_executor(self._pool, self._plan, batch, routes)
        # Whatever it calls itself, a sweep over many models says little about what is popular.
        self._bulk = self._options.bulk or len(groups) > SWEEP_SEGMENTS
        await self._work_through(groups)
        return self._prices

    def _plan(self, batch: Batch, routes: list[Route | HotsetError]) -> dict[str, Rows]:
        """Each model's rows. Rows that have no model fail here."""
        targets: dict[str | Outcome, int] = {}
        codes = [targets.setdefault(self._target(route), len(targets)) for route in routes]
        keys = [route.key if isinstance(route, Route) else "" for route in routes]
        self._batch = replace(batch, segments=Texts(keys[:-1], batch.segments.codes))
        self._falls_back = np.array([isinstance(r, Route) and r.model != r.key for r in routes])
        groups = {}
        grouped = group_rows(np.array(codes, np.int32)[batch.segments.codes], len(targets))
        for target, rows in zip(targets, grouped, strict=True):
            if len(rows) and isinstance(target, Outcome):
                self._prices.mark(rows, target)
            elif len(rows) and isinstance(target, str):
                groups[target] = rows
        return groups

    def _target(self, route: Route | HotsetError) -> str | Outcome:
        if isinstance(route, HotsetError):
            return _failure(route)
        try:
            return route.target(self._options.fallback)
        except HotsetError as error:
            return _failure(error)

    async def _work_through(self, groups: dict[str, Rows]) -> None:
        # Residents first, or loading the others might evict them just before their turn.
        cache = self._residents.cache
        queue = iter(sorted(groups.items(), key=lambda group: group[0] not in cache))
        workers = min(len(groups), self._threads + 1)
        await together([self._work(queue) for _ in range(workers)])

    async def _work(self, queue: Iterator[tuple[str, Rows]]) -> None:
        for key, rows in queue:
            try:
                await self._price_group(key, rows)
            except (OverloadedError, SupersededError, ReleaseNotFoundError):
                raise  # These say nothing of the rows, and the whole call may be tried again.
            except HotsetError as error:
                any_release = self._options.any_release
                self._residents.check_held_back(self._router, key, error, any_release=any_release)
                self._prices.fail(rows, _failure(error))

    async def _price_group(self, key: str, rows: Rows) -> None:
        explain = self._options.explain
        loaded = await self._residents.acquire(self._router, key, bulk=self._bulk, explain=explain)
        try:
            self._mark_answered(rows, loaded)
            seconds = len(rows) * loaded.model.row_seconds
            if seconds <= INLINE_SECONDS:
                self._record(rows, loaded.model.predict(self._batch, rows))
            else:
                lanes = self._threads if seconds > _LEAST_SHARED_SECONDS else 1
                chunks = _chunks(rows, loaded.model, lanes)
                queue = iter(chunks)
                workers = min(lanes, len(chunks))
                await together([self._predict(loaded, queue) for _ in range(workers)])
            if explain:
                priced = rows[~np.isnan(self._prices.value[rows])]
                queue = iter(_cut(priced, _MAX_EXPLAINED_ROWS))
                await together([self._explain(loaded, queue) for _ in range(self._threads)])
        finally:
            self._residents.release(loaded)
        if time.perf_counter() > self._yield_at:
            del loaded
            await asyncio.sleep(0)
            self._yield_at = time.perf_counter() + INLINE_SECONDS

    async def _predict(self, loaded: Loaded, chunks: Iterator[Rows]) -> None:
        for rows in chunks:
            predict = partial(loaded.model.predict, self._batch, rows)
            self._record(rows, await self._residents.run(loaded, self._pool, predict))

    async def _explain(self, loaded: Loaded, chunks: Iterator[Rows]) -> None:
        for rows in chunks:
            explain = partial(loaded.model.explain, self._batch, rows)
            self._prices.explain(rows, *await self._residents.run(loaded, self._pool, explain))

    def _mark_answered(self, rows: Rows, loaded: Loaded) -> None:
        key, version = loaded.model_version.key, loaded.model_version.version
        self._prices.mark(rows, Outcome(key, version))
        fallen_back = rows[self._falls_back[self._batch.segments.codes[rows]]]
        if len(fallen_back):
            self._prices.mark(fallen_back, Outcome(key, version, fallback=True))

    def _record(self, rows: Rows, estimates: Estimates) -> None:
        prices = self._prices
        prices.value[rows] = estimates.value
        prices.low[rows] = estimates.low
        prices.high[rows] = estimates.high
        prices.unseen.update(estimates.unseen)
        for kind, feature, positions in estimates.flags:
            prices.flagged(kind, feature)[rows[positions]] = True
        for positions, message in estimates.errors:
            prices.fail(rows[positions], Outcome(status=InvalidArgumentError.status, error=message))


def _chunks(rows: Rows, model: Model, lanes: int) -> list[Rows]:
    """Pieces small enough for one thread's scratch space, and enough of them for every lane."""
    size = min(len(rows), _MAX_CHUNK_ROWS)
    if model.row_seconds < np.inf:
        size = min(size, -(-len(rows) // lanes))
    allowed = model.scratch_bytes(1) + SCRATCH_BYTES
    while size > 1 and model.scratch_bytes(size) > allowed:
        size = -(-size // 2)
    return _cut(rows, size)


def _cut(rows: Rows, size: int) -> list[Rows]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _failure(error: HotsetError) -> Outcome:
    return Outcome(status=error.status, error=str(error))
