"""The client for ordinary code."""

import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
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


class Client:
    """A connection to a Hotset server. Threads may share one.

    `timeout` is the deadline in seconds of each call, retries included; a large batch makes
    several calls. Only an unavailable or overloaded server is retried, up to `retries` times.
    `tls_ca` is a PEM file or "system"; `tls_cert` and `tls_key` are for mutual TLS.
    """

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
        self._link = Link(Connection(server, timeout, retries, token, tls_ca, tls_cert, tls_key))

    def predict(
        self,
        segment: str,
        features: Features,
        *,
        fallback: bool = True,
        timeout: float | None = None,
    ) -> Prediction:
        """Price one row. A feature that is None or NaN is a missing value."""
        call = rows.predict_call(segment, features, fallback)
        return rows.read_reply(self._link.send(call, timeout))

    def predict_batch(
        self, rows: Iterable[Row], *, fallback: bool = True, timeout: float | None = None
    ) -> list[Result]:
        """Price (segment, features) pairs, in order. A row that failed has its error instead."""
        job = RowBatches(rows)
        price = self._link.price
        return job.results(price(b, fallback=fallback, timeout=timeout) for b in job.batches())

    def predict_frame(
        self,
        frame: _Frame,
        *,
        segment: str | None = None,
        segment_column: str | None = None,
        fallback: bool = True,
    ) -> _Frame:
        """The prediction columns for a pandas or Polars frame, in its order and with its index.

        Segments come from the store's segment columns, unless one is named for all rows or a
        column of whole keys is.
        """
        from hotset.scoring.frames import predict_frame

        return predict_frame(
            self._link, frame, segment=segment, segment_column=segment_column, fallback=fallback
        )

    def predict_stream(
        self, rows: Iterable[Row], *, fallback: bool = True, timeout: float | None = None
    ) -> Iterator[Result]:
        """Price pairs as they come. A stream is never retried, and has no deadline unless given."""
        return self._link.stream(rows, fallback, timeout)

    def stats(self) -> Report:
        return control.report(self._link.send(control.STATS))

    def list_models(self) -> list[Report]:
        """The models in the server's RAM, the most valuable first."""
        models: list[Report] = []
        while True:
            page = self._link.send(control.list_call(len(models))).models
            models += map(control.report, page)
            if len(page) < MAX_LISTED:
                return models

    def warm(self, *segments: str) -> None:
        """Load these segments' models now."""
        self._send_all(control.segment_calls("Warm", segments))

    def pin(self, *segments: str) -> None:
        """Load these segments' models, and keep them until they are unpinned."""
        self._send_all(control.segment_calls("Pin", segments))

    def unpin(self, *segments: str) -> None:
        self._send_all(control.segment_calls("Pin", segments, unpin=True))

    def evict(self, *segments: str) -> None:
        self._send_all(control.segment_calls("Evict", segments))

    def configure(
        self,
        *,
        memory_limit: str | int | None = None,
        cache_budget: str | int | None = None,
        policy: str | None = None,
    ) -> None:
        """Change the running server's settings, written as in hotset.toml."""
        self._link.send(
            control.configure_call(
                memory_limit=memory_limit, cache_budget=cache_budget, policy=policy
            )
        )

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send_all(self, calls: Iterable[Call]) -> None:
        for call in calls:
            self._link.send(call)


class Link:
    """A channel that retries calls and splits batches. It is the `Pricer` for a server."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        server, credentials = connection.server, connection.credentials
        self._channel = (
            grpc.secure_channel(server, credentials, CHANNEL_OPTIONS)
            if credentials
            else grpc.insecure_channel(server, CHANNEL_OPTIONS)
        )
        self._methods = methods_on(self._channel)
        self._sharded: bool | None = None

    def send(self, call: Call, timeout: float | None = None) -> Any:
        attempts, metadata = (
            self._connection.attempts(timeout),
            self._connection.metadata(call.shard),
        )
        while True:
            try:
                method = self._methods[call.method]
                return method(call.request, timeout=attempts.time_left, metadata=metadata)
            except grpc.RpcError as failure:
                time.sleep(attempts.pause_after(failure))

    def describe(self, segments: Sequence[str] = ()) -> Description:
        return control.description([self.send(call) for call in control.describe_calls(segments)])

    def price(
        self,
        batch: Batch,
        *,
        fallback: bool = True,
        bulk: bool = False,
        timeout: float | None = None,
    ) -> Prices:
        split = Split(batch, fallback=fallback, bulk=bulk)
        if split.mixed and self._sharded is None:
            self._sharded = self.send(control.DESCRIBE_STORE, timeout).sharded
        if not (split.mixed and self._sharded):
            for part, call in split.calls(sharded=False):
                split.take(part, self.send(call, timeout))
            return split.prices
        sent: deque[tuple[Rows, Future[Any]]] = deque()
        with ThreadPoolExecutor(SHARDS_AT_ONCE) as pool:
            for part, call in split.calls(sharded=True):
                if len(sent) == SHARDS_AT_ONCE:
                    oldest, reply = sent.popleft()
                    split.take(oldest, reply.result())
                sent.append((part, pool.submit(self.send, call, timeout)))
        for part, reply in sent:
            split.take(part, reply.result())
        return split.prices

    def stream(
        self, pairs: Iterable[Row], fallback: bool, timeout: float | None
    ) -> Iterator[Result]:
        broken: list[Exception] = []

        def requests() -> Iterator[Any]:
            # gRPC would swallow an error from the caller's iterable, and cancel the call.
            try:
                yield from (rows.predict_request(*pair, fallback) for pair in pairs)
            except Exception as error:
                broken.append(error)

        metadata = self._connection.metadata()
        replies = self._methods["PredictStream"](requests(), timeout=timeout, metadata=metadata)
        try:
            yield from map(rows.read_stream_reply, replies)
        except grpc.RpcError as failure:
            raise self._connection.translate(failure) from None
        finally:
            replies.cancel()
        if broken:
            raise broken[0]

    def close(self) -> None:
        self._channel.close()
