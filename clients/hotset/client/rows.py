"""Rows of Python values to messages and batches, and the results back."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hotset.client.connection import Call, typed_error
from hotset.client.option_fields import check_heeded, fields_for, release_of
from hotset.client.placement import routing_key
from hotset.client.results import Prediction
from hotset.client.values import Features, checked_text, feature_values
from hotset.request_options import RequestOptions
from hotset_core.batch import Batch, Column, Prices, Texts, Value
from hotset_core.errors import (
    DeadlineExceededError,
    HotsetError,
    InvalidArgumentError,
    UnauthenticatedError,
)
from hotset_protos.routing import shard_of
from hotset_protos.v1 import hotset_pb2 as pb

Row = tuple[str, Features]
Result = Prediction | HotsetError

ENDS_A_STREAM = (DeadlineExceededError, UnauthenticatedError)
"""Failures that are the whole stream's, even where its rows travel as separate calls."""

_NumberedRows = dict[int, tuple[str, dict[str, Value]]]


def predict_call(segment: str, features: Features, options: RequestOptions) -> Call:
    request = pb.PredictRequest(segment=checked_text(segment, "the segment"), **fields_for(options))
    for name, value in feature_values(features).items():
        slot = request.features[name]
        if isinstance(value, str):
            slot.text = value
        elif value is not None:
            slot.number = value
    return Call("Predict", request, shard_of(routing_key(segment)))


def read_reply(reply: pb.PredictResponse, options: RequestOptions) -> Prediction:
    low, high = (reply.low, reply.high) if reply.HasField("low") else (None, None)
    explained = reply.HasField("base")
    check_heeded(options, reply, explained=explained)
    return Prediction(
        *(reply.prediction, low, high, reply.model, reply.version, reply.fallback),
        unseen=tuple(reply.unseen),
        out_of_range=tuple(reply.out_of_range),
        missing=tuple(reply.missing),
        release=release_of(reply),
        base=reply.base if explained else None,
        contributions=_largest_first(reply.contributions.items()) if explained else {},
    )


def read_stream_reply(reply: pb.PredictResponse, options: RequestOptions) -> Result:
    if reply.HasField("error"):
        return typed_error(reply.error.status, reply.error.message)
    return read_reply(reply, options)


class RowBatches:
    """Rows as batches in which each value means what it would in a single call.

    Rows share a batch if they have the same feature names, since an absent feature is not a null
    one, and text in the same features, since a model may read "1.598" as other than 1.598.
    """

    def __init__(self, rows: Iterable[Row]) -> None:
        self._results: dict[int, Result] = {}
        by_names: dict[frozenset[str], _NumberedRows] = {}
        for index, (segment, features) in enumerate(rows):
            try:
                row = checked_text(segment, "the segment"), feature_values(features)
                by_names.setdefault(frozenset(features), {})[index] = row
            except InvalidArgumentError as error:
                self._results[index] = error
        self._groups = [part for names, rows in by_names.items() for part in _by_types(names, rows)]

    def batches(self) -> list[Batch]:
        return [_batch(rows) for rows in self._groups]

    def results(self, priced: Iterable[Prices]) -> list[Result]:
        for rows, prices in zip(self._groups, priced, strict=True):
            self._results.update(zip(rows, _results(prices), strict=True))
        return [self._results[index] for index in range(len(self._results))]


def _by_types(names: Iterable[str], rows: _NumberedRows) -> Iterable[_NumberedRows]:
    """The rows in groups, within which no feature has both numbers and text."""
    mixed = [
        name
        for name in names
        if len({isinstance(row[name], str) for _, row in rows.values() if row[name] is not None})
        > 1
    ]
    if not mixed:
        return [rows]
    groups: dict[tuple[bool, ...], _NumberedRows] = {}
    for index, row in rows.items():
        groups.setdefault(tuple(isinstance(row[1][name], str) for name in mixed), {})[index] = row
    return groups.values()


def _batch(rows: _NumberedRows) -> Batch:
    segments, values = zip(*rows.values(), strict=True)
    columns = {name: _column([row[name] for row in values]) for name in sorted(values[0])}
    return Batch(Texts.of(segments), columns)


def _column(values: Sequence[Value]) -> Column:
    if any(isinstance(value, str) for value in values):
        return Texts.of(value if isinstance(value, str) else None for value in values)
    return np.array(values, np.float64)


def _results(prices: Prices) -> Iterator[Result]:
    columns = [column.tolist() for column in (prices.codes, prices.value, prices.low, prices.high)]
    rows = zip(*columns, prices.warnings(), _explanations(prices), strict=True)
    for code, value, low, high, warnings, (base, contributions) in rows:
        outcome = prices.outcomes[code]
        if outcome.error:
            yield typed_error(outcome.status, outcome.error)
            continue
        if math.isnan(low):
            low = high = None
        yield Prediction(
            *(value, low, high, outcome.model, outcome.version, outcome.fallback),
            unseen=warnings.unseen,
            out_of_range=warnings.out_of_range,
            missing=warnings.missing,
            release=prices.release,
            base=base,
            contributions=contributions,
        )


def _explanations(prices: Prices) -> Iterator[tuple[float | None, dict[str, float]]]:
    if prices.base is None:
        return ((None, {}) for _ in range(len(prices.value)))
    table = np.column_stack([prices.base, *prices.contributions.values()]).tolist()
    return (
        (base, _largest_first(zip(prices.contributions, amounts, strict=True)))
        for base, *amounts in table
    )


def _largest_first(contributions: Iterable[tuple[str, float]]) -> dict[str, float]:
    return dict(sorted(contributions, key=lambda item: (-abs(item[1]), item[0])))
