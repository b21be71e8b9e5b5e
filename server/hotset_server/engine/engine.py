"""The predictions that transports call, and the starting and stopping of what they need."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from hotset_core.batch import NO_WARNINGS, Batch, Prices, Texts, Value, Warnings
from hotset_core.errors import HotsetError, InvalidArgumentError
from hotset_core.keys import normalise_key
from hotset_core.schema import Description, Feature
from hotset_server.config import Settings
from hotset_server.engine import warm_up
from hotset_server.engine.background import BackgroundTasks
from hotset_server.engine.batches import BatchJob, BatchOptions
from hotset_server.engine.describer import Describer
from hotset_server.engine.loader import LOADS_AT_ONCE, Loaded
from hotset_server.engine.loop_share import INLINE_SECONDS
from hotset_server.engine.prefetcher import Prefetcher
from hotset_server.engine.recorder import TraceRecorder
from hotset_server.engine.resident_models import HeldBackError, ResidentModels
from hotset_server.engine.routes import Route, Router
from hotset_server.engine.updates import Updater
from hotset_server.engine.warning_counts import WarningCounts
from hotset_server.memory import watchdog
from hotset_server.scheduling import give_way
from hotset_store.model.interface import Model
from hotset_store.opening import open_source
from hotset_store.source import ModelVersion, ReleaseNotFoundError, Source, SupersededError

_T = TypeVar("_T")

ATTEMPTS = 3


class RowExplanation(NamedTuple):
    """What each feature added or took. With `base`, they add up to the price."""

    base: float
    contributions: dict[str, float]


class Answer(NamedTuple):
    """The result for one row."""

    value: float
    low: float
    high: float
    warnings: Warnings
    model_version: ModelVersion
    fallback: bool
    release: int | None
    explanation: RowExplanation | None = None


class Engine:
    """Prices rows with the models of a source. Made by `Engine.running`."""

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
        self.warnings = WarningCounts()
        self.background = BackgroundTasks()
        self._describer = Describer(source, self.residents, self._loads)
        self._online = online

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
        self,
        segment: str,
        features: Mapping[str, Value],
        *,
        fallback: bool = True,
        release: int | None = None,
        explain: bool = False,
    ) -> Answer:
        """Price one row, by the live release unless another is named.

        For a small packed model in RAM, this never yields to the event loop.
        """
        router = self.residents.releases.live
        if (
            not explain
            and (release is None or release == router.release)
            and (route := router.known(segment))
            and (loaded := self.residents.use_at_once(route.target(fallback)))
        ):
            estimate = loaded.model.predict_row(route.key, features)
            return self._answer(estimate, features, route, loaded, router)
        predict = partial(self._predict, segment, features, fallback, explain, release is None)
        return await self._at_one_release(release, predict)

    async def predict_batch(
        self,
        batch: Batch,
        *,
        fallback: bool = True,
        bulk: bool = False,
        release: int | None = None,
        explain: bool = False,
    ) -> Prices:
        """Price every row by one release, even if another goes live meanwhile."""
        options = BatchOptions(fallback, bulk, explain, any_release=release is None)

        def run(router: Router) -> Awaitable[Prices]:
            return BatchJob(self.residents, router, self._compute, self._threads, options).run(
                batch
            )

        prices = await self._at_one_release(release, run)
        counts = np.bincount(prices.codes, minlength=len(prices.outcomes)).tolist()
        for outcome, count in zip(prices.outcomes, counts, strict=True):
            self.rows += 0 if outcome.error else count
            self.fallbacks += count if outcome.fallback else 0
        self.warnings.add_batch(prices, batch.columns)
        return prices

    async def features(
        self, segment: str, *, release: int | None = None
    ) -> tuple[ModelVersion, tuple[Feature, ...]]:
        """The model that answers for a segment, and what it asks of a caller, in its order."""

        async def find(router: Router) -> tuple[ModelVersion, tuple[Feature, ...]]:
            key = (await router.route(segment)).target(fallback=True)
            try:
                return await self._describer.features(router, key)
            except HotsetError as error:
                self.residents.check_held_back(router, key, error, any_release=release is None)
                raise

        return await self._at_one_release(release, find)

    async def describe(
        self, segments: Sequence[str] = (), *, release: int | None = None
    ) -> Description:
        return await self._at_one_release(release, partial(self._describer.describe, segments))

    async def _at_one_release(
        self, release: int | None, work: Callable[[Router], Awaitable[_T]]
    ) -> _T:
        """Do all of `work` with one release's router, starting afresh if that has to change.

        Unless the caller named it, a release gives way to a newer one if it has been pruned, and
        to an older one that has a model in RAM where it has one that will not load.
        """
        releases = self.residents.releases
        router = releases.live if release is None else await releases.router(release)
        for _ in range(ATTEMPTS - 1):
            try:
                return await work(router)
            except HeldBackError as held:
                try:
                    router = await releases.router(held.release)
                except HotsetError:
                    raise held.cause from None
            except (SupersededError, ReleaseNotFoundError):
                await self.updater.catch_up()
                router = await releases.router(release)
        try:
            return await work(router)
        except HeldBackError as held:
            raise held.cause from None

    async def _predict(
        self,
        segment: str,
        features: Mapping[str, Value],
        fallback: bool,
        explain: bool,
        any_release: bool,
        router: Router,
    ) -> Answer:
        residents = self.residents
        route = router.known(segment) or await router.route(segment)
        key = route.target(fallback)
        try:
            loaded = await residents.acquire(router, key, explain=explain)
        except HotsetError as error:
            residents.check_held_back(router, key, error, any_release=any_release)
            raise
        try:
            model = loaded.model
            if model.row_seconds <= INLINE_SECONDS:
                estimate = model.predict_row(route.key, features)
            else:
                predict = partial(model.predict_row, route.key, features)
                estimate = await residents.run(loaded, self._single_rows, predict)
            explanation = None
            if explain:
                work = partial(_explain_row, model, route.key, features)
                explanation = await residents.run(loaded, self._single_rows, work)
            return self._answer(estimate, features, route, loaded, router, explanation)
        finally:
            residents.release(loaded)

    def _answer(
        self,
        estimate: tuple[float, float, float, Warnings],
        features: Mapping[str, Value],
        route: Route,
        loaded: Loaded,
        router: Router,
        explanation: RowExplanation | None = None,
    ) -> Answer:
        value, low, high, warnings = estimate
        fell_back = route.model != route.key
        self.rows += 1
        self.fallbacks += fell_back
        if warnings is not NO_WARNINGS:
            self.warnings.add_row(warnings, features)
        version = loaded.model_version
        return Answer(value, low, high, warnings, version, fell_back, router.release, explanation)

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

        stack.push_async_callback(self.background.stop)
        start, hot = self.background.start, []
        if (path := settings.state_path) is not None:
            state = warm_up.StateFile(residents, self.prefetcher, path)
            hot = state.restore()
            stack.push_async_callback(state.save)
            start("saving the cache's state", state.keep_saving)
        if self.prefetcher:
            start("forecasting", partial(self.prefetcher.run, self._compute, settings.prefetch))
        start("following the store", self.updater.follow)
        start("watching memory", partial(watchdog.watch, residents.ledger))
        start("warming the cache", partial(self._warm, hot))
        if self._online and not hot:
            guessing = start("warming the largest segments", self._warm_largest)
            await asyncio.wait([guessing], timeout=warm_up.GUESS_SECONDS)

    async def _warm(self, hot: list[str]) -> None:
        try:
            await warm_up.warm_pinned(self.residents)
            await warm_up.warm_while_room(self.residents, hot, self.residents.keep)
        finally:
            self.warmed.set()

    async def _warm_largest(self) -> None:
        await self.warmed.wait()
        await warm_up.warm_largest(self.residents, self.source, self._lookups)


def _explain_row(model: Model, key: str, features: Mapping[str, Value]) -> RowExplanation:
    columns = {
        name: Texts.of([value]) if isinstance(value, str) else np.array([value], np.float64)
        for name, value in features.items()
    }
    base, contributions = model.explain(Batch(Texts.of([key]), columns), np.arange(1))
    return RowExplanation(base.item(), {name: each.item() for name, each in contributions.items()})
