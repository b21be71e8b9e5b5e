"""The client for ordinary code."""

from collections.abc import Iterable, Iterator
from typing import Literal, Self, TypeVar

from hotset.client import control, rows
from hotset.client.channel import Channel
from hotset.client.connection import Connection, File
from hotset.client.control import Report
from hotset.client.missing_values import MissingValueLog
from hotset.client.results import Prediction
from hotset.client.rows import Result, Row, RowBatches
from hotset.client.values import Features
from hotset.request_options import RequestOptions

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
        connection = Connection(server, timeout, retries, token, tls_ca, tls_cert, tls_key)
        self._channel = Channel(connection, MissingValueLog())

    def predict(
        self,
        segment: str,
        features: Features,
        *,
        fallback: bool = True,
        release: int | None = None,
        explain: bool = False,
        timeout: float | None = None,
    ) -> Prediction:
        """Price one row. A feature that is None or NaN is a missing value.

        `release` names any release that the store keeps, in place of the live one. `explain`
        fills `base` and `contributions`.
        """
        options = RequestOptions(fallback, release, explain)
        return self._channel.predict(
            rows.predict_call(segment, features, options), options, timeout
        )

    def predict_batch(
        self,
        rows: Iterable[Row],
        *,
        fallback: bool = True,
        release: int | None = None,
        explain: bool = False,
        timeout: float | None = None,
    ) -> list[Result]:
        """Price (segment, features) pairs, in order and all by one release.

        A row that failed has its error instead.
        """
        job, options = RowBatches(rows), RequestOptions(fallback, release, explain)
        return job.results(self._channel.price_all(job.batches(), options, timeout=timeout))

    def predict_frame(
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
        """The prediction columns for a pandas or Polars frame, in its order and with its index.

        Segments come from the store's segment columns, unless one is named for all rows or a
        column of whole keys is. The other arguments are `hotset score`'s flags of those names.
        """
        from hotset.scoring.frames import predict_frame

        return predict_frame(
            self._channel,
            frame,
            segment=segment,
            segment_column=segment_column,
            fallback=fallback,
            release=release,
            explain=explain,
            warnings=warnings,
            unreadable=unreadable,
        )

    def predict_stream(
        self,
        rows: Iterable[Row],
        *,
        fallback: bool = True,
        release: int | None = None,
        explain: bool = False,
        timeout: float | None = None,
    ) -> Iterator[Result]:
        """Price pairs as they come. A stream is never retried, and has no deadline unless given.

        Behind a proxy each row is a call of its own, so that it reaches its segment's replica.
        Unless one is named, each row is priced by the release that is live as it arrives.
        """
        return self._channel.stream(rows, RequestOptions(fallback, release, explain), timeout)

    def stats(self) -> Report:
        """Behind a proxy, the sum over the replicas, with each one's own under "replicas"."""
        return self._channel.follow(control.stats())

    def list_models(self) -> list[Report]:
        """The models in the server's RAM, the most valuable first; or in each replica's in turn."""
        return self._channel.follow(control.list_models())

    def warm(self, *segments: str) -> None:
        """Load these segments' models now."""
        self._channel.follow(control.load("Warm", segments))

    def pin(self, *segments: str) -> None:
        """Load these segments' models, and keep them until they are unpinned."""
        self._channel.follow(control.load("Pin", segments))

    def unpin(self, *segments: str) -> None:
        self._channel.follow(control.unpin(segments))

    def evict(self, *segments: str) -> None:
        self._channel.follow(control.evict(segments))

    def configure(
        self,
        *,
        memory_limit: str | int | None = None,
        cache_budget: str | int | None = None,
        policy: str | None = None,
    ) -> None:
        """Change the running server's settings, written as in hotset.toml.

        Behind a proxy, sizes are divided evenly among the replicas.
        """
        self._channel.follow(
            control.configure(memory_limit=memory_limit, cache_budget=cache_budget, policy=policy)
        )

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
