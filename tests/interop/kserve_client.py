"""Drives a server with KServe's SDK. Its arguments are the gRPC address and the HTTP URL."""

import asyncio
import sys

import grpc
import numpy as np
from kserve import InferenceGRPCClient, InferenceRESTClient, InferInput, InferRequest, RESTConfig
from kserve.protocol.grpc import grpc_predict_v2_pb2 as pb
from kserve.protocol.grpc.grpc_predict_v2_pb2_grpc import GRPCInferenceServiceStub

ADDRESS, URL = sys.argv[1:]
COLUMNS = {
    "year": ("INT64", np.array([2017, 2019])),
    "mileage": ("FP32", np.array([1000.1, 0], np.float32)),
    "fuel": ("BYTES", np.array(["Diesel", "steam"], object)),
}


def request(binary, **options):
    inputs = [InferInput(name, [2], datatype) for name, (datatype, _) in COLUMNS.items()]
    for tensor in inputs:
        tensor.set_data_from_numpy(COLUMNS[tensor.name][1], binary_data=binary)
    return InferRequest("vw/golf", inputs, request_id="7", **options)


def check(reply):
    prices = reply.get_output_by_name("prediction").as_numpy()
    np.testing.assert_allclose(prices, [2016.4999, 2019], rtol=1e-12)
    unseen = reply.parameters["unseen"]  # Over gRPC, the SDK leaves it as a message.
    assert getattr(unseen, "string_param", unseen) == "fuel"
    assert (reply.id, reply.model_name) == ("7", "vw/golf")


async def over_grpc():
    async with InferenceGRPCClient(ADDRESS) as client:
        assert await client.is_server_live()
        assert await client.is_server_ready()
        assert await client.is_model_ready("vw/golf")
        assert not await client.is_model_ready("kia")
        for binary in (False, True):
            check(await client.infer(request(binary)))


async def over_rest():
    client = InferenceRESTClient(RESTConfig(protocol="v2"))
    assert await client.is_server_live(URL)
    assert await client.is_server_ready(URL)
    assert await client.is_model_ready(URL, "vw/golf")
    for binary in (False, True):
        sent = request(binary, parameters={"binary_data_output": binary})
        check(await client.infer(URL, sent, model_name="vw/golf"))
    await client.close()


def load_and_unload():
    with grpc.insecure_channel(ADDRESS) as channel:
        stub = GRPCInferenceServiceStub(channel)
        unloaded = stub.RepositoryModelUnload(pb.RepositoryModelUnloadRequest(model_name="vw/golf"))
        assert (unloaded.model_name, unloaded.isUnloaded) == ("vw/golf", True)
        loaded = stub.RepositoryModelLoad(pb.RepositoryModelLoadRequest(model_name="vw/golf"))
        assert (loaded.model_name, loaded.isLoaded) == ("vw/golf", True)


asyncio.run(over_grpc())
asyncio.run(over_rest())
load_and_unload()
print("ok")
