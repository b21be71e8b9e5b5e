"""Releases, warnings and explanations say the same on every route."""

import grpc
import numpy as np
import pytest
import tritonclient.grpc as triton
from tritonclient.utils import InferenceServerException

from hotset_protos.v1 import hotset_pb2 as pb
from hotset_protos.v1.hotset_pb2_grpc import PredictionStub
from tests.frames import row
from tests.web import status_of

ODD = {"year": 2017, "mileage": None, "fuel": "steam"}
USUAL = {"year": 2018, "mileage": 1000, "fuel": "diesel"}


@pytest.fixture
def stub(server):
    with grpc.insecure_channel(server.address) as channel:
        yield PredictionStub(channel)


def table(*rows):
    return np.array([["" if v is None else str(v) for v in each.values()] for each in rows], object)


def test_one_row_over_grpc_and_json(server, stub):
    request = row("cars", **ODD)
    request.explain, request.release = True, 2
    reply = stub.Predict(request)
    body = {"segment": "cars", "features": ODD, "explain": True, "release": 2}
    document = server.call("POST /v1/predict", body).json
    expected = {"release": 2, "unseen": ["fuel"], "out_of_range": [], "missing": ["mileage"]}
    assert {name: getattr(reply, name) for name in expected} == expected
    assert {name: document[name] for name in expected} == expected
    assert (reply.base, dict(reply.contributions)) == (document["base"], document["contributions"])
    assert reply.base + sum(reply.contributions.values()) == pytest.approx(2017)

    request.release = 1
    assert status_of(stub.Predict, request)[0] == "NOT_FOUND"
    codes = [
        server.call("POST /v1/predict", body | {"release": r}).code for r in (1, -1, "2", True)
    ]
    assert codes == [404, 400, 400, 400]
    metrics = server.call("GET /metrics").body.decode()
    assert 'hotset_feature_warnings_total{feature="fuel",kind="unseen"}' in metrics
    assert f"hotset_release {server.client.stats()['release']}" in metrics


def test_a_batch_flags_its_rows(stub):
    request = pb.PredictBatchRequest(
        segments=pb.Texts(labels=["cars"], codes=bytes(8)), explain=True
    )
    request.columns.add(name="year", numbers=np.array([2017.0, 2018]).tobytes())
    request.columns.add(name="mileage", numbers=np.array([np.nan, 1000]).tobytes())
    request.columns.add(
        name="fuel", texts=pb.Texts(labels=["diesel", "steam"], codes=b"\0\0\0\0\1\0\0\0")
    )
    reply = stub.PredictBatch(request)
    flags = {(flag.kind, flag.feature, flag.rows) for flag in reply.flags}
    assert flags == {("missing", "mileage", b"\x01"), ("unseen", "fuel", b"\x02")}
    total = np.frombuffer(reply.base) + sum(np.frombuffer(c.numbers) for c in reply.contributions)
    assert total == pytest.approx(np.frombuffer(reply.prediction))


@pytest.mark.parametrize("rows", [[ODD], [ODD, USUAL]])
def test_open_inference_over_grpc_and_rest(server, rows):
    names, options = ["prediction", "unseen", "missing"], {"explain": True, "release": 2}
    sent = triton.InferInput("t", [len(rows), 3], "BYTES").set_data_from_numpy(table(*rows))
    with triton.InferenceServerClient(server.address) as client:
        asked = [*map(triton.InferRequestedOutput, names)]
        result = client.infer("cars", [sent], outputs=asked, parameters=options)
        for release, words in ((1, "no model"), (True, "number of a release")):
            with pytest.raises(InferenceServerException, match=words):
                client.infer("cars", [sent], parameters={"release": release})
    tensor = {
        "name": "t",
        "datatype": "BYTES",
        "shape": [len(rows), 3],
        "data": table(*rows).tolist(),
    }
    body = {"inputs": [tensor], "outputs": [{"name": n} for n in names], "parameters": options}
    document = server.call("POST /v2/models/cars/infer", body).json

    assert document["parameters"] == {"release": 2, "unseen": "fuel", "missing": "mileage"}
    parameters = result.get_response().parameters
    assert {n: p.ListFields()[0][1] for n, p in parameters.items()} == document["parameters"]
    outputs = {output["name"]: output["data"] for output in document["outputs"]}
    assert outputs.pop("unseen") == ["fuel", ""][: len(rows)]
    assert outputs.pop("missing") == ["mileage", ""][: len(rows)]
    assert result.as_numpy("unseen").tolist() == [b"fuel", b""][: len(rows)]
    assert {name: result.as_numpy(name).tolist() for name in outputs} == outputs
    assert outputs.pop("prediction") == pytest.approx(np.sum([*outputs.values()], axis=0))
    assert outputs.keys() == {"base", *(f"contribution:{name}" for name in ODD)}
