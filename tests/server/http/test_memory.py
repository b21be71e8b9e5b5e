"""Large requests, many at once, never take the server past its limit."""

import gzip
import json
import ssl
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
import trustme

from hotset_protos.inference import inference_pb2 as pb
from hotset_server.http.documents import read_object, reading_cost
from tests.models import store_of
from tests.servers import eventually
from tests.web import WebServer, status_of, sum_model

LIMIT, ROWS, WIDTH = 200 * 2**20, 2**16, 60
INFER, PREDICT = "POST /v2/models/wide/infer", "POST /v1/predict"
PADDED_ROW = json.dumps({"segment": "m0", "features": {"x": 1}}).encode().ljust(2**20)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    path = tmp_path_factory.mktemp("store")
    keys = [f"m{i}" for i in range(30)]
    store_of(path, dict.fromkeys(keys, 1), size=4 * 2**20).publish("wide", sum_model(WIDTH))
    with WebServer(path, memory_limit=LIMIT) as server:
        server.filling = keys
        yield server


@pytest.fixture
def full(server):
    """The cache starts with all the memory that it may have."""
    server.client.warm(*server.filling)
    assert server.client.stats()["resident_models"] < len(server.filling)
    yield server
    assert server.memory() <= LIMIT


def at_once(count, call):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda _: call(), range(count)))


def post(server, line, body, **options):
    """The code of the first reply that does not say to try again."""

    def settled():
        code = server.call(line, body, **options).code
        return code != 429 and code

    return eventually(settled, 120)


def test_a_crowd_of_uploads(full):
    packed, headers = gzip.compress(PADDED_ROW), {"Content-Encoding": "gzip"}
    assert set(at_once(120, lambda: post(full, PREDICT, PADDED_ROW))) == {200}
    codes = at_once(120, lambda: post(full, PREDICT, packed, headers=headers))
    assert set(codes) == {200}


def test_a_crowd_of_uploads_over_tls(tmp_path):
    store_of(tmp_path / "store", {"m0": 1})
    authority, pem, tls = trustme.CA(), tmp_path / "server.pem", ssl.create_default_context()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    authority.configure_trust(tls)
    limit, body = 160 * 2**20, PADDED_ROW[:600_000]
    with WebServer(tmp_path / "store", tls_cert=pem, tls_key=pem, memory_limit=limit) as server:
        assert set(at_once(200, lambda: post(server, PREDICT, body, tls=tls))) == {200}
        assert server.memory() <= limit


def test_json_that_expands(full):
    rows = 2**13
    table = {
        "name": "t",
        "datatype": "FP64",
        "shape": [rows, WIDTH],
        "data": [[0.5] * WIDTH] * rows,
    }
    body = json.dumps({"inputs": [table]}).encode()
    assert set(at_once(3, lambda: post(full, INFER, body))) == {200}
    reply = full.call(INFER, b'{"inputs": [' + b"{}," * 2**20 + b"{}]}")
    assert reply.code == 413
    assert "memory limit" in reply.json["error"]


def test_narrow_binary_tensors(full):
    table = {"name": "t", "datatype": "INT8", "shape": [ROWS, WIDTH]}
    head = json.dumps({"inputs": [table | {"parameters": {"binary_data_size": ROWS * WIDTH}}]})
    body, headers = (
        head.encode() + bytes(ROWS * WIDTH),
        {"Inference-Header-Content-Length": len(head)},
    )
    assert set(at_once(4, lambda: post(full, INFER, body, headers=headers))) == {200}


def test_typed_integers_over_grpc(full):
    def request(rows):
        message = pb.ModelInferRequest(model_name="wide")
        table = message.inputs.add(name="t", datatype="INT64", shape=[rows, WIDTH])
        table.contents.int64_contents.extend(np.ones(rows * WIDTH, int).tolist())
        return message.SerializeToString()

    with grpc.insecure_channel(full.address) as channel:
        infer = channel.unary_unary("/inference.GRPCInferenceService/ModelInfer")
        fits = request(ROWS // 4)
        (reply,) = set(at_once(4, lambda: infer(fits)))
        assert pb.ModelInferResponse.FromString(reply).outputs[0].shape == [ROWS // 4]
        assert status_of(infer, request(ROWS))[0] == "RESOURCE_EXHAUSTED"


@pytest.mark.parametrize(
    "item",
    [
        "0.5",
        "1000",
        '"ab"',
        '"é😀"',
        '"\\ud83d\\ude00' + "a" * 99 + '"',
        "[]",
        "[[0.5]]",
        '{"a":{}}',
    ],
)
def test_the_cost_of_json_is_never_underestimated(item):
    document = ('{"data":[' + ",".join([item] * 20_000) + "]}").encode()
    tracemalloc.start()
    try:
        read_object(document)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(document) + peak <= reading_cost(document)
