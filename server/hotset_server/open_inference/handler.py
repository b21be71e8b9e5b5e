"""Answers an inference request: tensors in, prices out."""

import asyncio
import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hotset_core.batch import Batch, Floats, Prices, Texts
from hotset_core.errors import (
    InvalidArgumentError,
    NotFoundError,
    UnavailableError,
    error_for,
    quoted,
)
from hotset_core.keys import fold
from hotset_core.sizes import MIB
from hotset_protos.limits import MAX_FEATURES
from hotset_server.engine import Engine
from hotset_server.engine.batches import ATTEMPTS
from hotset_server.open_inference.tensors import Tensor, fault
from hotset_server.transport.limits import check_limit

OUTPUTS = ("prediction", "prediction_low", "prediction_high")

# "predict" is what MLServer's and KServe's own runtimes call it, and what their clients ask for.
_PLACES = {name: place for place, name in enumerate(OUTPUTS)} | {"predict": 0}
_INLINE_ELEMENTS = 4096
_MAX_ORDER_BYTES = 4 * MIB

Numbers = Sequence[float] | Floats


class Question(NamedTuple):
    """An inference request, decoded from gRPC or REST."""

    segment: str
    version: str
    inputs: Sequence[Tensor]
    outputs: Sequence[str]
    fallback: bool


class Inference(NamedTuple):
    """The result of an inference request, before it is encoded."""

    model: str
    version: str
    fallback: bool
    unseen: Sequence[str]
    """The features that held a category which the model never saw."""
    results: tuple[Numbers, Numbers, Numbers]

    def outputs(self, asked: Sequence[str]) -> list[tuple[str, Numbers]]:
        """Those asked for, in that order; or else all that the model has."""
        if asked:
            return [(name, self.results[_PLACES[name]]) for name in asked]
        value, low, high = self.results
        if len(low) and math.isnan(low[0]):
            return [(OUTPUTS[0], value)]
        return [(OUTPUTS[0], value), (OUTPUTS[1], low), (OUTPUTS[2], high)]

    @property
    def parameters(self) -> dict[str, bool | str]:
        parameters: dict[str, bool | str] = {}
        if self.fallback:
            parameters["fallback"] = True
        if self.unseen:
            parameters["unseen"] = ",".join(self.unseen)
        return parameters


class _Order(NamedTuple):
    model: str
    version: str
    features: tuple[str, ...]


class InferenceHandler:
    """Matches a request's tensors to a model's features, and prices them."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._orders: dict[str, _Order] = {}
        self._order_bytes = 0

    async def infer(self, question: Question) -> Inference:
        """The protocol has no error for one row, so the first bad row fails the request."""
        inputs = question.inputs
        if question.outputs:
            _check_outputs(question.outputs)
        if len(inputs) == 1:
            inference = await self._infer_in_order(question)
        else:
            inference = await self._price(question, _names(inputs))
        if question.version and question.version != inference.version:
            raise no_such_version(inference.model, question.version, inference.version)
        return inference

    async def _infer_in_order(self, question: Question) -> Inference:
        """A lone tensor takes its columns' names from the model.

        Orders are remembered, so that a miss costs one trip to the store. One is only a guess,
        which stands if the version that it came from turns out to be the one that answers.
        """
        segment, (tensor,) = question.segment, question.inputs
        order = self._orders.get(segment) or await self._learn_order(segment)
        for _ in range(ATTEMPTS):
            try:
                inference = await self._price(question, _columns_of(tensor, order.features))
            except InvalidArgumentError:
                guess, order = order, await self._learn_order(segment)
                if order == guess:
                    raise
            else:
                if (inference.model, inference.version) == (order.model, order.version):
                    return inference
                order = await self._learn_order(segment)
        raise UnavailableError(f"the model of {quoted(segment)} keeps changing")

    async def _learn_order(self, segment: str) -> _Order:
        model_version, features = await self._engine.features(segment)
        names = tuple([sys.intern(feature.name) for feature in features])
        if self._order_bytes > _MAX_ORDER_BYTES:
            self._orders, self._order_bytes = {}, 0
        self._order_bytes += 320 + 8 * (len(segment) + len(names))
        self._orders[segment] = _Order(model_version.key, str(model_version.version), names)
        return self._orders[segment]

    async def _price(self, question: Question, names: Sequence[str]) -> Inference:
        segment, inputs = question.segment, question.inputs
        # A version belongs to one model, so asking for one rules out the others.
        fallback = question.fallback and not question.version
        rows = inputs[0].rows
        if rows == 1:
            values = [value for tensor in inputs for value in tensor.row()]
            features = dict(zip(names, values, strict=True))
            answer = await self._engine.predict(segment, features, fallback=fallback)
            results = (answer.value,), (answer.low,), (answer.high,)
            model_version = answer.model_version
            return Inference(
                model_version.key,
                str(model_version.version),
                answer.fallback,
                answer.unseen,
                results,
            )
        if rows == 0:
            model_version, _ = await self._engine.features(segment)
            return Inference(model_version.key, str(model_version.version), False, (), ((), (), ()))
        if rows * len(names) <= _INLINE_ELEMENTS:
            batch = _batch(segment, inputs, names)
        else:
            batch = await asyncio.to_thread(_batch, segment, inputs, names)
        return _inference(await self._engine.predict_batch(batch, fallback=fallback))


def no_such_version(key: str, asked: str, current: str) -> NotFoundError:
    return NotFoundError(
        f"{quoted(key)} is at version {current}, not {quoted(asked)}; "
        "only the current version is served"
    )


def _check_outputs(asked: Sequence[str]) -> None:
    for name in asked:
        if name not in _PLACES:
            known = ", ".join(OUTPUTS)
            raise InvalidArgumentError(f"there is no output {quoted(name)}; there are {known}")
    if len(set(asked)) < len(asked):
        raise InvalidArgumentError("an output is asked for twice")


def _names(inputs: Sequence[Tensor]) -> list[str]:
    """The features of a request that has an input for each."""
    if not inputs:
        raise InvalidArgumentError("the request has no inputs")
    check_limit(len(inputs), MAX_FEATURES, "inputs")
    first, names = inputs[0], {}
    for tensor in inputs:
        if tensor.width != 1:
            raise fault(tensor.name, "has several columns, so it must be the only input")
        if tensor.rows != first.rows:
            other = f"{quoted(first.name)} has {first.rows:,}"
            raise fault(tensor.name, f"has {tensor.rows:,} rows, but {other}")
        if tensor.name in names:
            raise fault(tensor.name, "appears twice")
        names[tensor.name] = tensor
    return list(names)


def _columns_of(tensor: Tensor, features: Sequence[str]) -> Sequence[str]:
    if tensor.width == len(features):
        return features
    if tensor.width == 1 and (not features or fold(tensor.name) in map(fold, features)):
        return [tensor.name]  # The model will say which others it misses.
    raise fault(
        tensor.name,
        f"has the shape [{tensor.rows}, {tensor.width}], but the model takes "
        f"[N, {len(features)}]: {', '.join(map(quoted, features))}",
    )


def _batch(segment: str, inputs: Sequence[Tensor], names: Sequence[str]) -> Batch:
    columns = [column for tensor in inputs for column in tensor.columns()]
    segments = Texts([segment], np.zeros(inputs[0].rows, np.int32))
    return Batch(segments, dict(zip(names, columns, strict=True)))


def _inference(prices: Prices) -> Inference:
    failed = np.array([bool(outcome.error) for outcome in prices.outcomes])[prices.codes]
    row = int(failed.argmax())
    outcome = prices.outcomes[prices.codes[row]]
    if outcome.error:
        where = "" if failed.all() else f"row {row}: "
        raise error_for(outcome.status, where + outcome.error)
    unseen = list(dict.fromkeys(feature for feature, _ in prices.unseen))
    results = prices.value, prices.low, prices.high
    return Inference(outcome.model, str(outcome.version), outcome.fallback, unseen, results)
