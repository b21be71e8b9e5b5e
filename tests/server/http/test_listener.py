"""Metrics, other sites' pages, and what the listener does with faults."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hotset import NotFoundError
from tests.models import store_of
from tests.servers import eventually
from tests.web import WebServer

ROW = {"segment": "m0", "features": {"x": 1}}
UNLOAD = "POST /v2/repository/models/m0/unload"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    path = tmp_path_factory.mktemp("store")
    store_of(path, {f"m{i}": i for i in range(20)}, size=40_000)
    settings = {"memory_limit": "200MiB", "cache_budget": "200KB", "max_in_flight": 2}
    with WebServer(path, policy="lru", **settings) as server:
        yield server


def scrape(server):
    families = text_string_to_metric_families(server.call("GET /metrics").body.decode())
    samples = [sample for family in families for sample in family.samples]
    return {(sample.name, *sorted(sample.labels.values())): sample.value for sample in samples}


def test_metrics_count_what_happened(server):
    before = scrape(server)
    for i in range(20):
        server.client.predict(f"m{i}/unknown", {"x": 1})
    list(server.client.predict_stream([("m19", {"x": 1}), ("m19", {"x": "lots"})]))
    with pytest.raises(NotFoundError):
        server.client.predict("nothing", {"x": 1})
    server.call("POST /v1/predict", ROW)
    server.call("POST /v1/predict", b"{")
    after, stats = scrape(server), server.client.stats()

    def rise(name, *labels):
        key = (f"hotset_{name}", *sorted(labels))
        return after[key] - before.get(key, 0)

    assert rise("requests_total", "grpc", "Predict", "OK") == 20
    assert rise("requests_total", "grpc", "Predict", "NOT_FOUND") == 1
    for status in ("OK", "INVALID_ARGUMENT"):
        assert rise("requests_total", "grpc", "PredictStream", status) == 1
        assert rise("requests_total", "http", "Predict", status) == 1
    assert rise("request_duration_seconds_bucket", "grpc", "Predict", "+Inf") == 21
    assert rise("request_duration_seconds_sum", "grpc", "Predict") > 0
    assert rise("fallbacks_total") == 20
    assert rise("load_seconds_total") > 0
    for field in ("hits", "misses", "evictions"):
        assert after[f"hotset_cache_{field}_total",] == stats[field] > 0
    assert after["hotset_resident_bytes",] == stats["resident_bytes"]
    assert after["hotset_rss_bytes",] == pytest.approx(server.memory("VmRSS"), rel=0.05)
    assert after["hotset_memory_limit_bytes",] == 200 * 2**20


def test_nothing_that_a_caller_writes_becomes_a_label(server):
    def visit(name):
        server.call(f"GET /v2/models/{name}")
        server.call(f"GET /{name}")
        server.call("POST /v1/predict", ROW | {"segment": f"m1/{name}"})
        scrape(server)
        return scrape(server).keys()

    assert visit("first") == visit("second")


@pytest.mark.parametrize(
    ("line", "headers", "code"),
    [
        (UNLOAD, {}, 200),
        (UNLOAD, {"Origin": "https://other.example"}, 403),
        (UNLOAD, {"Origin": "null"}, 403),
        (UNLOAD, {"Origin": "http://localhost:1", "Host": "localhost:1"}, 403),
        ("POST /v1/predict", {"Origin": "http://localhost:2", "Host": "localhost:1"}, 403),
        ("POST /v1/predict", {"Origin": "http://localhost:1", "Host": "localhost:1"}, 200),
        ("GET /status.json", {"Host": "rebound.example:1"}, 403),
        ("GET /status.json", {"Host": "127.0.0.1.rebound.example"}, 403),
        ("GET /status.json", {"Host": "[::1]:1"}, 200),
        ("GET /v2/health/live", {"Host": "probe.example"}, 200),
    ],
)
def test_other_sites_cannot_borrow_loopback(server, line, headers, code):
    assert server.call(line, ROW, headers=headers).code == code


def test_both_ports_share_the_limit_on_requests_in_flight(server):
    def in_flight():
        return scrape(server)["hotset_requests_in_flight",]

    list(server.client.predict_stream([("m0", {"x": 1})]))  # The first asks about the server.
    with server.connect() as one, server.connect() as two:
        for stalled in (one, two):
            stalled.sendall(b"POST /v1/predict HTTP/1.1\r\nHost: localhost\r\n")
            stalled.sendall(b"Content-Length: 100000\r\n\r\n" + b" " * 50_000)
        assert eventually(lambda: in_flight() == 2)
        reply = server.call("POST /v1/predict", ROW)
        assert (reply.code, reply.headers["Retry-After"]) == (429, "1")
        (refused,) = server.client.predict_stream([("m0", {"x": 1})])
        assert "overloaded" in str(refused)
        assert server.call("GET /v2/health/ready").code == 200
    assert eventually(lambda: in_flight() == 0)
    assert scrape(server)["hotset_requests_total", "CANCELLED", "Predict", "http"] == 2


@pytest.mark.parametrize(
    "rest",
    [
        b"Authorization Bearer s3cret\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\ns3cret\r\n",
        b"Padding: " + b"s3cret" * 2000 + b"\r\n\r\n",
    ],
    ids=["header", "chunk", "long"],
)
def test_malformed_http_is_refused_and_not_logged(server, rest):
    with server.connect() as connection:
        connection.sendall(b"POST /v1/predict HTTP/1.1\r\nHost: localhost\r\n" + rest)
        assert b" 400 " in connection.recv(100)
    assert "s3cret" not in server.log
    assert "ERROR" not in server.log
