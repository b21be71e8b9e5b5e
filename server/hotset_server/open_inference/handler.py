"""Answers an inference request: tensors in, prices out."""

import asyncio
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hotset_core.batch import Batch, Texts
from hotset_core.errors import (
    InvalidArgumentError,
    NotFoundError,
    UnavailableError,
    quoted,
)
from hotset_core.keys import fold
from hotset_core.sizes import MIB
from hotset_protos.limits import MAX_FEATURES
from hotset_server.engine import Engine
from hotset_server.engine.engine import ATTEMPTS
from hotset_server.open_inference import results
from hotset_server.open_inference.results import Inference
from hotset_server.open_inference.tensors import Tensor, fault
from hotset_server.transport.call import Call
from hotset_server.transport.limits import check_limit, explanation_bytes

_EXPLAINED_CELL_BYTES = 112  # As JSON, which is the most: a float, and three copies of its digits.
_INLINE_ELEMENTS = 4096
_MAX_ORDER_BYTES = 4 * MIB


class Question(NamedTuple):
    """An inference request, decoded from gRPC or REST."""

    segment: str
    version: str
    inputs: Sequence[Tensor]
    outputs: Sequence[str] = ()
    fallback: bool = True
    release: int | None = None
    explain: bool = False


class _Order(NamedTuple):
    model: str
    version: str
    features: tuple[str, ...]
    required: tuple[str, ...]
    """Without the features that a retrain added, which older callers do not send."""


class InferenceHandler:
    """Matches a request's tensors to a model's features, and prices them."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._orders: dict[str, _Order] = {}
        self._order_bytes = 0

    async def infer(self, question: Question, call: Call) -> Inference:
        inputs = question.inputs
        if question.outputs:
            results.check_outputs(question.outputs)
        if question.explain and inputs:
            features = sum(tensor.width for tensor in inputs)
            await call.claim_more(
                explanation_bytes(inputs[0].rows, features, _EXPLAINED_CELL_BYTES)
            )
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
        order = self._orders.get(segment) or await self._learn_order(question)
        for _ in range(ATTEMPTS):
            try:
                inference = await self._price(question, _columns_of(tensor, order))
            except InvalidArgumentError:
                guess, order = order, await self._learn_order(question)
                if order == guess:
                    raise
            else:
                if (inference.model, inference.version) == (order.model, order.version):
                    return inference
                order = await self._learn_order(question)
        raise UnavailableError(f"the model of {quoted(segment)} keeps changing")

    async def _learn_order(self, question: Question) -> _Order:
        segment = question.segment
        model_version, features = await self._engine.features(segment, release=question.release)
        names = tuple([sys.intern(feature.name) for feature in features])
        required = tuple([n for n, each in zip(names, features, strict=True) if not each.optional])
        if self._order_bytes > _MAX_ORDER_BYTES:
            self._orders, self._order_bytes = {}, 0
        self._order_bytes += 384 + 8 * len(segment) + 16 * len(names)
        order = _Order(model_version.key, str(model_version.version), names, required)
        self._orders[segment] = order
        return order

    async def _price(self, question: Question, names: Sequence[str]) -> Inference:
        segment, inputs = question.segment, question.inputs
        # A version belongs to one model, so asking for one rules out the others.
        fallback = question.fallback and not question.version
        rows, release, explain = inputs[0].rows, question.release, question.explain
        if rows == 1:
            values = inputs[0].row() if len(inputs) == 1 else [tensor.row()[0] for tensor in inputs]
            features = dict(zip(names, values, strict=True))
            answer = await self._engine.predict(
                segment, features, fallback=fallback, release=release, explain=explain
            )
            return results.of_row(answer, question.outputs)
        if rows == 0:
            found, _ = await self._engine.features(segment, release=release)
            release = self._engine.source.release if release is None else release
            return results.of_no_rows(found.key, found.version, release, question.outputs)
        if rows * len(names) <= _INLINE_ELEMENTS:
            batch = _batch(segment, inputs, names)
        else:
            batch = await asyncio.to_thread(_batch, segment, inputs, names)
        prices = await self._engine.predict_batch(
            batch, fallback=fallback, release=release, explain=explain
        )
        return results.of_rows(prices, question.outputs)


def no_such_version(key: str, asked: str, current: str) -> NotFoundError:
    return NotFoundError(
        f"{quoted(key)} is at version {current}, not {quoted(asked)}; "
        "only the current version is served"
    )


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


def _columns_of(tensor: Tensor, order: _Order) -> Sequence[str]:
    if tensor.width == len(features := order.features):
        return features
    if tensor.width == 1 and (not features or fold(tensor.name) in map(fold, features)):
        return [tensor.name]  # The model will say which others it misses.
    if tensor.width == len(order.required):
        return order.required
    raise fault(
        tensor.name,
        f"has the shape [{tensor.rows}, {tensor.width}], but the model takes "
        f"[N, {len(features)}]: {', '.join(map(quoted, features))}",
    )


def _batch(segment: str, inputs: Sequence[Tensor], names: Sequence[str]) -> Batch:
    columns = [column for tensor in inputs for column in tensor.columns()]
    segments = Texts([segment], np.zeros(inputs[0].rows, np.int32))
    return Batch(segments, dict(zip(names, columns, strict=True)))
