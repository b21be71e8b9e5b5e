"""Drives a server with MLServer's codecs. Its arguments are the gRPC address and the HTTP URL."""

import sys
from urllib.request import urlopen

import grpc
import numpy as np
import pandas as pd
from mlserver.codecs import Base64Codec, NumpyCodec, NumpyRequestCodec, PandasCodec, StringCodec
from mlserver.grpc.converters import ModelInferRequestConverter, ModelInferResponseConverter
from mlserver.grpc.dataplane_pb2_grpc import GRPCInferenceServiceStub
from mlserver.types import InferenceRequest, InferenceResponse, RequestOutput

ADDRESS, URL = sys.argv[1:]
NUMBERS = pd.DataFrame({"year": [2017, 2019], "mileage": [1000.0, 0.0]})


def over_rest(model, request):
    body = request.model_dump_json().encode()
    with urlopen(f"{URL}/v2/models/{model}/infer", body, timeout=60) as reply:
        return InferenceResponse.model_validate_json(reply.read())


def over_grpc(model, request, raw=False):
    with grpc.insecure_channel(ADDRESS) as channel:
        sent = ModelInferRequestConverter.from_types(request, model, use_raw=raw)
        reply = GRPCInferenceServiceStub(channel).ModelInfer(sent, timeout=60)
    return ModelInferResponseConverter.to_types(reply)


def over_raw_grpc(model, request):
    return over_grpc(model, request, raw=True)


def cases(use_bytes):
    """A name, a model, a request and the prices that it must get."""

    def with_fuel(codec, fuels):
        numbers = [NumpyCodec.encode_input(name, NUMBERS[name].to_numpy()) for name in NUMBERS]
        return InferenceRequest(inputs=[*numbers, codec.encode_input("fuel", fuels, use_bytes)])

    def frame(fuels):
        # The codec does not know pandas 3's own type for text.
        ads = NUMBERS.assign(fuel=pd.Series(fuels, dtype=object))
        return PandasCodec.encode_request(ads, use_bytes)

    mixed = frame(["Diesel", 500])
    assert mixed.inputs[2].parameters.content_type == "pd_json"
    matrix = NumpyRequestCodec.encode_request(np.array([[1.5], [2]], np.float32))
    yield "pd", "vw/golf", frame(["Diesel", "petrol"]), [2016.5, 2019]
    yield "pd_json", "vw/golf", mixed, [2016.5, 2019]
    yield "str", "vw/golf", with_fuel(StringCodec, ["petrol", "diesel"]), [2016, 2019.5]
    yield "base64", "vw/golf", with_fuel(Base64Codec, [b"petrol", b"diesel"]), [2016, 2019.5]
    yield "np", "vw", matrix, [1001.5, 1002]


for send in (over_rest, over_grpc, over_raw_grpc):
    for name, model, request, expected in cases(use_bytes=send is not over_rest):
        prices = PandasCodec.decode_response(send(model, request))["prediction"].tolist()
        assert prices == expected, (send.__name__, name, prices)

    # What a caller of MLServer's scikit-learn runtime writes.
    request = NumpyRequestCodec.encode_request(np.array([[5.0]]))
    request.outputs = [RequestOutput(name="predict")]
    assert NumpyRequestCodec.decode_response(send("vw", request)).tolist() == [1005]
print("ok")
