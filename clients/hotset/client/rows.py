"""Rows of Python values to messages and batches, and the results back."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from numbers import Real

import numpy as np

from hotset.client.connection import Call, typed_error
from hotset.client.placement import routing_key
from hotset.client.results import Prediction
from hotset_core.batch import Batch, Column, Prices, Texts, Value
from hotset_core.errors import (
    DeadlineExceededError,
    HotsetError,
    InvalidArgumentError,
    UnauthenticatedError,
    quoted,
)
from hotset_protos.routing import shard_of
from hotset_protos.v1 import hotset_pb2 as pb

Features = Mapping[str, object]
Row = tuple[str, Features]
Result = Prediction | HotsetError

ENDS_A_STREAM = (DeadlineExceededError, UnauthenticatedError)
"""Failures that are the whole stream's, even where its rows travel as separate calls."""


def predict_call(segment: str, features: Features, fallback: bool) -> Call:
    request = pb.PredictRequest(segment=_text(segment, "the segment"), no_fallback=not fallback)
    for name, value in _values(features).items():
        slot = request.features[name]
        if isinstance(value, str):
            slot.text = value
        elif value is not None:
            slot.number = value
    return Call("Predict", request, shard_of(routing_key(segment)))


def read_reply(reply: pb.PredictResponse) -> Prediction:
    low, high = (reply.low, reply.high) if reply.HasField("low") else (None, None)
    return Prediction(reply.prediction, low, high, reply.model, reply.version, reply.fallback)


def read_stream_reply(reply: pb.PredictResponse) -> Result:
    if reply.HasField("error"):
        return typed_error(reply.error.status, reply.error.message)
    return read_reply(reply)


class RowBatches:
    """Rows as batches, one for each set of feature names: an absent feature is not a null one."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._results: dict[int, Result] = {}
        self._shapes: dict[frozenset[str], dict[int, tuple[str, dict[str, Value]]]] = {}
        for index, (segment, features) in enumerate(rows):
            try:
                row = _text(segment, "the segment"), _values(features)
                self._shapes.setdefault(frozenset(features), {})[index] = row
            except InvalidArgumentError as error:
                self._results[index] = error

    def batches(self) -> Iterator[Batch]:
        for names, rows in self._shapes.items():
            segments, values = zip(*rows.values(), strict=True)
            columns = {name: _column([row[name] for row in values]) for name in sorted(names)}
            yield Batch(Texts.of(segments), columns)

    def results(self, priced: Iterable[Prices]) -> list[Result]:
        for rows, prices in zip(self._shapes.values(), priced, strict=True):
            self._results.update(zip(rows, _results(prices), strict=True))
        return [self._results[index] for index in range(len(self._results))]


def _results(prices: Prices) -> Iterator[Result]:
    columns = (prices.codes, prices.value, prices.low, prices.high)
    for code, value, low, high in zip(*(column.tolist() for column in columns), strict=True):
        outcome = prices.outcomes[code]
        if outcome.error:
            yield typed_error(outcome.status, outcome.error)
        else:
            if math.isnan(low):
                low = high = None
            yield Prediction(value, low, high, outcome.model, outcome.version, outcome.fallback)


def _column(values: Sequence[Value]) -> Column:
    if any(isinstance(value, str) for value in values):
        return Texts.of(value if value is None else str(value) for value in values)
    return np.array(values, np.float64)


def _values(features: Features) -> dict[str, Value]:
    return {_text(name, "a feature's name"): _value(name, item) for name, item in features.items()}


def _value(name: str, item: object) -> Value:
    if isinstance(item, str):
        return _text(item, name)
    if isinstance(item, float | int | Real | Decimal | np.bool_):
        try:
            number = float(item)
        except OverflowError:
            raise InvalidArgumentError(f"{name} is too large to be a number") from None
        return None if math.isnan(number) else number
    if item is None or type(item).__name__ in ("NAType", "NaTType"):  # pandas' nulls
        return None
    raise InvalidArgumentError(f"{name} is a {type(item).__name__}; give a number, text or None")


def _text(item: object, what: str) -> str:
    if not isinstance(item, str):
        raise InvalidArgumentError(f"{what} is {quoted(repr(item))}, which is not text")
    try:
        item.encode()
    except UnicodeEncodeError:
        raise InvalidArgumentError(f"{what} is {quoted(item)}, which is not Unicode") from None
    return item
