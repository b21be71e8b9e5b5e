"""The client for asyncio."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator, Sequence
from typing import Any, Self, TypeVar

import grpc

from hotset.client import control, rows
from hotset.client.connection import CHANNEL_OPTIONS, Call, Connection, File
from hotset.client.control import Report
from hotset.client.results import Prediction
from hotset.client.rows import Features, Result, Row, RowBatches
from hotset.client.splitting import Split
from hotset.client.stubs import SHARDS_AT_ONCE, methods_on
from hotset_protos.limits import MAX_LISTED
from hotset_store.columns import Batch, Prices, Rows
from hotset_store.schema import Description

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
        self._link = _Link(Connection(server, timeout, retries, token, tls_ca, tls_cert, tls_key))

    async def predict(
        self,
        segment: str,
        features: Features,
        *,
        fallback: bool = True,
        timeout: float | None = None,
    ) -> Prediction:
        call = rows.predict_call(segment, features, fallback)
        return rows.read_reply(await self._link.send(call, timeout))

    async def predict_batch(
        self, rows: Iterable[Row], *, fallback: bool = True, timeout: float | None = None
    ) -> list[Result]:
        job = RowBatches(rows)
        price = self._link.price
        return job.results([await price(b, fallback, False, timeout) for b in job.batches()])

    async def predict_frame(
        self,
        frame: _Frame,
        *,
        segment: str | None = None,
        segment_column: str | None = None,
        fallback: bool = True,
    ) -> _Frame:
        pricer = _ThreadPricer(self._link, asyncio.get_running_loop())

        def predict() -> _Frame:
            from hotset.scoring.frames import predict_frame

            return predict_frame(
                pricer, frame, segment=segment, segment_column=segment_column, fallback=fallback
            )

        return await asyncio.to_thread(predict)

    def predict_stream(
        self,
        rows: Iterable[Row] | AsyncIterable[Row],
        *,
        fallback: bool = True,
        timeout: float | None = None,
    ) -> AsyncIterator[Result]:
        return self._link.stream(rows, fallback, timeout)

    async def stats(self) -> Report:
        return control.report(await self._link.send(control.STATS))

    async def list_models(self) -> list[Report]:
        models: list[Report] = []
        while True:
            page = (await self._link.send(control.list_call(len(models)))).models
            models += map(control.report, page)
            if len(page) < MAX_LISTED:
                return models

    async def warm(self, *segments: str) -> None:
        await self._send_all(control.segment_calls("Warm", segments))

    async def pin(self, *segments: str) -> None:
        await self._send_all(control.segment_calls("Pin", segments))

    async def unpin(self, *segments: str) -> None:
        await self._send_all(control.segment_calls("Pin", segments, unpin=True))

    async def evict(self, *segments: str) -> None:
        await self._send_all(control.segment_calls("Evict", segments))

    async def configure(
        self,
        *,
        memory_limit: str | int | None = None,
        cache_budget: str | int | None = None,
        policy: str | None = None,
    ) -> None:
        await self._link.send(
            control.configure_call(
                memory_limit=memory_limit, cache_budget=cache_budget, policy=policy
            )
        )

    async def close(self) -> None:
        await self._link.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _send_all(self, calls: Iterable[Call]) -> None:
        for call in calls:
            await self._link.send(call)


class _Link:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._channel: grpc.aio.Channel | None = None
        self._methods: dict[str, Any] = {}
        self._sharded: bool | None = None

    async def send(self, call: Call, timeout: float | None = None) -> Any:
        attempts, metadata = (
            self._connection.attempts(timeout),
            self._connection.metadata(call.shard),
        )
        while True:
            try:
                method = self._method(call.method)
                return await method(call.request, timeout=attempts.time_left, metadata=metadata)
            except grpc.RpcError as failure:
                await asyncio.sleep(attempts.pause_after(failure))

    async def describe(self, segments: Sequence[str]) -> Description:
        calls = control.describe_calls(segments)
        return control.description([await self.send(call) for call in calls])

    async def price(
        self, batch: Batch, fallback: bool, bulk: bool, timeout: float | None
    ) -> Prices:
        split = Split(batch, fallback=fallback, bulk=bulk)
        if split.mixed and self._sharded is None:
            self._sharded = (await self.send(control.DESCRIBE_STORE, timeout)).sharded
        sharded = bool(split.mixed and self._sharded)

        async def work(calls: Iterator[tuple[Rows, Call]]) -> None:
            for part, call in calls:
                split.take(part, await self.send(call, timeout))

        calls = split.calls(sharded=sharded)
        tasks = [asyncio.create_task(work(calls)) for _ in range(SHARDS_AT_ONCE if sharded else 1)]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
        return split.prices

    async def stream(
        self, pairs: Iterable[Row] | AsyncIterable[Row], fallback: bool, timeout: float | None
    ) -> AsyncIterator[Result]:
        broken: list[Exception] = []

        async def requests() -> AsyncIterator[Any]:
            try:
                if isinstance(pairs, AsyncIterable):
                    async for pair in pairs:
                        yield rows.predict_request(*pair, fallback)
                else:
                    for pair in pairs:
                        yield rows.predict_request(*pair, fallback)
            except Exception as error:
                broken.append(error)

        metadata = self._connection.metadata()
        replies = self._method("PredictStream")(requests(), timeout=timeout, metadata=metadata)
        try:
            async for reply in replies:
                yield rows.read_stream_reply(reply)
        except grpc.RpcError as failure:
            raise self._connection.translate(failure) from None
        finally:
            replies.cancel()
        if broken:
            raise broken[0]

    async def close(self) -> None:
        if self._channel is not None:
            await self._channel.close()

    def _method(self, name: str) -> Any:
        # A channel belongs to the loop that it is made on, which may not have been running yet.
        if self._channel is None:
            server, credentials = self._connection.server, self._connection.credentials
            self._channel = (
                grpc.aio.secure_channel(server, credentials, CHANNEL_OPTIONS)
                if credentials
                else grpc.aio.insecure_channel(server, CHANNEL_OPTIONS)
            )
            self._methods = methods_on(self._channel)
        return self._methods[name]


class _ThreadPricer:
    """Lets blocking code on a worker thread make its calls on the event loop."""

    def __init__(self, link: _Link, loop: asyncio.AbstractEventLoop) -> None:
        self._link, self._loop = link, loop

    def describe(self, segments: Sequence[str] = ()) -> Description:
        return asyncio.run_coroutine_threadsafe(self._link.describe(segments), self._loop).result()

    def price(self, batch: Batch, *, fallback: bool = True, bulk: bool = False) -> Prices:
        pricing = self._link.price(batch, fallback, bulk, None)
        return asyncio.run_coroutine_threadsafe(pricing, self._loop).result()
