"""The engine's face: predictions for transports, and the life of what runs behind them."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Coroutine, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from hotset_core.batch import Batch, Prices, Value
from hotset_core.errors import HotsetError, InvalidArgumentError, OverloadedError, UnavailableError
from hotset_core.keys import normalise_key
from hotset_core.schema import Description, Feature
from hotset_server.config import Settings
from hotset_server.engine import warm_up
from hotset_server.engine.batches import ATTEMPTS, INLINE_SECONDS, BatchJob
from hotset_server.engine.loader import LOADS_AT_ONCE
from hotset_server.engine.prefetcher import Prefetcher
from hotset_server.engine.recorder import TraceRecorder
from hotset_server.engine.resident_models import ResidentModels
from hotset_server.engine.routes import Route
from hotset_server.engine.updates import Updater
from hotset_server.memory import watchdog
from hotset_server.scheduling import give_way
from hotset_store.opening import open_source
from hotset_store.source import ModelVersion, Source, SupersededError

_log = logging.getLogger(__name__)


class Answer(NamedTuple):
    value: float
    low: float
    high: float
    unseen: tuple[str, ...]
    model_version: ModelVersion
    fallback: bool


class Engine:
    """Made by `Engine.running`."""

    def __init__(self, source: Source, settings: Settings, online: bool) -> None:
        self.source = source
        self.settings = settings
        self._threads = settings.thread_count
        # Apart, so that neither a slow store nor a long batch holds up the other kinds of work.
        self._lookups = ThreadPoolExecutor(4, "hotset-lookup")
        self._loads = ThreadPoolExecutor(LOADS_AT_ONCE, "hotset-load")
        self._compute = ThreadPoolExecutor(
            self._threads, "hotset-predict", give_way if online else None
        )
        self._single_rows = ThreadPoolExecutor(self._threads, "hotset-row")
        self.residents = ResidentModels(source, settings, self._lookups, self._loads)
        self.updater = Updater(source, self.residents, self._lookups)
        self.prefetcher: Prefetcher | None = None
        self.warmed = asyncio.Event()
        self.started = time.monotonic()
        self.rows = self.fallbacks = 0
        self._router = self.residents.router
        self._background_tasks: list[asyncio.Task[None]] = []

    @classmethod
    @asynccontextmanager
    async def running(cls, settings: Settings, *, online: bool = True) -> AsyncIterator[Self]:
        """An `online` engine has callers waiting for single rows, to whom batches give way."""
        source = await asyncio.to_thread(
            open_source, settings.store, settings.disk_cache, settings.disk_cache_size
        )
        engine = cls(source, settings, online)
        async with AsyncExitStack() as stack:
            await engine._start(stack)
            yield engine

    async def predict(
        self, segment: str, features: Mapping[str, Value], *, fallback: bool = True
    ) -> Answer:
        """On a hit for a packed model this never leaves the event loop, nor yields to it."""
        attempts = ATTEMPTS
        while True:
            route = self._router.known(segment) or await self._router.route(segment)
            try:
                loaded = await self.residents.acquire(route.target(fallback))
                break
            except SupersededError:
                if not (attempts := attempts - 1):
                    raise
        try:
            model = loaded.model
            if model.row_seconds <= INLINE_SECONDS:
                estimate = model.predict_row(route.key, features)
            else:
                predict = partial(model.predict_row, route.key, features)
                estimate = await self.residents.run(loaded, self._single_rows, predict)
        finally:
            self.residents.release(loaded)
        fell_back = route.model != route.key
        self.rows += 1
        self.fallbacks += fell_back
        return Answer(*estimate[:3], estimate[3].unseen, loaded.model_version, fell_back)

    async def predict_batch(
        self, batch: Batch, *, fallback: bool = True, bulk: bool = False
    ) -> Prices:
        job = BatchJob(self.residents, self._compute, self._threads, fallback=fallback, bulk=bulk)
        prices = await job.run(batch)
        counts = np.bincount(prices.codes, minlength=len(prices.outcomes)).tolist()
        for outcome, count in zip(prices.outcomes, counts, strict=True):
            self.rows += 0 if outcome.error else count
            self.fallbacks += count if outcome.fallback else 0
        return prices

    async def features(self, segment: str) -> tuple[ModelVersion, tuple[Feature, ...]]:
        """The model that answers for a segment, and what it asks of a caller, in its order."""
        return await self._features((await self._router.route(segment)).target(fallback=True))

    async def describe(self, segments: Sequence[str] = ()) -> Description:
        """Segments whose rows are bound to fail add nothing; a passing fault fails the call."""
        models: dict[str | None, None] = {}
        for route in await self._router.route_all(segments):
            if isinstance(route, Route):
                models[route.model] = None
            elif isinstance(route, UnavailableError):
                raise route
        features: dict[Feature, None] = {}
        for key in filter(None, models):
            try:
                features |= dict.fromkeys((await self._features(key))[1])
            except HotsetError as error:
                if isinstance(error, OverloadedError | UnavailableError):
                    raise
        return Description(self.source.segment_by, tuple(features))

    async def _features(self, key: str) -> tuple[ModelVersion, tuple[Feature, ...]]:
        """From RAM, or else from the file's header, or else by loading it."""
        residents = self.residents
        if (loaded := residents.cache.peek(key)) is None:
            if (model_version := await self._router.model_version(key)) is not None:
                loop = asyncio.get_running_loop()
                with suppress(SupersededError):
                    found = await loop.run_in_executor(
                        self._loads, self.source.features, model_version
                    )
                    if found is not None:
                        return model_version, _asked_of_callers(found)
            loaded = await residents.load(key, residents.keep_in_bulk)
            residents.release(loaded)
        return loaded.model_version, _asked_of_callers(loaded.model.features)

    async def _start(self, stack: AsyncExitStack) -> None:
        settings, residents = self.settings, self.residents
        for pool in (self._lookups, self._loads, self._compute, self._single_rows):
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        stack.push_async_callback(residents.close)
        if settings.trace:
            recorder = TraceRecorder(settings.trace, settings.trace_max_size, settings.trace_keep)
            stack.callback(recorder.close)
            residents.observers.append(recorder.record)
        if settings.forecaster:
            self.prefetcher = Prefetcher(residents, settings.forecaster)
        elif settings.prefetch:
            raise InvalidArgumentError("prefetch needs a forecaster; see `hotset forecast train`")
        await residents.set_policy(settings.policy, settings.policy_options)
        for segment in settings.pinned:
            residents.cache.pin(normalise_key(segment))
        await self.updater.poll()

        stack.push_async_callback(self._stop_background_tasks)
        hot: list[str] = []
        if (path := settings.state_path) is not None:
            state = warm_up.StateFile(residents, self.prefetcher, path)
            hot = state.restore()
            stack.push_async_callback(state.save)
            self._start_background_task(state.keep_saving())
        if self.prefetcher:
            self._start_background_task(
                self.prefetcher.run(self._compute, prefetch=settings.prefetch)
            )
        self._start_background_task(self.updater.follow())
        self._start_background_task(watchdog.watch(residents.ledger))
        self._start_background_task(self._warm(hot))

    async def _warm(self, hot: list[str]) -> None:
        try:
            await warm_up.warm_pinned(self.residents)
            await warm_up.warm_while_room(self.residents, hot)
        finally:
            self.warmed.set()

    def _start_background_task(self, task: Coroutine[Any, Any, None]) -> None:
        def report(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                _log.error("a background task has stopped", exc_info=error)

        self._background_tasks.append(asyncio.create_task(task))
        self._background_tasks[-1].add_done_callback(report)

    async def _stop_background_tasks(self) -> None:
        for task in self._background_tasks:
            task.cancel()
        await asyncio.gather(*self._background_tasks, return_exceptions=True)


def _asked_of_callers(features: Sequence[Feature]) -> tuple[Feature, ...]:
    return tuple(feature for feature in features if feature.key_part is None)
