"""The blocking client's channel."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from queue import Empty, SimpleQueue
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


class Channel:
    """A channel that retries calls and splits batches. It is the `Pricer` for a server."""

    def __init__(self, connection: Connection, log: MissingValueLog | None = None) -> None:
        self._connection, self._log = connection, log
        server, credentials = connection.server, connection.credentials
        self._channel = (
            grpc.secure_channel(server, credentials, CHANNEL_OPTIONS)
            if credentials
            else grpc.insecure_channel(server, CHANNEL_OPTIONS)
        )
        self._methods = methods_on(self._channel)
        self._placement = Placement()
        # Its threads start only when they are needed, which is only behind a proxy.
        self._senders = ThreadPoolExecutor(4 * CALLS_AT_ONCE, "hotset-call")

    def send(self, call: Call, timeout: float | None = None) -> Any:
        return self._retrying(self._methods[call.method], call, timeout)

    def follow(self, plan: Plan[T], timeout: float | None = None) -> T:
        try:
            calls = next(plan)
            while True:
                try:
                    replies = self._exchange_all(calls, timeout)
                except HotsetError as error:
                    calls = plan.throw(error)
                else:
                    calls = plan.send(replies)
        except StopIteration as end:
            outcome: T = end.value
            return outcome

    def predict(self, call: Call, options: RequestOptions, timeout: float | None) -> Prediction:
        reply = self.send(call, timeout)
        self._check_row(call.request, reply)
        return rows.read_reply(reply, options)

    def describe(self, segments: Sequence[str] = (), *, release: int | None = None) -> Description:
        return self.follow(plans.describe(self._placement, segments, release))

    def price(
        self,
        batch: Batch,
        *,
        fallback: bool = True,
        bulk: bool = False,
        release: int | None = None,
        explain: bool = False,
    ) -> Prices:
        return self.price_all([batch], RequestOptions(fallback, release, explain), bulk=bulk)[0]

    def price_all(
        self,
        batches: Sequence[Batch],
        options: RequestOptions,
        *,
        bulk: bool = False,
        timeout: float | None = None,
    ) -> list[Prices]:
        priced = self.follow(plans.price(self._placement, batches, options, bulk=bulk), timeout)
        if self._log:
            self._log.check_batches(batches, priced)
        return priced

    def stream(
        self, pairs: Iterable[Row], options: RequestOptions, timeout: float | None
    ) -> Iterator[Result]:
        deadline = None if timeout is None else time.monotonic() + timeout
        sharded = self.follow(plans.find_proxy(self._placement), timeout)
        broken: list[Exception] = []

        def calls() -> Iterator[Call]:
            # Another thread reads this, so an error from the caller's iterable is kept for later.
            try:
                yield from (rows.predict_call(*pair, options) for pair in pairs)
            except Exception as error:
                broken.append(error)

        yield from (self._scatter if sharded else self._stream)(calls(), options, deadline)
        if broken:
            raise broken[0]

    def close(self) -> None:
        self._senders.shutdown(wait=False, cancel_futures=True)
        self._channel.close()

    def _check_row(self, request: Any, reply: Any) -> None:
        if self._log:
            self._log.check_row(request, reply)

    def _retrying(self, method: Any, call: Call, timeout: float | None) -> Any:
        attempts = self._connection.attempts(timeout)
        metadata = self._connection.metadata(call.shard)
        while True:
            try:
                return method(call.request, timeout=attempts.begin(), metadata=metadata)
            except grpc.RpcError as failure:
                time.sleep(attempts.pause_after(failure))

    def _exchange(self, call: Call, timeout: float | None) -> Reply:
        message, done = self._retrying(self._methods[call.method].with_call, call, timeout)
        reply = Reply.read(message, done.initial_metadata())
        self._placement.note(call.shard, reply.replica)
        return reply

    def _exchange_all(self, calls: Iterable[Call], timeout: float | None) -> list[Reply]:
        if not self._placement.sharded:
            return [self._exchange(call, timeout) for call in calls]
        replies: list[Reply] = []
        sent: deque[Future[Reply]] = deque()
        for call in calls:
            if len(sent) == CALLS_AT_ONCE:
                replies.append(sent.popleft().result())
            sent.append(self._senders.submit(self._exchange, call, timeout))
        return replies + [reply.result() for reply in sent]

    def _stream(
        self, calls: Iterator[Call], options: RequestOptions, deadline: float | None
    ) -> Iterator[Result]:
        unanswered: deque[Any] = deque()

        def requests() -> Iterator[Any]:
            for call in calls:
                unanswered.append(call.request)
                yield call.request

        replies = self._methods["PredictStream"](
            requests(),
            timeout=time_left(deadline),
            metadata=self._connection.metadata(),
        )
        try:
            for reply in replies:
                self._check_row(unanswered.popleft(), reply)
                yield rows.read_stream_reply(reply, options)
        except grpc.RpcError as failure:
            raise self._connection.translate(failure) from None
        finally:
            replies.cancel()

    def _scatter(
        self, calls: Iterator[Call], options: RequestOptions, deadline: float | None
    ) -> Iterator[Result]:
        """A proxy routes whole calls, so each row is one. Its answer never waits for later rows."""
        sent: SimpleQueue[Future[Result] | None] = SimpleQueue()
        room, abandoned = threading.Semaphore(CALLS_AT_ONCE), threading.Event()

        def feed() -> None:
            try:
                for call in calls:
                    room.acquire()
                    if abandoned.is_set():
                        return
                    sent.put(self._senders.submit(self._price_row, call, options, deadline))
            except RuntimeError:
                sent.put(closed := Future[Result]())
                closed.set_exception(UnavailableError("the client was closed during the stream"))
            finally:
                sent.put(None)

        threading.Thread(target=feed, name="hotset-stream", daemon=True).start()
        try:
            while (row := sent.get(timeout=time_left(deadline))) is not None:
                yield row.result()
                room.release()
        except Empty:
            raise self._connection.too_late() from None
        finally:
            abandoned.set()
            room.release()

    def _price_row(self, call: Call, options: RequestOptions, deadline: float | None) -> Result:
        try:
            return self.predict(call, options, time_left(deadline))
        except ENDS_A_STREAM:
            raise
        except HotsetError as error:
            if isinstance(error, UnavailableError):
                # Only the row fails if its store is out of reach; this raises if the cluster is.
                self.send(plans.DESCRIBE_STORE, time_left(deadline))
            return error
