"""The server process: its ports, its health, its logs and what it imports."""

import asyncio
import json
import logging
import signal
import socket
import warnings
from pathlib import Path

import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from hotset import InvalidArgumentError, UnavailableError
from hotset_server import logs
from hotset_server.config import Settings
from hotset_server.engine import Engine
from hotset_server.rpc.server import import_transport, listening
from hotset_server.security.authorizer import Authorizer
from hotset_server.security.tokens import Tokens
from hotset_server.transport import addresses
from hotset_server.transport.admission import AdmissionControl
from hotset_server.transport.context import ServerContext
from tests.models import store_of
from tests.servers import Server, eventually
from tests.web import WebServer, status_of

SERVING, NOT_SERVING = HealthCheckResponse.SERVING, HealthCheckResponse.NOT_SERVING
WHOLE_SERVER = HealthCheckRequest()


@pytest.fixture
def store(tmp_path):
    store_of(tmp_path, {"vw": 50})
    return tmp_path


def test_a_second_server_cannot_share_either_port(store, hotset):
    with WebServer(store) as first:
        for taken, listen, http in (
            (first.address, first.address, "127.0.0.1:0"),
            (first.http, "127.0.0.1:0", first.http),
        ):
            flags = ["--store", store, "--listen", listen, "--http", http]
            done = hotset("serve", *flags, expect=1, env={"HOTSET_SAVE_STATE": "no"}, timeout=120)
            assert done.stderr.startswith(f"error: cannot listen on {taken}: the port is already")
        assert first.client.predict("vw", {"x": 1}).model == "vw"


def test_a_name_with_two_addresses_needs_the_port_on_both(monkeypatch):
    monkeypatch.setattr(addresses, "_resolve", lambda _: ["127.0.0.1", "127.0.0.2"])
    one, two = addresses.bind("localhost:0")
    with two:
        port = one.getsockname()[1]
        assert two.getsockname() == ("127.0.0.2", port)
        one.close()
        with pytest.raises(UnavailableError, match=f"localhost:{port}: the port is already in use"):
            addresses.bind(f"localhost:{port}")
        socket.create_server(("127.0.0.1", port)).close()  # The half that it took is free again.


def test_not_serving_while_warming(store, slow_disk):
    settings = Settings(store=str(store), listen="127.0.0.1:0", pinned=("vw",), save_state=False)

    def watch(address, warm):
        with grpc.insecure_channel(address) as channel:
            health = HealthStub(channel)
            changes = health.Watch(WHOLE_SERVER, timeout=60)
            assert health.Check(WHOLE_SERVER).status == next(changes).status == NOT_SERVING
            warm()
            assert next(changes).status == SERVING
            assert (
                health.Check(HealthCheckRequest(service="hotset.v1.Prediction")).status == SERVING
            )
            assert status_of(health.Check, HealthCheckRequest(service="other"))[0] == "NOT_FOUND"

    async def main():
        stall, loop = slow_disk("vw"), asyncio.get_running_loop()
        await stall.__aenter__()
        async with Engine.running(settings) as engine:
            admission = AdmissionControl(engine.residents.ledger, 8)
            async with listening(
                ServerContext(engine, admission, Authorizer(Tokens(), exposed=False), None),
                import_transport("auto"),
            ) as at:
                freed = stall.__aexit__(None, None, None)
                await asyncio.to_thread(
                    watch, at, lambda: asyncio.run_coroutine_threadsafe(freed, loop).result()
                )

    asyncio.run(main())


def test_not_serving_while_draining_and_requests_in_flight_finish(store):
    body = json.dumps({"segment": "vw", "features": {"x": 1}}).encode()
    head = f"POST /v1/predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
    with (
        WebServer(store, drain_seconds=200) as server,
        grpc.insecure_channel(server.address) as channel,
        server.connect() as idle,
        server.connect() as slow,
    ):
        assert eventually(lambda: server.call("GET /v2/health/ready").code == 200)
        changes = HealthStub(channel).Watch(WHOLE_SERVER)
        assert next(changes).status == SERVING
        slow.sendall(head.encode())
        assert eventually(lambda: b"requests_in_flight 1" in server.call("GET /metrics").body)
        server.process.send_signal(signal.SIGTERM)
        assert [change.status for change in changes] == [NOT_SERVING]
        assert HealthStub(channel).Check(WHOLE_SERVER).status == NOT_SERVING
        assert server.call("GET /v2/health/ready").code == 503
        assert server.call("GET /v2/health/live").code == 200
        assert server.call("POST /v1/predict", body).code == 503
        slow.sendall(body)
        with slow.makefile("rb") as reply:
            assert b'"prediction":51' in reply.read()
        assert server.process.wait(60) == 0
        assert idle.recv(1) == b""


def test_a_grpc_server_logs_json_without_values_and_loads_no_http(store):
    with Server(store, "--log-format", "json", "--log-level", "debug") as server:
        with pytest.raises(InvalidArgumentError, match="private"):
            server.client.predict("vw", {"x": "private"})
        assert not server.has_loaded("httptools")
        assert not server.has_loaded("grpc")
        assert server.stop() == 0
        entries = [json.loads(line) for line in server.log.splitlines()]
        assert "private" not in server.log
    assert {tuple(entry) for entry in entries} == {("time", "level", "logger", "message")}
    assert "grpc Predict ended with INVALID_ARGUMENT" in [entry["message"] for entry in entries]


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_failures_are_logged_without_their_words(log_format, capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    value = "private"
    with warnings.catch_warnings(action="always"):
        logs.configure(log_format, "warning")
        warnings.warn(f"unknown category {value}", stacklevel=1)
    try:
        float(value)
    except ValueError:
        logging.getLogger("hotset_server.test").exception("it failed")
    logging.getLogger("hotset_server.test").info("chatter")
    logs.announcements.info("serving")
    log = capsys.readouterr().err
    assert all(word in log for word in ("UserWarning", "ValueError", "float(value)", "serving"))
    assert not any(word in log for word in (value, "chatter"))


def test_the_docs_list_every_setting():
    manual = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
    assert [name for name in vars(Settings()) if f"`{name}`" not in manual] == []
