import gzip
import json
import struct
from urllib.parse import quote

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

from hotset_store.versioned import open_store
from tests.web import WebServer, sum_model

ROW = {"segment": "vw/golf", "features": {"x": 1}}


def tensor(data, shape=(1,), datatype="FP64", name="x"):
    return {"inputs": [{"name": name, "datatype": datatype, "shape": shape, "data": data}]}


def test_the_plain_route_takes_what_curl_sends(server):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert server.call("POST /v1/predict", ROW | {"release": 2}, headers=form).json == {
        "prediction": 101,
        "low": 100,
        "high": 102,
        "model": "vw/golf",
        "version": 1,
        "fallback": False,
        "release": 2,
        "unseen": [],
        "out_of_range": [],
        "missing": [],
    }
    car = {"segment": "cars/new", "features": {"year": "2017", "mileage": None, "fuel": "steam"}}
    reply = server.call("POST /v1/predict", car).json
    assert (reply["prediction"], reply["low"], reply["fallback"]) == (2017, None, True)
    assert reply["unseen"] == ["fuel"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_as_windows_saves_it(server, encoding):
    assert server.call("POST /v1/predict", json.dumps(ROW).encode(encoding)).code == 200


@pytest.mark.parametrize(
    ("body", "code", "message"),
    [
        (ROW | {"segment": "audi"}, 404, 'no model for segment "audi"'),
        (ROW | {"segment": "vw/polo", "fallback": False}, 404, "fallback is off"),
        (ROW | {"segment": "x" * 2000}, 413, "longer than the limit"),
        (ROW | {"segment": "\ud800"}, 400, "not valid Unicode"),
        (ROW | {"segment": 3}, 400, '"segment" must be text'),
        (ROW | {"features": {"x": "lots"}}, 400, '"x" is "lots"'),
        (ROW | {"features": {"x": [1]}}, 400, "a number, text or null"),
        (ROW | {"features": {"x": 10**400}}, 400, "not a finite number"),
        (ROW | {"fallback": "no"}, 400, "true or false"),
        ({"segment": "vw", "feature": {}}, 400, 'did you mean "features"'),
        ({"segment": "vw", "x": 1}, 400, 'go inside "features"'),
        ({"features": {}}, 400, '"segment" is missing'),
        (b'{"segment": "vw", "features": {"x": 1, "x": 2}}', 400, '"x" appears twice'),
        (b"", 400, "not valid JSON"),
        (b"[]", 400, "must be an object"),
        (b'{"segment": "citro\xebn"}', 400, "UTF-8"),
        pytest.param(b"[" * 5000, 400, "nests too deep", id="deep"),
    ],
)
def test_the_plain_route_says_what_is_wrong(server, body, code, message):
    reply = server.call("POST /v1/predict", body)
    assert reply.code == code
    assert message in reply.json["error"]


def test_any_key_can_be_named_in_a_path(server, odd_keys):
    for key in ["vw/golf", *odd_keys]:
        path = "/v2/models/" + quote(key, safe="")
        assert server.call(f"GET {path}").json["name"] == key
        assert server.call(f"GET {path}/ready").json == {"name": key, "ready": True}
        assert server.call(f"POST {path}/infer", tensor([1])).json["model_name"] == key
    for path in ("vw/golf", "VW/golf/versions/1", "vw%2fgolf/versions/1"):
        assert server.call(f"GET /v2/models/{path}").json["name"] == "vw/golf"
        assert server.call(f"POST /v2/models/{path}/infer", tensor([1])).code == 200
    assert server.call("GET /v2/models/vw/golf/versions/2").code == 404
    assert server.call("GET /v2/models/%ff").code == 400


def test_json_tensors_may_be_nested_mixed_and_null(server):
    table = [[2017, 1000, "diesel"], [2018.0, None, None]]
    asked = {"outputs": [{"name": "prediction"}, {"name": "prediction_low"}], "id": "7"}
    asked["parameters"] = {"release": 2}
    reply = server.call("POST /v2/models/cars/infer", tensor(table, [2, 3], "BYTES") | asked)
    assert reply.json == {
        "model_name": "cars",
        "model_version": "1",
        "id": "7",
        "parameters": {"release": 2, "missing": "mileage,fuel"},
        "outputs": [
            {"name": "prediction", "datatype": "FP64", "shape": [2], "data": [2016.5, 2018.25]},
            {"name": "prediction_low", "datatype": "FP64", "shape": [2], "data": [None, None]},
        ],
    }
    reply = server.call("POST /v2/models/sum/infer", tensor([[1, None, 1]], [1, 3]))
    assert reply.json["outputs"][0]["data"] == [4]


def test_binary_and_json_mix_in_one_request_and_its_reply(server):
    year = {"name": "year", "datatype": "INT16", "shape": [1]}
    document = {
        "inputs": [
            *tensor(["diesel"], datatype="BYTES", name="fuel")["inputs"],
            year | {"parameters": {"binary_data_size": 2}},
            *tensor([1000], name="mileage")["inputs"],
        ],
        "outputs": [
            {"name": "prediction", "parameters": {"binary_data": False}},
            {"name": "predict"},
        ],
        "parameters": {"binary_data_output": True},
    }
    head, name = json.dumps(document).encode(), "Inference-Header-Content-Length"

    def send(tail, length=str(len(head))):  # noqa: B008
        return server.call("POST /v2/models/cars/infer", head + tail, headers={name: length})

    reply = send(struct.pack("<h", 2017))
    length = int(reply.headers[name])
    assert json.loads(reply.body[:length])["outputs"][0]["data"] == [2016.5]
    assert reply.body[length:] == struct.pack("<d", 2016.5)
    assert "1 bytes, but INT16 [1] takes 2" in send(b"1").json["error"]
    assert "belong to no input" in send(b"123").json["error"]
    assert "more than the body" in send(b"12", "9999").json["error"]
    assert "not a count" in send(b"12", "-1").json["error"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (tensor([[1, 2], [3, 4, 5, 6]], [2, 3]), "do not fit its shape"),
        (tensor([[1, 2], [3, 4], [5, 6]], [2, 3]), "do not fit its shape"),
        (tensor([1, [2], 3], [1, 3]), "where an element belongs"),
        (tensor([1, "2", 3], [1, 3]), "send text as BYTES"),
        (tensor([1, 2, 10**400], [1, 3]), '"f2" is inf'),
        (tensor([1, 2, 3], [1.0, 3]), "whole number"),
        (tensor(None), 'no "data"'),
        ({"inputs": {}}, "must be an array"),
    ],
)
def test_malformed_json_tensors(server, body, message):
    reply = server.call("POST /v2/models/sum/infer", body)
    assert (reply.code, reply.json["status"]) == (400, "INVALID_ARGUMENT")
    assert message in reply.json["error"]


_ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "x", "BYTES"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("name"), inner),
    max_leaves=4,
)


@given(st.sampled_from(["name", "datatype", "shape", "data", "parameters"]), _ANYTHING, _ANYTHING)
def test_no_document_is_an_internal_error(server, member, value, outputs):
    document = tensor([1])
    document["inputs"][0][member] = value
    for body in (document, tensor([1]) | {"outputs": outputs}, tensor(value, datatype="BYTES")):
        assert server.call("POST /v2/models/vw/infer", body).code in (200, 400, 413)


def test_the_index_can_be_only_of_what_is_in_memory(server):
    server.call("POST /v2/repository/models/vw/golf/load")
    server.call("POST /v2/repository/models/vw/unload")
    names = [m["name"] for m in server.call("POST /v2/repository/index", {"ready": True}).json]
    assert "vw/golf" in names
    assert "vw" not in names


def test_bodies_are_bounded_however_they_arrive(server):
    def send(body, **headers):
        return server.call("POST /v1/predict", body, headers=headers)

    row, gzipped = json.dumps(ROW).encode(), {"Content-Encoding": "gzip"}
    full = row.ljust(4 * 2**20)
    for body, code in ((full, 200), (full + b" ", 413)):
        assert send(body).code == code
        assert send(iter([body[:9], body[9:]])).code == code
        assert send(gzip.compress(body), **gzipped).code == code
    for damaged in (row, gzip.compress(row)[:-4], gzip.compress(row) + b"more"):
        assert "one whole gzip stream" in send(damaged, **gzipped).json["error"]
    assert "neither gzip nor deflate" in send(row, **{"Content-Encoding": "br"}).json["error"]


def test_a_client_that_waits_to_be_asked_for_its_body(server):
    body = json.dumps(ROW).encode()
    with server.connect() as connection, connection.makefile("rb") as lines:
        head = f"Host: localhost\r\nContent-Length: {len(body)}\r\nExpect: 100-continue\r\n\r\n"
        connection.sendall(b"POST /v1/predict HTTP/1.1\r\n" + head.encode())
        assert lines.readline() + lines.readline() == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(body)
        assert lines.readline() == b"HTTP/1.1 200 OK\r\n"


def test_wrong_routes_and_verbs(server):
    assert server.call("GET /v3").json == {
        "error": 'there is no route "/v3"',
        "status": "NOT_FOUND",
    }
    for path in ("/v1/predict", "/v2/models/vw/infer", "/v2/repository/models/vw/unload"):
        reply = server.call(f"GET {path}")
        assert (reply.code, reply.headers["Allow"]) == (405, "POST")
    assert server.call("HEAD /v2/health/ready").code == 200


def test_a_plain_folder_as_a_team_on_mlserver_has_it(tmp_path):
    (tmp_path / "vw").mkdir()
    table = np.random.default_rng(0).normal(size=(9, 2))
    joblib.dump(LinearRegression().fit(table, table @ [1, 10]), tmp_path / "vw/golf.joblib")
    with WebServer(tmp_path) as server:
        (entry,) = server.call("POST /v2/repository/index").json
        assert (entry["name"], entry["state"]) == ("vw/golf", "UNAVAILABLE")
        for rows in ([[1, 2]], [[1, 2], [3, 4]]):
            body = tensor(rows, [len(rows), 2], "FP32", "predict")
            reply = server.call("POST /v2/models/vw/golf/infer", body).json
            assert reply["outputs"][0]["data"] == pytest.approx([21, 43][: len(rows)])
        assert server.client.stats()["loads"] == 1


def test_a_lone_tensor_may_lack_the_feature_that_a_retrain_added(tmp_path):
    open_store(tmp_path, create=True).publish("sum", sum_model(3, optional=[1]))
    with WebServer(tmp_path) as server:

        def infer(*row):
            return server.call("POST /v2/models/sum/infer", tensor(row, (1, len(row))))

        older = infer(1, 100)
        assert older.json["outputs"][0]["data"] == [301]
        assert older.json["parameters"]["missing"] == "f1"
        assert infer(1, 10, 100).json["outputs"][0]["data"] == [321]
        assert infer(1).code == 400
