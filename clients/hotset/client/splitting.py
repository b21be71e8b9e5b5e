"""Cuts a batch of any size into messages, keeping each segment's rows together."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hotset.client.connection import Call
from hotset.client.option_fields import fields_for, release_of
from hotset.client.placement import Placement, routing_key
from hotset.request_options import RequestOptions
from hotset_core.batch import WARNING_KINDS, Batch, Outcome, Prices, Rows, Texts, group_rows
from hotset_core.errors import ResourceExhaustedError
from hotset_protos.limits import MAX_MESSAGE_BYTES, MAX_ROWS, SWEEP_SEGMENTS
from hotset_protos.v1 import hotset_pb2 as pb

# Larger messages are priced no faster, and hold up the server's other callers as they are copied.
_TARGET_BYTES = MAX_MESSAGE_BYTES // 4
# More than a label's framing, so that a message within its bytes is within MAX_LABELS too.
_BYTES_PER_LABEL = 16
# An explanation takes far longer than a price, and each message has a deadline.
_MAX_EXPLAINED_ROWS = 2048


class Part(NamedTuple):
    """The rows of a batch that travel in one message."""

    split: "BatchSplit"
    rows: Rows
    shard: int


class BatchSplit:
    """The calls that price one batch, and the putting together of their replies."""

    def __init__(self, batch: Batch, *, bulk: bool) -> None:
        self.prices = Prices.blank(len(batch))
        self._batch = batch
        # A null segment, whose code is -1, takes the last of these.
        self._keys = [*map(routing_key, batch.segments.labels), ""]
        self._bulk = bulk or len(set(self._keys)) - 1 > SWEEP_SEGMENTS
        self.mixed = len(self._keys) > 2 or bool((batch.segments.codes < 0).any())

    def calls(self, placement: Placement, options: RequestOptions) -> Iterator[tuple[Part, Call]]:
        """Each call with the rows that it holds. Behind a proxy, no call spans two replicas."""
        keys = sorted(set(self._keys))
        rank = {key: index for index, key in enumerate(keys)}
        codes = np.array([rank[key] for key in self._keys], np.int32)[self._batch.segments.codes]
        grouped = zip(keys, group_rows(codes, len(keys)), strict=True)
        groups = {key: rows for key, rows in grouped if len(rows)}
        row_bytes = 4 + sum(4 if isinstance(c, Texts) else 8 for c in self._batch.columns.values())
        # A little is left for the labels.
        max_rows = max(min(MAX_ROWS, _TARGET_BYTES * 7 // 8 // row_bytes), 1)
        if options.explain:
            max_rows = min(max_rows, _MAX_EXPLAINED_ROWS)
        for shard, together in placement.group(groups).items():
            for rows in _pack([groups[key] for key in together], max_rows):
                yield from self._fitting(Part(self, rows, shard), options)

    def call_for(self, part: Part, options: RequestOptions) -> Call:
        return Call("PredictBatch", self._request(part.rows, options)[0], part.shard)

    def take(self, rows: Rows, reply: pb.PredictBatchResponse) -> None:
        self.prices.fill(rows, _read_prices(reply))

    def _fitting(self, part: Part, options: RequestOptions) -> Iterator[tuple[Part, Call]]:
        rows = part.rows
        request, size = self._request(rows, options)
        if size <= (_TARGET_BYTES if len(rows) > 1 else MAX_MESSAGE_BYTES):
            yield part, Call("PredictBatch", request, part.shard)
        elif len(rows) > 1:
            del request
            for half in np.array_split(rows, 2):
                yield from self._fitting(part._replace(rows=half), options)
        else:
            error = f"the row has {size:,} bytes; the limit is {MAX_MESSAGE_BYTES:,}"
            self.prices.mark(rows, Outcome(status=ResourceExhaustedError.status, error=error))

    def _request(self, rows: Rows, options: RequestOptions) -> tuple[pb.PredictBatchRequest, int]:
        batch = self._batch[rows]
        request = pb.PredictBatchRequest(bulk=self._bulk, **fields_for(options))
        labels = _write_texts(request.segments, batch.segments)
        for name, column in batch.columns.items():
            if isinstance(column, Texts):
                labels += _write_texts(request.columns.add(name=name).texts, column)
            else:
                request.columns.add(name=name, numbers=column.astype("<f8", copy=False).tobytes())
        return request, request.ByteSize() + _BYTES_PER_LABEL * labels


def _read_prices(reply: pb.PredictBatchResponse) -> Prices:
    value, low, high = (np.frombuffer(b, "<f8") for b in (reply.prediction, reply.low, reply.high))
    prices = Prices(value, low, high, np.frombuffer(reply.outcome_codes, "<i4"))
    prices.release = release_of(reply)
    prices.outcomes = [
        Outcome(o.model, o.version, o.fallback, o.error.status or "OK", o.error.message)
        for o in reply.outcomes
    ]
    prices.unseen = Counter({(u.feature, u.value): u.rows for u in reply.unseen})
    for flag in reply.flags:
        if flag.kind in WARNING_KINDS:  # A newer server may have more.
            bits = np.unpackbits(np.frombuffer(flag.rows, np.uint8), None, len(value), "little")
            prices.flags[flag.kind, flag.feature] = bits.view(np.bool_)
    if reply.base:
        prices.base = np.frombuffer(reply.base, "<f8")
        prices.contributions = {
            c.name: np.frombuffer(c.numbers, "<f8") for c in reply.contributions
        }
    return prices


def _pack(groups: Sequence[Rows], max_rows: int) -> Iterator[Rows]:
    """Join groups into runs of at most so many rows, cutting only a group that is larger."""
    run: list[Rows] = []
    held = 0
    for group in groups:
        for start in range(0, len(group), max_rows):
            piece = group[start : start + max_rows]
            if held + len(piece) > max_rows:
                yield np.concatenate(run)
                run, held = [], 0
            run.append(piece)
            held += len(piece)
    yield np.concatenate(run)


def _write_texts(message: pb.Texts, texts: Texts) -> int:
    message.labels.extend(texts.labels)
    message.codes = texts.codes.astype("<i4", copy=False).tobytes()
    return len(texts.labels)
