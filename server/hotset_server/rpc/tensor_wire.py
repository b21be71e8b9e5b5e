"""`ModelInfer` requests from the wire, and their results back to it."""

from collections.abc import Mapping
from typing import Any

from hotset_core.errors import InvalidArgumentError
from hotset_protos.inference import inference_pb2 as pb
from hotset_protos.limits import MAX_FEATURES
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
from hotset_server.rpc.decoding import fields, varint
from hotset_server.transport.limits import check_limit, check_release
from hotset_server.transport.messages import Body

_Input = pb.ModelInferRequest.InferInputTensor

_CONTENTS = {
    "BOOL": "bool_contents",
    "BYTES": "bytes_contents",
    "FP32": "fp32_contents",
    "FP64": "fp64_contents",
    "INT64": "int64_contents",
    "UINT64": "uint64_contents",
    **dict.fromkeys(("INT8", "INT16", "INT32"), "int_contents"),
    **dict.fromkeys(("UINT8", "UINT16", "UINT32"), "uint_contents"),
}
_FLOAT_WIDTHS = {"FP32": 4, "FP64": 8}
_FEW_ELEMENTS = 64


def decode(request: pb.ModelInferRequest) -> Question:
    check_limit(len(request.inputs), MAX_FEATURES, "inputs")
    # Protobuf slices its containers much faster than it iterates over them.
    inputs, raws = request.inputs[:], request.raw_input_contents[: MAX_FEATURES + 1]
    if not raws:
        tensors = [_typed(sent) for sent in inputs]
    elif len(raws) == len(inputs):
        tensors = [_raw(sent, raw) for sent, raw in zip(inputs, raws, strict=True)]
    else:
        raise InvalidArgumentError(
            f"the request has {len(inputs):,} inputs, but {len(raws):,} raw contents"
        )
    outputs = [output.name for output in request.outputs] if request.outputs else ()
    options = _options(request.parameters) if request.parameters else (True, None, False)
    return Question(request.model_name, request.model_version, tensors, outputs, *options)


def encode(inference: Inference, request_id: str, *, raw: bool) -> pb.ModelInferResponse:
    response = pb.ModelInferResponse(
        model_name=inference.model, model_version=inference.version, id=request_id
    )
    values: Any
    for name, datatype, values in inference.outputs:
        output = response.outputs.add(name=name, datatype=datatype)
        output.shape.append(len(values))
        if raw:
            response.raw_output_contents.append(raw_contents(datatype, values))
        elif datatype == TEXT:
            output.contents.bytes_contents.extend(map(str.encode, values))
        elif len(values) == 1:
            output.contents.fp64_contents.append(values[0])
        else:
            output.contents.fp64_contents.extend(values)
    for name, value in inference.parameters.items():
        if isinstance(value, bool):
            response.parameters[name].bool_param = value
        elif isinstance(value, int):
            response.parameters[name].int64_param = value
        else:
            response.parameters[name].string_param = value
    return response


def _raw(sent: _Input, raw: bytes) -> Tensor:
    if sent.HasField("contents") and sent.contents.ListFields():
        raise fault(sent.name, "has both typed and raw contents")
    return tensor(sent.name, sent.datatype, sent.shape[:3], raw, _content_type(sent))


def _typed(sent: _Input) -> Tensor:
    datatype, contents = sent.datatype, sent.contents
    if datatype == "FP16":
        raise fault(sent.name, "is FP16, which can only be sent as raw contents")
    data: Any = getattr(contents, _CONTENTS[datatype]) if datatype in _CONTENTS else ()
    if len(data) <= _FEW_ELEMENTS:
        data = data[:]
    elif datatype in _FLOAT_WIDTHS and len(contents.ListFields()) == 1:
        # Floats are serialised as their raw bytes, which spares an object for each.
        contents.DiscardUnknownFields()
        data = memoryview(contents.SerializeToString())[-len(data) * _FLOAT_WIDTHS[datatype] :]
    content_type = _content_type(sent) if datatype == TEXT else ""
    return tensor(sent.name, datatype, sent.shape[:3], data, content_type)


def _content_type(sent: _Input) -> str:
    parameters = sent.parameters
    return parameters["content_type"].string_param if "content_type" in parameters else ""


def _options(parameters: Mapping[str, pb.InferParameter]) -> tuple[bool, int | None, bool]:
    """`fallback`, `release` and `explain`."""

    def switch(name: str, default: bool) -> bool:
        if name not in parameters:
            return default
        if not parameters[name].HasField("bool_param"):
            raise InvalidArgumentError(f'the parameter "{name}" must be true or false')
        return parameters[name].bool_param

    release = None
    if "release" in parameters:
        sent = parameters["release"]
        whole = sent.HasField("int64_param") or sent.HasField("uint64_param")
        release = check_release((sent.int64_param or sent.uint64_param) if whole else -1)
    return switch("fallback", True), release, switch("explain", False)


def columns_cost(message: Body) -> int:
    """The memory for the columns that a large request's tensors become."""
    request, total = pb.ModelInferRequest, 0
    inputs: list[memoryview] = []
    raws: list[memoryview] = []
    for number, content in fields(memoryview(message)):
        if number in (request.INPUTS_FIELD_NUMBER, request.RAW_INPUT_CONTENTS_FIELD_NUMBER):
            found = inputs if number == request.INPUTS_FIELD_NUMBER else raws
            found.append(content)
            check_limit(len(found), MAX_FEATURES, "or more inputs")
    for place, sent in enumerate(inputs):
        members = dict(fields(sent))
        datatype = str(members.get(_Input.DATATYPE_FIELD_NUMBER, b""), "utf-8", "replace")
        contents = raws[place] if place < len(raws) else sent
        shape = members.get(_Input.SHAPE_FIELD_NUMBER)
        total += unpacked_bytes(datatype, _shape(shape) if shape else [len(contents)], contents)
    return total


def _shape(packed: memoryview) -> list[int]:
    rows, at = varint(packed, 0)
    return [rows] if at == len(packed) else [rows, varint(packed, at)[0]]
