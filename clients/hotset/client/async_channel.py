"""The asyncio client's channel, which mirrors `Channel`."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable, Sequence
from contextlib import aclosing
from typing import Any

import grpc

from hotset.client import plans, rows
from hotset.client.connection import CHANNEL_OPTIONS, Call, Connection, Reply, time_left
from hotset.client.missing_values import MissingValueLog
from hotset.client.placement import Placement
from hotset.client.plans import Plan, T
from hotset.client.results import Prediction
from hotset.client.rows import ENDS_A_STREAM, Result, Row
from hotset.client.stubs import CALLS_AT_ONCE, methods_on
from hotset.request_options import RequestOptions
from hotset_core.batch import Batch, Prices
from hotset_core.errors import HotsetError, UnavailableError
from hotset_core.schema import Description


class AsyncChannel:
    """Retries calls and splits batches, on an event loop."""

    def __init__(self, connection: Connection, log: MissingValueLog) -> None:
        self._connection, self._log = connection, log
        self._channel: grpc.aio.Channel | None = None
        self._methods: dict[str, Any] = {}
        self._placement = Placement()

    async def send(self, call: Call, timeout: float | None = None) -> Any:
        message, _ = await self._retrying(call, timeout)
        return message

    async def follow(self, plan: Plan[T], timeout: float | None = None) -> T:
        try:
            calls = next(plan)
            while True:
                try:
                    replies = await self._exchange_all(calls, timeout)
                except HotsetError as error:
                    calls = plan.throw(error)
                else:
                    calls = plan.send(replies)
        except StopIteration as end:
            outcome: T = end.value
            return outcome

    async def predict(
        self, call: Call, options: RequestOptions, timeout: float | None
    ) -> Prediction:
        reply = await self.send(call, timeout)
        self._log.check_row(call.request, reply)
        return rows.read_reply(reply, options)

    async def describe(self, segments: Sequence[str], release: int | None) -> Description:
        return await self.follow(plans.describe(self._placement, segments, release))

    async def price_all(
        self,
        batches: Sequence[Batch],
        options: RequestOptions,
        *,
        bulk: bool = False,
        timeout: float | None = None,
    ) -> list[Prices]:
        plan = plans.price(self._placement, batches, options, bulk=bulk)
        priced = await self.follow(plan, timeout)
        self._log.check_batches(batches, priced)
        return priced

    async def stream(
        self,
        pairs: Iterable[Row] | AsyncIterable[Row],
        options: RequestOptions,
        timeout: float | None,
    ) -> AsyncIterator[Result]:
        deadline = None if timeout is None else time.monotonic() + timeout
        sharded = await self.follow(plans.find_proxy(self._placement), timeout)
        broken: list[Exception] = []

        async def calls() -> AsyncIterator[Call]:
            # Another task reads this, so an error from the caller's iterable is kept for later.
            try:
                if isinstance(pairs, AsyncIterable):
                    async for pair in pairs:
                        yield rows.predict_call(*pair, options)
                else:
                    for pair in pairs:
                        yield rows.predict_call(*pair, options)
            except Exception as error:
                broken.append(error)

        send = self._scatter if sharded else self._stream
        async with aclosing(send(calls(), options, deadline)) as results:
            async for result in results:
                yield result
        if broken:
            raise broken[0]

    async def close(self) -> None:
        if self._channel is not None:
            await self._channel.close()

    async def _retrying(self, call: Call, timeout: float | None) -> tuple[Any, Any]:
        attempts = self._connection.attempts(timeout)
        method, metadata = self._method(call.method), self._connection.metadata(call.shard)
        while True:
            try:
                sent = method(call.request, timeout=attempts.begin(), metadata=metadata)
                return await sent, sent
            except grpc.RpcError as failure:
                await asyncio.sleep(attempts.pause_after(failure))

    async def _exchange(self, call: Call, timeout: float | None) -> Reply:
        message, done = await self._retrying(call, timeout)
        reply = Reply.read(message, await done.initial_metadata())
        self._placement.note(call.shard, reply.replica)
        return reply

    async def _exchange_all(self, calls: Iterable[Call], timeout: float | None) -> list[Reply]:
        if not self._placement.sharded:
            return [await self._exchange(call, timeout) for call in calls]
        replies: dict[int, Reply] = {}
        waiting = enumerate(calls)

        async def work() -> None:
            for index, call in waiting:
                replies[index] = await self._exchange(call, timeout)

        workers = [asyncio.create_task(work()) for _ in range(CALLS_AT_ONCE)]
        try:
            await asyncio.gather(*workers)
        finally:
            for worker in workers:
                worker.cancel()
        return [replies[index] for index in range(len(replies))]

    async def _stream(
        self, calls: AsyncIterator[Call], options: RequestOptions, deadline: float | None
    ) -> AsyncGenerator[Result, None]:
        unanswered: deque[Any] = deque()

        async def requests() -> AsyncIterator[Any]:
            async for call in calls:
                unanswered.append(call.request)
                yield call.request

        replies = self._method("PredictStream")(
            requests(),
            timeout=time_left(deadline),
            metadata=self._connection.metadata(),
        )
        try:
            async for reply in replies:
                self._log.check_row(unanswered.popleft(), reply)
                yield rows.read_stream_reply(reply, options)
        except grpc.RpcError as failure:
            raise self._connection.translate(failure) from None
        finally:
            replies.cancel()

    async def _scatter(
        self, calls: AsyncIterator[Call], options: RequestOptions, deadline: float | None
    ) -> AsyncGenerator[Result, None]:
        sent: asyncio.Queue[asyncio.Task[Result] | None] = asyncio.Queue()
        room = asyncio.Semaphore(CALLS_AT_ONCE)

        async def feed() -> None:
            async for call in calls:
                await room.acquire()
                sent.put_nowait(asyncio.create_task(self._price_row(call, options, deadline)))
            sent.put_nowait(None)

        feeder = asyncio.create_task(feed())
        try:
            while row := await asyncio.wait_for(sent.get(), time_left(deadline)):
                yield await row
                room.release()
        except TimeoutError:
            raise self._connection.too_late() from None
        finally:
            unread = [feeder, *filter(None, (sent.get_nowait() for _ in range(sent.qsize())))]
            for task in unread:
                task.cancel()
            await asyncio.gather(*unread, return_exceptions=True)

    async def _price_row(
        self, call: Call, options: RequestOptions, deadline: float | None
    ) -> Result:
        try:
            return await self.predict(call, options, time_left(deadline))
        except ENDS_A_STREAM:
            raise
        except HotsetError as error:
            if isinstance(error, UnavailableError):
                # Only the row fails if its store is out of reach; this raises if the cluster is.
                await self.send(plans.DESCRIBE_STORE, time_left(deadline))
            return error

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
