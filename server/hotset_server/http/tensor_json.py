"""REST inference requests and replies: JSON, and the binary tensor data that may follow it."""

import math
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.sizes import MIB
from hotset_server.http import documents
from hotset_server.http.documents import expect, member
from hotset_server.http.exchange import Exchange, Response
from hotset_server.open_inference.elements import as_float, as_text
from hotset_server.open_inference.handler import Question
from hotset_server.open_inference.results import Inference
from hotset_server.open_inference.tensors import (
    TEXT,
    Tensor,
    fault,
    raw_contents,
    tensor,
    unpacked_bytes,
)
from hotset_server.transport.messages import Body

_JSON_LENGTH = "Inference-Header-Content-Length"
_REPLY_BYTES_PER_ROW = 256
_FEW_ELEMENTS = 16
_MAX_REPLY_BYTES = 12 * MIB


class Request(NamedTuple):
    """A decoded REST inference request, and the form in which it wants its reply."""

    question: Question
    id: str
    binary: dict[str, bool]
    """Whether each output that was asked for is wanted as binary data."""
    binary_by_default: bool


async def read(exchange: Exchange) -> Request:
    json_length = _json_length(exchange)
    body = await exchange.body(lambda body: _cost(body, json_length))
    head, tail = _split(body, json_length)
    document = documents.read_object(head)
    inputs = []
    for sent in _objects(document, "inputs"):
        size, content_type = -1, ""
        if options := member(sent, "parameters", dict, {}):
            size = member(options, "binary_data_size", int, -1)
            content_type = member(options, "content_type", str, "")
        if size < 0:
            inputs.append(_tensor(sent, content_type, None))
        else:
            inputs.append(_tensor(sent, content_type, tail[:size]))
            tail = tail[size:]
    if tail:
        raise InvalidArgumentError(f"{len(tail):,} bytes of binary data belong to no input")

    request_id = member(document, "id", str, "")
    if "parameters" not in document and "outputs" not in document:
        return Request(Question(exchange.segment, exchange.version, inputs), request_id, {}, False)
    parameters = member(document, "parameters", dict, {})
    by_default = member(parameters, "binary_data_output", bool, False)
    outputs = _objects(document, "outputs")
    names = [member(output, "name", str) for output in outputs]
    binary = {
        name: member(member(output, "parameters", dict, {}), "binary_data", bool, by_default)
        for name, output in zip(names, outputs, strict=True)
    }
    question = Question(
        exchange.segment,
        exchange.version,
        inputs,
        names,
        member(parameters, "fallback", bool, True),
        documents.release(parameters),
        member(parameters, "explain", bool, False),
    )
    return Request(question, request_id, binary, by_default)


def reply(request: Request, inference: Inference) -> Response:
    outputs, raws = [], []
    for name, datatype, values in inference.outputs:
        output: dict[str, object] = {"name": name, "datatype": datatype, "shape": [len(values)]}
        if request.binary.get(name, request.binary_by_default):
            raws.append(raw_contents(datatype, values))
            output["parameters"] = {"binary_data_size": len(raws[-1])}
        else:
            output["data"] = values if datatype == TEXT else _listed(values)
        outputs.append(output)
    document = {
        "model_name": inference.model,
        "model_version": inference.version,
        "id": request.id,
        "parameters": inference.parameters,
        "outputs": outputs,
    }
    if not raws:
        return documents.reply(document)
    head = documents.write(document)
    return Response(
        b"".join([head, *raws]), "application/octet-stream", 200, {_JSON_LENGTH: str(len(head))}
    )


def _json_length(exchange: Exchange) -> int | None:
    if (text := exchange.headers.get(b"inference-header-content-length")) is None:
        return None
    if not (text.isdigit() and len(text) < 20):
        sent = quoted(text.decode("latin-1"))
        raise InvalidArgumentError(f"{_JSON_LENGTH} is {sent}, not a count of bytes")
    return int(text)


def _split(body: Body, json_length: int | None) -> tuple[Body, memoryview]:
    if json_length is None:
        return body, memoryview(b"")
    if json_length > len(body):
        raise InvalidArgumentError(f"{_JSON_LENGTH} is more than the body's {len(body):,} bytes")
    return body[:json_length], memoryview(body)[json_length:]


def _cost(body: Body, json_length: int | None) -> int:
    head, tail = _split(body, json_length)
    cost = documents.reading_cost(head)
    rows = head.count(b",") + len(tail)
    if tail and cost > MIB:
        cost += unpacked_bytes(TEXT, [len(tail)], tail)  # Too much to peek at.
    elif len(tail) > _REPLY_BYTES_PER_ROW:
        rest, declared_rows = tail, 0
        for sent in _objects(documents.read_object(head), "inputs"):
            datatype, shape = _outline(sent)
            size = max(member(member(sent, "parameters", dict, {}), "binary_data_size", int, 0), 0)
            cost += unpacked_bytes(datatype, shape, rest[:size])
            rest, declared_rows = rest[size:], max([declared_rows, *shape[:1]])
        rows = min(rows, declared_rows)
    return cost + len(tail) + min(rows * _REPLY_BYTES_PER_ROW, _MAX_REPLY_BYTES)


def _objects(document: dict[str, Any], name: str) -> list[dict[str, Any]]:
    return [expect(item, dict, f'each of "{name}"') for item in member(document, name, list, [])]


def _outline(sent: dict[str, Any]) -> tuple[str, list[int]]:
    shape = [expect(size, int, "each dimension") for size in member(sent, "shape", list)]
    return member(sent, "datatype", str), shape


def _tensor(sent: dict[str, Any], content_type: str, raw: memoryview | None) -> Tensor:
    name, (datatype, shape) = member(sent, "name", str), _outline(sent)
    if raw is not None:
        return tensor(name, datatype, shape, raw, content_type)
    if (data := sent.get("data")) is None:
        raise fault(name, 'has no "data"')
    elements = data if isinstance(data, list) else [data]
    if (kinds := set(map(type, elements))) == {list}:
        elements = _flat(name, elements, shape)
        kinds = set(map(type, elements))
    if kinds == {float} and datatype != TEXT:
        return tensor(name, datatype, shape, elements, content_type)
    if kinds & {list, dict}:
        raise fault(name, "holds an array or an object where an element belongs")
    if datatype == TEXT:
        texts = elements if kinds == {str} else [*map(as_text, elements)]
        return tensor(name, datatype, shape, texts, content_type)
    if str in kinds:
        text = next(element for element in elements if isinstance(element, str))
        raise fault(name, f"holds the text {quoted(text)}; send text as BYTES")
    return tensor(name, datatype, shape, _floats(elements), content_type)


def _flat(name: str, data: list[Any], shape: list[int]) -> list[Any]:
    """Data may be nested as its shape is."""
    if set(map(len, data)) != {math.prod(shape[1:2])}:
        raise fault(name, f"has rows that do not fit its shape {shape[:3]}")
    return list(chain.from_iterable(data))


def _floats(numbers: list[float | None]) -> Any:
    with suppress(OverflowError):
        if len(numbers) > _FEW_ELEMENTS:
            return np.array(numbers, np.float64)  # Null becomes NaN.
    return [math.nan if number is None else as_float(number) for number in numbers]


def _listed(values: Any) -> list[Any]:
    numbers = values.tolist() if isinstance(values, np.ndarray) else list(values)
    return numbers if math.isfinite(sum(numbers)) else [*map(documents.finite, numbers)]
