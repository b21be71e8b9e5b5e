"""What tritonclient's own methods never send: typed contents, as MLServer's do, and faults."""

import struct

import grpc
import numpy as np
import pytest
from grpc_reflection.v1alpha import reflection_pb2
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from tritonclient.grpc import service_pb2 as triton
from tritonclient.grpc.service_pb2_grpc import GRPCInferenceServiceStub

from hotset_protos.inference import inference_pb2 as ours
from tests.web import status_of


@pytest.fixture
def channel(server):
    with grpc.insecure_channel(server.address) as channel:
        yield channel


@pytest.fixture
def infer(channel):
    def call(segment, *inputs, **fields):
        request = triton.ModelInferRequest(model_name=segment, inputs=inputs, **fields)
        return GRPCInferenceServiceStub(channel).ModelInfer(request)

    return call


def tensor(name, datatype, shape, **contents):
    return {"name": name, "datatype": datatype, "shape": shape, "contents": contents}


def test_every_field_has_the_number_and_type_that_triton_gives_it():
    def fields(message):
        own = {
            (field.full_name, field.number, field.type, field.is_repeated)
            for field in message.fields
        }
        return own.union(*map(fields, message.nested_types))

    for name, message in ours.DESCRIPTOR.message_types_by_name.items():
        if not name.endswith(("LoadResponse", "UnloadResponse")):  # These have KServe's.
            assert fields(message) == fields(triton.DESCRIPTOR.message_types_by_name[name])


@pytest.mark.parametrize("method", ["Load", "Unload"])
def test_kserve_names_its_model_in_the_first_field(channel, server, method):
    call = channel.unary_unary(f"/inference.GRPCInferenceService/RepositoryModel{method}")
    assert call(b"\x0a\x03sum") == b"\x0a\x03sum\x10\x01"
    residents = [model["segment"] for model in server.client.list_models()]
    assert ("sum" in residents) == (method == "Load")


@pytest.mark.parametrize("rows", [1, 2, 5000])
@pytest.mark.parametrize(
    ("datatype", "field"),
    [
        ("BOOL", "bool_contents"),
        ("INT16", "int_contents"),
        ("INT64", "int64_contents"),
        ("UINT8", "uint_contents"),
        ("UINT64", "uint64_contents"),
        ("FP32", "fp32_contents"),
        ("FP64", "fp64_contents"),
    ],
)
def test_typed_contents_get_typed_results(infer, datatype, field, rows):
    table = np.random.default_rng(0).integers(2 if datatype == "BOOL" else 200, size=(rows, 3))
    response = infer("sum", tensor("t", datatype, [rows, 3], **{field: table.ravel().tolist()}))
    assert list(response.outputs[0].contents.fp64_contents) == (table @ [1, 2, 3]).tolist()
    assert (response.outputs[0].shape, response.raw_output_contents) == ([rows], [])


@pytest.mark.parametrize("rows", [1, 2])
def test_a_data_frame_as_mlserver_encodes_it(infer, rows):
    fuel = tensor("fuel", "BYTES", [rows, 1], bytes_contents=[b"steam", b"diesel"][:rows])
    response = infer(
        "cars",
        tensor("year", "INT64", [rows, 1], int64_contents=[2017, 2018][:rows]),
        tensor("mileage", "FP64", [rows, 1], fp64_contents=[1000, np.nan][:rows]),
        fuel | {"parameters": {"content_type": {"string_param": "str"}}},
        parameters={"content_type": {"string_param": "pd"}},
    )
    assert list(response.outputs[0].contents.fp64_contents) == [2016, 2018.5][:rows]
    assert response.parameters["unseen"].string_param == "fuel"


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize(
    ("content_type", "fuels", "wrong"),
    [("pd_json", [b'"diesel"', b"null"], b"[1]"), ("base64", [b"ZGllc2Vs", b""], b"die sel")],
)
def test_mlservers_content_types_are_decoded(infer, server, content_type, fuels, wrong, rows):
    def price(fuels):
        fuel = tensor("fuel", "BYTES", [rows, 1], bytes_contents=fuels)
        fuel["parameters"] = {"content_type": {"string_param": content_type}}
        return infer("cars", fuel, *(tensor(*n.values(), fp64_contents=zeros) for n in numbers))

    zeros, expected = [0] * rows, [0.5, 0.25][:rows]
    numbers = [{"name": n, "datatype": "FP64", "shape": [rows]} for n in ("year", "mileage")]
    assert price(fuels[:rows]).outputs[0].contents.fp64_contents == expected
    assert f"not one value in {content_type}" in status_of(price, [wrong] * rows)[1]

    fuel = {"name": "fuel", "datatype": "BYTES", "shape": [rows, 1]}
    fuel |= {
        "data": [f.decode() for f in fuels[:rows]],
        "parameters": {"content_type": content_type},
    }
    body = {"inputs": [fuel, *(number | {"data": zeros} for number in numbers)]}
    assert server.call("POST /v2/models/cars/infer", body).json["outputs"][0]["data"] == expected


def test_raw_is_answered_with_raw(infer):
    raw = b"\x01\0\0\0" + b"1" + b"\x03\0\0\0" + b"2.5"
    response = infer("vw", tensor("x", "BYTES", [2]), raw_input_contents=[raw])
    assert response.raw_output_contents[0] == struct.pack("<2d", 51, 52.5)
    assert not response.outputs[0].HasField("contents")


@pytest.mark.parametrize(
    ("inputs", "raws", "message"),
    [
        ([], [], "no inputs"),
        ([tensor("x", "FP64", [2], fp64_contents=[1])], [], "1 elements, but FP64 [2] takes 2"),
        ([tensor("x", "FP64", [1], fp32_contents=[1])], [], "0 elements"),
        ([tensor("x", "FP64", [1])], [b"1234"], "4 bytes, but FP64 [1] takes 8"),
        ([tensor("x", "FP32", [1])], [b"1234", b"1234"], "1 inputs, but 2 raw"),
        ([tensor("x", "FP32", [1], fp32_contents=[1])], [b"1234"], "both typed and raw"),
        ([tensor("x", "FP16", [1])], [], "only be sent as raw"),
        ([tensor("x", "BF16", [1])], [b"12"], 'datatype "BF16"'),
        ([tensor("x", "FP32", [-1, -1])], [b"1234"], "impossible shape"),
        ([tensor("x", "FP32", [])], [b"1234"], "0 dimensions"),
        ([tensor("x", "BYTES", [1])], [b"\x09\0\0\0short"], "4-byte length"),
        ([tensor("x", "BYTES", [2])], [b"\x01\0\0\0" + b"1"], "4-byte length"),
        ([tensor("x", "BYTES", [1])], [b"\x01\0\0\0" + b"1 and more"], "4-byte length"),
        ([tensor("x", "BYTES", [1], bytes_contents=[b"\xff"])], [], "not UTF-8"),
        ([tensor("x", "INT8", [1])] * 2, [b"1", b"2"], "appears twice"),
    ],
)
def test_malformed_tensors(infer, inputs, raws, message):
    status, details = status_of(infer, "vw", *inputs, raw_input_contents=raws)
    assert status == "INVALID_ARGUMENT"
    assert message in details


@pytest.mark.parametrize("size", [10, 100_000])
def test_bytes_that_are_no_request(channel, size):
    call = channel.unary_unary("/inference.GRPCInferenceService/ModelInfer")
    assert status_of(call, b"\xff" * size)[0] == "INVALID_ARGUMENT"


def test_reflection_describes_every_service_under_its_true_name(channel):
    database = ProtoReflectionDescriptorDatabase(channel)
    assert sorted(database.get_services()) == [
        "grpc.health.v1.Health",
        "grpc.reflection.v1alpha.ServerReflection",
        "hotset.v1.Admin",
        "hotset.v1.Prediction",
        "inference.GRPCInferenceService",
    ]
    file = database.FindFileContainingSymbol("inference.GRPCInferenceService")
    assert "ModelInfer" in [method.name for method in file.service[0].method]
    newer = channel.stream_stream("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo")
    listing = reflection_pb2.ServerReflectionRequest(list_services="").SerializeToString()
    assert b"hotset.v1.Prediction" in b"".join(newer(iter([listing])))
