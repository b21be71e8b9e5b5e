"""The real Triton clients, over gRPC and over HTTP with and without binary tensors."""

import subprocess
import sys

import numpy as np
import pytest
import tritonclient.grpc
import tritonclient.http
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from hotset_store.versioned import open_store
from tests.models import model
from tests.web import car_model

NUMERIC = "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64"


class Triton:
    def __init__(self, server, way):
        self.way = way
        self.api = tritonclient.grpc if way == "grpc" else tritonclient.http
        self.client = self.api.InferenceServerClient(
            server.address if way == "grpc" else server.http
        )
        self.as_json = {"as_json": True} if way == "grpc" else {}

    def infer(self, segment, tensors, outputs=(), **options):
        binary = {"binary_data": False} if self.way == "json" else {}
        inputs = []
        for name, values in tensors.items():
            array = np.asarray(values)
            array = array.astype(object) if array.dtype.kind == "U" else array
            inputs.append(self.api.InferInput(name, array.shape, np_to_triton_dtype(array.dtype)))
            inputs[-1].set_data_from_numpy(array, **binary)
        wanted = [self.api.InferRequestedOutput(name, **binary) for name in outputs]
        return self.client.infer(segment, inputs, outputs=wanted or None, **options)

    def prices(self, *args, **options):
        return self.infer(*args, **options).as_numpy("prediction").tolist()

    def refusal(self, *args, **options):
        with pytest.raises(InferenceServerException) as raised:
            self.infer(*args, **options)
        return raised.value.message()

    def states(self):
        index = self.client.get_model_repository_index(**self.as_json)
        return {m["name"]: m["state"] for m in (index["models"] if self.as_json else index)}


@pytest.fixture(params=["grpc", "binary", "json"])
def triton(request, server):
    triton = Triton(server, request.param)
    yield triton
    triton.client.close()


def test_health_and_metadata(triton):
    client = triton.client
    assert client.is_server_live()
    assert client.is_server_ready()
    assert client.is_model_ready("VW/Golf")
    assert client.is_model_ready("vw/golf", "1")
    assert client.is_model_ready("vw/polo")
    assert not client.is_model_ready("vw/golf", "2")
    assert not client.is_model_ready("audi")
    assert "model_repository" in client.get_server_metadata(**triton.as_json)["extensions"]
    about = client.get_model_metadata("cars", "1", **triton.as_json)
    inputs = [(tensor["name"], tensor["datatype"]) for tensor in about["inputs"]]
    assert inputs == [("year", "FP64"), ("mileage", "FP64"), ("fuel", "BYTES")]
    assert (about["versions"], about["outputs"][0]["name"]) == (["1"], "prediction")


@pytest.mark.parametrize("rows", [0, 1, 2, 3000])
def test_one_tensor_is_read_in_the_models_order(triton, rows):
    table = np.random.default_rng(0).normal(size=(rows, 3))
    assert triton.prices("sum", {"input-0": table}) == pytest.approx(table @ [1, 2, 3])


@pytest.mark.parametrize("rows", [1, 2])
def test_every_numeric_datatype(triton, rows):
    for dtype in NUMERIC.split():
        table = np.array([[1, 0, -100 if dtype.startswith("int") else 100]] * rows).astype(dtype)
        assert triton.prices("sum", {"t": table}) == list(table.astype(float) @ [1, 2, 3]), dtype


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("rows", [1, 3])
def test_named_inputs_in_any_order(triton, shape, rows):
    columns = {
        "fuel": ["Diesel", "", "petrol"],
        "colour": ["grün", "red", "red"],
        "mileage": np.array([1000, 2000, np.nan], np.float32),
        "year": [2017, 2018, 2019],
    }
    tensors = {name: np.reshape(values[:rows], shape) for name, values in columns.items()}
    assert triton.prices("cars", tensors) == [2016.5, 2016.25, 2019][:rows]


@pytest.mark.parametrize("rows", [1, 2])
def test_one_tensor_of_text_holds_mixed_features(triton, rows):
    table = [["2017", "1000", "diesel"], ["2018", "", "petrol"]][:rows]
    assert triton.prices("cars", {"input-0": table}) == [2016.5, 2018][:rows]


def test_outputs_are_all_that_the_model_has_or_those_asked_for(triton):
    def names(result):
        return [output["name"] for output in result.get_response(**triton.as_json)["outputs"]]

    result = triton.infer("vw/golf", {"x": [1.0, 2.0]}, request_id="r-1")
    assert names(result) == ["prediction", "prediction_low", "prediction_high"]
    assert result.as_numpy("prediction_high").tolist() == [102, 103]
    assert result.get_response(**triton.as_json)["id"] == "r-1"
    assert names(triton.infer("sum", {"t": [[1.0, 2, 3]]})) == ["prediction"]
    result = triton.infer("vw/golf", {"x": [1.0]}, ["prediction_low", "predict"])
    assert names(result) == ["prediction_low", "predict"]
    assert result.as_numpy("predict").tolist() == [101]
    assert 'no output "price"' in triton.refusal("vw/golf", {"x": [1.0]}, ["price"])


@pytest.mark.parametrize("x", [[1.0], [1.0, 1.0]])
def test_a_fallback_is_named_and_can_be_forbidden(triton, x):
    response = triton.infer("vw/polo", {"x": x}).get_response(**triton.as_json)
    assert (response["model_name"], set(response["parameters"])) == ("vw", {"fallback", "release"})
    assert "fallback is off" in triton.refusal("vw/polo", {"x": x}, parameters={"fallback": False})
    assert "fallback is off" in triton.refusal("vw/polo", {"x": x}, model_version="1")


def test_refusals_name_the_cause(triton):
    assert 'no model for segment "audi"' in triton.refusal("audi", {"x": [1.0]})
    assert "at version 1" in triton.refusal("vw", {"x": [1.0]}, model_version="9")
    assert '[N, 3]: "f0", "f1", "f2"' in triton.refusal("sum", {"t": [[1.0, 2.0]]})
    assert '"mileage" and "fuel" are missing' in triton.refusal("cars", {"year": [2017]})
    assert "3 dimensions" in triton.refusal("sum", {"t": np.zeros((1, 1, 3))})
    assert 'has 2 rows, but "year" has 1' in triton.refusal("cars", {"year": [1], "fuel": [1, 2]})
    assert "must be the only input" in triton.refusal("cars", {"year": [1], "rest": [[1, 2]]})
    bad_row = triton.refusal("vw", {"x": ["1", "2", "lots"]})
    assert bad_row == 'row 2: feature "x" is "lots", which is not a number'
    assert "limit is 65,536" in triton.refusal("vw", {"x": np.zeros(65_537, np.int8)})


def test_the_largest_batch(triton):
    x = np.arange(65_536)
    assert triton.prices("vw", {"x": x}) == (x + 50).tolist()


def test_load_and_unload_move_a_model_in_and_out_of_memory(triton, store):
    key = f"new/{triton.way}"
    assert not triton.client.is_model_ready(key)
    open_store(store).publish(key, model(1))
    assert triton.states()[key] == "UNAVAILABLE"
    triton.client.load_model(key)
    assert triton.states()[key] == "READY"
    open_store(store).publish(key, model(2))
    triton.client.load_model(key)
    assert triton.prices(key, {"x": [0.0]}, model_version="2") == [2]
    triton.client.unload_model(key)
    assert triton.states()[key] == "UNAVAILABLE"
    assert triton.prices(key, {"x": [0.0]}) == [2]
    for change in (triton.client.load_model, triton.client.unload_model):
        with pytest.raises(InferenceServerException, match="no model"):
            change("vw/polo")
    with pytest.raises(InferenceServerException, match="no configuration or files"):
        triton.client.load_model(key, config="{}", files={"file:1/model.pkl": b"pickle"})


def test_a_new_version_brings_its_own_order(triton, store):
    key = f"reordered/{triton.way}"
    row = {"year": "2017", "mileage": "1000", "fuel": "diesel"}
    for order in (("year", "mileage", "fuel"), ("fuel", "mileage", "year")):
        open_store(store).publish(key, car_model(order))
        triton.client.load_model(key)
        assert triton.prices(key, {"t": [[row[name] for name in order]]}) == [2016.5]
    # These two orders are both valid for the same numbers, so only the version tells them apart.
    for order, price in ((("year", "mileage", "fuel"), 998), (("mileage", "year", "fuel"), 1999)):
        open_store(store).publish(key, car_model(order))
        triton.client.load_model(key)
        assert triton.prices(key, {"t": [["1000", "2000", "petrol"]]}) == [price]


@pytest.mark.parametrize("algorithm", ["gzip", "deflate"])
def test_compressed_requests(triton, algorithm):
    option = "compression_algorithm" if triton.way == "grpc" else "request_compression_algorithm"
    x = np.arange(20_000.0)
    assert triton.prices("vw", {"x": x}, **{option: algorithm}) == (x + 50).tolist()


@pytest.mark.parametrize("step", [1, -1])
def test_our_messages_and_tritons_import_in_either_order(step):
    modules = ["tritonclient.grpc.service_pb2", "hotset_protos.inference.inference_pb2"][::step]
    first, second = (f"{module}.ModelInferRequest" for module in modules)
    code = f"import {', '.join(modules)}; "
    code += f"print({second}.FromString({first}(id='ours').SerializeToString()).id)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "ours\n"
