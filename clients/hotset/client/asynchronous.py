"""The client for asyncio."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Sequence
from typing import Literal, Self, TypeVar

from hotset.client import control, rows
from hotset.client.async_channel import AsyncChannel
from hotset.client.connection import Connection, File
from hotset.client.control import Report
from hotset.client.missing_values import MissingValueLog
from hotset.client.results import Prediction
from hotset.client.rows import Result, Row, RowBatches
from hotset.client.values import Features
from hotset.request_options import RequestOptions
from hotset_core.batch import Batch, Prices
from hotset_core.schema import Description

_Frame = TypeVar("_Frame")


class AsyncClient:
    """`Client` for asyncio: the same arguments and methods, awaited. Use it on one event loop."""

    def __init__(
        self,
        server: str | None = None,
        *,
        timeout: float = 30.0,
        retries: int = 6,
        token: str | None = None,
        tls_ca: File | None = None,
        tls_cert: File | None = None,
        tls_key: File | None = None,
    ) -> None:
        connection = Connection(server, timeout, retries, token, tls_ca, tls_cert, tls_key)
        self._channel = AsyncChannel(connection, MissingValueLog())

    async def predict(
        self,
        segment: str,
        features: Features,
        *,
        fallback: bool = True,
        release: int | None = None,
        explain: bool = False,
        timeout: float | None = None,
    ) -> Prediction:
        options = RequestOptions(fallback, release, explain)
        call = rows.predict_call(segment, features, options)
        return await self._channel.predict(call, options, timeout)

    async def predict_batch(
        self,
        rows: Iterable[Row],
        *,
        fallback: bool = True,
        release: int | None = None,
        explain: bool = False,
        timeout: float | None = None,
    ) -> list[Result]:
        job, options = RowBatches(rows), RequestOptions(fallback, release, explain)
        return job.results(await self._channel.price_all(job.batches(), options, timeout=timeout))

    async def predict_frame(
        self,
        frame: _Frame,
        *,
        segment: str | None = None,
        segment_column: str | None = None,
        fallback: bool = True,
        release: int | None = None,
        explain: bool = False,
        warnings: bool = False,
        unreadable: Literal["fail", "missing"] = "fail",
    ) -> _Frame:
        pricer = _ThreadPricer(self._channel, asyncio.get_running_loop())

        def predict() -> _Frame:
            from hotset.scoring.frames import predict_frame

            return predict_frame(
                pricer,
                frame,
                segment=segment,
                segment_column=segment_column,
                fallback=fallback,
                release=release,
                explain=explain,
                warnings=warnings,
                unreadable=unreadable,
            )

        return await asyncio.to_thread(predict)

    def predict_stream(
        self,
        rows: Iterable[Row] | AsyncIterable[Row],
        *,
        fallback: bool = True,
        release: int | None = None,
        explain: bool = False,
        timeout: float | None = None,
    ) -> AsyncIterator[Result]:
        return self._channel.stream(rows, RequestOptions(fallback, release, explain), timeout)

    async def stats(self) -> Report:
        return await self._channel.follow(control.stats())

    async def list_models(self) -> list[Report]:
        return await self._channel.follow(control.list_models())

    async def warm(self, *segments: str) -> None:
        await self._channel.follow(control.load("Warm", segments))

    async def pin(self, *segments: str) -> None:
        await self._channel.follow(control.load("Pin", segments))

    async def unpin(self, *segments: str) -> None:
        await self._channel.follow(control.unpin(segments))

    async def evict(self, *segments: str) -> None:
        await self._channel.follow(control.evict(segments))

    async def configure(
        self,
        *,
        memory_limit: str | int | None = None,
        cache_budget: str | int | None = None,
        policy: str | None = None,
    ) -> None:
        await self._channel.follow(
            control.configure(memory_limit=memory_limit, cache_budget=cache_budget, policy=policy)
        )

    async def close(self) -> None:
        await self._channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class _ThreadPricer:
    """Lets blocking code on a worker thread make its calls on the event loop."""

    def __init__(self, channel: AsyncChannel, loop: asyncio.AbstractEventLoop) -> None:
        self._channel, self._loop = channel, loop

    def describe(self, segments: Sequence[str] = (), *, release: int | None = None) -> Description:
        describing = self._channel.describe(segments, release)
        return asyncio.run_coroutine_threadsafe(describing, self._loop).result()

    def price(
        self,
        batch: Batch,
        *,
        fallback: bool = True,
        bulk: bool = False,
        release: int | None = None,
        explain: bool = False,
    ) -> Prices:
        options = RequestOptions(fallback, release, explain)
        pricing = self._channel.price_all([batch], options, bulk=bulk)
        return asyncio.run_coroutine_threadsafe(pricing, self._loop).result()[0]
