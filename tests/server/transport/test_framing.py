"""What no well-made client sends, on both ports. The server logs no error, and goes on serving."""

import gzip
import json
import random
import re
import socket
from contextlib import suppress

import pytest

from tests.frames import RawCaller, framed, row
from tests.models import store_of
from tests.servers import eventually
from tests.web import WebServer

ROW = row(x=1).SerializeToString()
GZIP = {"grpc-encoding": "gzip"}
CHECK = "/grpc.health.v1.Health/Check"
BODY = json.dumps({"segment": "vw/golf", "features": {"x": 1}}).encode()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    store_of(path := tmp_path_factory.mktemp("store"), {"vw/golf": 100})
    with WebServer(path, transport="ngh2") as server:
        yield server
        assert eventually(lambda: b"requests_in_flight 0" in server.call("GET /metrics").body)
        assert "ERROR" not in server.log


@pytest.fixture
def caller(server):
    with RawCaller(server.address) as caller:
        yield caller


@pytest.mark.parametrize(
    ("method", "data", "headers", "status", "words"),
    [
        ("Predict", b"", {}, "INVALID_ARGUMENT", "without a request"),
        ("Predict", b"\0\0", {}, "INTERNAL", "within a message's prefix"),
        ("Predict", framed(ROW)[:-1], {}, "INTERNAL", "ended after"),
        ("PredictStream", framed(bytes(50_000))[:-1], {}, "INTERNAL", "49,999 of 50,000"),
        ("Predict", b"\0\xff\xff\xff\xff", {}, "RESOURCE_EXHAUSTED", "larger than the limit"),
        ("Predict", framed(ROW, 2), GZIP, "INTERNAL", "flag is 2"),
        ("Predict", framed(ROW, 1), {}, "INTERNAL", "names no encoding"),
        ("Predict", framed(ROW, 1), {"grpc-encoding": "zstd"}, "UNIMPLEMENTED", '"zstd"'),
        ("Predict", framed(ROW, 1), GZIP, "INTERNAL", "one whole gzip"),
        ("Predict", framed(gzip.compress(ROW)[:-1], 1), GZIP, "INTERNAL", "one whole gzip"),
        ("Predict", framed(gzip.compress(ROW) + b"!", 1), GZIP, "INTERNAL", "one whole gzip"),
        ("Predict", framed(ROW), {"grpc-timeout": "soon"}, "INTERNAL", "grpc-timeout"),
        ("Predict", framed(ROW), {"grpc-timeout": "0n"}, "DEADLINE_EXCEEDED", "deadline"),
        ("Predict", framed(ROW), {"x-pad": "p" * 20_000}, "RESOURCE_EXHAUSTED", "headers"),
        (CHECK, framed(bytes(20_000)), {}, "RESOURCE_EXHAUSTED", "health check"),
        (CHECK, framed(gzip.compress(bytes(10**6)), 1), GZIP, "RESOURCE_EXHAUSTED", "health check"),
    ],
    ids=range(16),
)
def test_a_malformed_call_fails_alone(caller, method, data, headers, status, words):
    reply = caller.call(method, data, headers=headers)
    assert (reply.status, words in reply.details) == (status, True), reply
    assert caller.call("Predict", framed(ROW)).predictions == [101]


def test_a_request_that_is_not_grpc(caller):
    assert caller.call("Predict", headers={"content-type": "text/html"}).headers[":status"] == "415"
    assert caller.call("Predict", headers={":method": "PUT"}).headers[":status"] == "405"


def test_a_sender_is_told_to_stop_once_its_call_has_failed(caller):
    reply = caller.call("Predict", b"\0\xff\xff\xff\xff", end=False)
    assert (reply.status, reply.reset_code) == ("RESOURCE_EXHAUSTED", 0)


def cut(data, chance):
    ends = sorted(chance.randrange(len(data) + 1) for _ in range(chance.randrange(6)))
    return [data[start:end] for start, end in zip([0, *ends], [*ends, len(data)], strict=True)]


def damage(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(min(len(data), 300) + 1)
        data[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
    return bytes(data)


def random_stream(chance):
    """Some messages, of any size and compressed or not, and their predictions."""
    numbers, data = range(chance.randint(1, 5)), b""
    for x in numbers:
        padding = chance.randbytes(chance.choice([0, 9, 600, 8180, 20_000])).hex()
        message = row(x=x, padding=padding).SerializeToString()
        data += framed(gzip.compress(message, 1), 1) if chance.random() < 0.3 else framed(message)
    return data, [100 + x for x in numbers]


def test_fuzz_messages_cut_anywhere_are_all_answered(caller):
    chance = random.Random(1)
    for _ in range(100):
        data, expected = random_stream(chance)
        reply = caller.call("PredictStream", *cut(data, chance), headers=GZIP)
        assert (reply.status, reply.predictions) == ("OK", expected)


def test_fuzz_damaged_messages_get_a_status(caller):
    chance, statuses = random.Random(2), set()
    methods = [
        "Predict",
        "PredictStream",
        "PredictBatch",
        "/inference.GRPCInferenceService/ModelInfer",
    ]
    for _ in range(400):
        data = damage(random_stream(chance)[0], chance)
        reply = caller.call(chance.choice(methods), *cut(data, chance), headers=GZIP)
        assert "internal error" not in reply.details
        statuses.add(reply.status)
    assert {"OK", "INVALID_ARGUMENT", "INTERNAL"} <= statuses
    assert None not in statuses


def converse(address, *pieces, half_close=False):
    """All that the server sends before it closes."""
    host, port = address.split(":")
    received = b""
    with socket.create_connection((host, int(port)), 120) as connection, suppress(ConnectionError):
        for piece in pieces:
            connection.sendall(piece)
        if half_close:
            connection.shutdown(socket.SHUT_WR)
        while data := connection.recv(2**16):
            received += data
    return received


def post(body=BODY, *lines, close=False, chunked=False):
    head = [b"POST /v1/predict?why=not HTTP/1.1", b"Host: localhost", *lines]
    head += [b"Transfer-Encoding: chunked" if chunked else b"Content-Length: %d" % len(body)]
    if chunked:
        body = b"%x\r\n%b\r\n0\r\nOrigin: null\r\n\r\n" % (len(body), body)
    return b"\r\n".join([*head, *[b"Connection: close"] * close, b"", body])


def codes(replies):
    return [int(code) for code in re.findall(rb"HTTP/1\.1 (\d+)", replies)]


def test_fuzz_pipelined_requests_cut_anywhere_are_answered_in_order(server):
    chance = random.Random(3)
    for _ in range(60):
        wanted = [chance.choice([200, 400]) for _ in range(chance.randint(1, 5))]
        data = b"".join(
            post(
                (BODY if code == 200 else b"{").ljust(chance.choice([0, 1025, 16_384, 90_000])),
                close=place == len(wanted),
                chunked=chance.random() < 0.3,
            )
            for place, code in enumerate(wanted, 1)
        )
        assert codes(converse(server.http, *cut(data, chance))) == wanted


def test_fuzz_damaged_connections_harm_no_other(server, caller):
    chance, sent = random.Random(4), []
    with RawCaller(server.address) as recorded:
        recorded.write = lambda: sent.append(recorded.h2.data_to_send())
        recorded.start("Predict", framed(ROW))
        recorded.start("PredictStream", framed(ROW), framed(ROW))
    preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0"
    for _ in range(200):
        converse(server.address, preface + damage(b"".join(sent), chance), half_close=True)
        converse(server.http, damage(post(chunked=True) + post(), chance), half_close=True)
    assert caller.call("Predict", framed(ROW)).predictions == [101]
    assert server.call("POST /v1/predict", BODY).code == 200


def test_an_offer_of_http2_is_declined_and_its_body_is_read(server):
    offer = post(BODY, b"Connection: Upgrade, HTTP2-Settings", b"Upgrade: h2c")
    assert codes(converse(server.http, offer + post(close=True))) == [200, 200]


def test_a_deep_pipeline_is_cut_short_by_closing(server):
    assert codes(converse(server.http, b"GET /v2 HTTP/1.1\r\n\r\n" * 100)) == [200] * 32


def test_http_1_0_and_absolute_targets(server):
    assert codes(converse(server.http, b"GET http://localhost/v2?x HTTP/1.0\r\n\r\n")) == [200]


@pytest.mark.parametrize(
    "request_",
    [
        post(BODY, b"Transfer-Encoding: chunked"),
        post(BODY, b"Content-Length: 1"),
        b"GET / HTTP/1.1\r\nEndless: " + b"x" * 100_000,
        b"CONNECT localhost:1 HTTP/1.1\r\n\r\n",
    ],
    ids=range(4),
)
def test_an_ambiguous_or_endless_head_ends_the_connection(server, request_):
    assert codes(converse(server.http, request_)) == [400]


def test_a_refused_body_is_skipped_and_never_read_as_a_request(server):
    hidden = post(post().ljust(50_000), b"Content-Encoding: br")
    assert codes(converse(server.http, hidden + b"GET /none HTTP/1.0\r\n\r\n")) == [400, 404]
