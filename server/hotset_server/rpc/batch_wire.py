"""Batches from the wire and their prices back to it, with no Python work per row."""

import numpy as np

from hotset_core.batch import Batch, Column, Floats, Outcome, Prices, Texts
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_protos.limits import MAX_FEATURES, MAX_LABELS, MAX_ROWS
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_server.transport.limits import check_limit

_MAX_UNSEEN = 1000
_LONGEST_UNSEEN = 200


def decode(request: pb.PredictBatchRequest) -> Batch:
    check_limit(len(request.columns), MAX_FEATURES, "columns")
    labels = len(request.segments.labels) + sum(len(c.texts.labels) for c in request.columns)
    check_limit(labels, MAX_LABELS, "labels")
    rows = len(request.segments.codes) // 4
    check_limit(rows, MAX_ROWS, "rows")
    columns: dict[str, Column] = {}
    for column in request.columns:
        what = f"column {quoted(column.name)}"
        if column.name in columns:
            raise InvalidArgumentError(f"{what} appears twice")
        if column.HasField("texts"):
            columns[column.name] = _texts(column.texts, rows, what)
        else:
            columns[column.name] = np.frombuffer(_sized(column.numbers, rows, 8, what), "<f8")
    return Batch(_texts(request.segments, rows, "segments"), columns)


def encode(prices: Prices) -> pb.PredictBatchResponse:
    distinct: dict[Outcome, int] = {}
    codes = [distinct.setdefault(outcome, len(distinct)) for outcome in prices.outcomes]
    response = pb.PredictBatchResponse(
        prediction=_raw(prices.value),
        low=_raw(prices.low),
        high=_raw(prices.high),
        outcome_codes=np.array(codes, "<i4")[prices.codes].tobytes(),
        release=prices.release,
    )
    for outcome in distinct:
        if outcome.error:
            response.outcomes.add(error=pb.Error(status=outcome.status, message=outcome.error))
        else:
            response.outcomes.add(
                model=outcome.model, version=outcome.version, fallback=outcome.fallback
            )
    for (feature, value), rows in prices.unseen.most_common(_MAX_UNSEEN):
        response.unseen.add(feature=feature, value=value[:_LONGEST_UNSEEN], rows=rows)
    for (kind, feature), flagged in prices.flags.items():
        bits = np.packbits(flagged, bitorder="little").tobytes()
        response.flags.add(kind=kind, feature=feature, rows=bits)
    if prices.base is not None:
        response.base = _raw(prices.base)
        for feature, amounts in prices.contributions.items():
            response.contributions.add(name=feature, numbers=_raw(amounts))
    return response


def _raw(numbers: Floats) -> bytes:
    return numbers.astype("<f8", copy=False).tobytes()


def _texts(texts: pb.Texts, rows: int, what: str) -> Texts:
    codes = np.frombuffer(_sized(texts.codes, rows, 4, what), "<i4")
    if rows and not (codes.min() >= -1 and codes.max() < len(texts.labels)):
        raise InvalidArgumentError(f"{what} has a code outside its {len(texts.labels)} labels")
    return Texts(list(texts.labels), codes)


def _sized(data: bytes, rows: int, width: int, what: str) -> bytes:
    if len(data) != rows * width:
        raise InvalidArgumentError(
            f"{what} has {len(data):,} bytes, but {rows:,} rows of {width} make {rows * width:,}"
        )
    return data
