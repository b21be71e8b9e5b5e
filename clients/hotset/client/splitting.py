"""Cuts a batch of any size into messages, keeping each segment's rows together."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hotset.client.connection import Call
from hotset.client.placement import Placement, routing_key
from hotset_core.batch import Batch, Outcome, Prices, Rows, Texts, group_rows
from hotset_core.errors import ResourceExhaustedError
from hotset_protos.limits import MAX_MESSAGE_BYTES, MAX_ROWS, SWEEP_SEGMENTS
from hotset_protos.v1 import hotset_pb2 as pb

# Larger messages are priced no faster, and hold up the server's other callers as they are copied.
_TARGET_BYTES = MAX_MESSAGE_BYTES // 4
# More than a label's framing, so that a message within its bytes is within MAX_LABELS too.
_BYTES_PER_LABEL = 16


class Split:
    """The calls that price one batch, and the putting together of their replies."""

    def __init__(self, batch: Batch, *, fallback: bool, bulk: bool) -> None:
        self.prices = Prices.blank(len(batch))
        self._batch, self._fallback = batch, fallback
        # A null segment, whose code is -1, takes the last of these.
        self._keys = [*map(routing_key, batch.segments.labels), ""]
        self._bulk = bulk or len(set(self._keys)) - 1 > SWEEP_SEGMENTS
        self.mixed = len(self._keys) > 2 or bool((batch.segments.codes < 0).any())

    def calls(self, placement: Placement) -> Iterator[tuple[Rows, Call]]:
        """Each call with the rows that it holds. Behind a proxy, no call spans two replicas."""
        keys = sorted(set(self._keys))
        rank = {key: index for index, key in enumerate(keys)}
        codes = np.array([rank[key] for key in self._keys], np.int32)[self._batch.segments.codes]
        grouped = zip(keys, group_rows(codes, len(keys)), strict=True)
        groups = {key: rows for key, rows in grouped if len(rows)}
        row_bytes = 4 + sum(4 if isinstance(c, Texts) else 8 for c in self._batch.columns.values())
        # A little is left for the labels.
        most_rows = max(min(MAX_ROWS, _TARGET_BYTES * 7 // 8 // row_bytes), 1)
        for shard, lane in placement.lanes(groups).items():
            for rows in _pack([groups[key] for key in lane], most_rows):
                yield from self._fitting(rows, shard)

    def take(self, rows: Rows, reply: pb.PredictBatchResponse) -> None:
        value, low, high = (
            np.frombuffer(b, "<f8") for b in (reply.prediction, reply.low, reply.high)
        )
        codes: NDArray[np.int32] = np.frombuffer(reply.outcome_codes, "<i4")
        outcomes = [
            Outcome(o.model, o.version, o.fallback, o.error.status or "OK", o.error.message)
            for o in reply.outcomes
        ]
        unseen = Counter({(u.feature, u.value): u.rows for u in reply.unseen})
        self.prices.fill(rows, Prices(value, low, high, codes, outcomes, unseen))

    def _fitting(self, rows: Rows, shard: int) -> Iterator[tuple[Rows, Call]]:
        request, size = self._request(self._batch[rows])
        if size <= (_TARGET_BYTES if len(rows) > 1 else MAX_MESSAGE_BYTES):
            yield rows, Call("PredictBatch", request, shard)
        elif len(rows) > 1:
            del request
            for half in np.array_split(rows, 2):
                yield from self._fitting(half, shard)
        else:
            error = f"the row has {size:,} bytes; the limit is {MAX_MESSAGE_BYTES:,}"
            self.prices.mark(rows, Outcome(status=ResourceExhaustedError.status, error=error))

    def _request(self, part: Batch) -> tuple[pb.PredictBatchRequest, int]:
        request = pb.PredictBatchRequest(no_fallback=not self._fallback, bulk=self._bulk)
        labels = _write_texts(request.segments, part.segments)
        for name, column in part.columns.items():
            if isinstance(column, Texts):
                labels += _write_texts(request.columns.add(name=name).texts, column)
            else:
                request.columns.add(name=name, numbers=column.astype("<f8", copy=False).tobytes())
        return request, request.ByteSize() + _BYTES_PER_LABEL * labels


def _pack(groups: Sequence[Rows], most_rows: int) -> Iterator[Rows]:
    """Join groups into runs of at most so many rows, cutting only a group that is larger."""
    run: list[Rows] = []
    held = 0
    for group in groups:
        for start in range(0, len(group), most_rows):
            piece = group[start : start + most_rows]
            if held + len(piece) > most_rows:
                yield np.concatenate(run)
                run, held = [], 0
            run.append(piece)
            held += len(piece)
    yield np.concatenate(run)


def _write_texts(message: pb.Texts, texts: Texts) -> int:
    message.labels.extend(texts.labels)
    message.codes = texts.codes.astype("<i4", copy=False).tobytes()
    return len(texts.labels)
