"""Listeners in this process, with their timeouts cut short."""

import asyncio
import socket

import pytest

from hotset_server.http import server as http_server
from hotset_server.rpc import server as grpc_server
from hotset_server.security.authorizer import Authorizer
from hotset_server.security.tokens import Tokens
from hotset_server.transport import connection, listener, messages, quotas
from hotset_server.transport.admission import AdmissionControl
from hotset_server.transport.context import ServerContext
from tests.frames import RawCaller, framed
from tests.models import store_of
from tests.servers import eventually


@pytest.fixture
def serving(tmp_path, with_engine):
    """Calls `caller` with the two addresses, then checks that it left nothing held."""
    store_of(tmp_path, {"vw": 1})

    def run(caller, transport="ngh2"):
        async def body(engine):
            admission = AdmissionControl(ledger := engine.residents.ledger, 8)
            context = ServerContext(engine, admission, Authorizer(Tokens(), exposed=False), None)
            async with (
                grpc_server.listening(context, grpc_server.import_transport(transport)) as address,
                http_server.listening(context, "127.0.0.1:0") as url,
            ):
                result = await asyncio.to_thread(caller, address, url.split("/")[2])
            while admission.in_flight or ledger.held_by_callers:
                await asyncio.sleep(0.01)
            return result

        return with_engine(body, listen="127.0.0.1:0")

    return run


def first_line(address, data):
    host, port = address.split(":")
    with socket.create_connection((host, int(port)), 30) as caller, caller.makefile("rb") as reply:
        caller.sendall(data)
        return reply.readline()


@pytest.mark.parametrize("transport", ["ngh2", "grpcio"])
def test_a_request_that_stops_arriving_times_out(serving, monkeypatch, transport):
    monkeypatch.setattr(messages, "TIMEOUT_SECONDS", 0.2)

    def stall(address, http):
        with RawCaller(address) as caller:
            starts = [framed(bytes(200_000))[:size] for size in (0, 3, 100, 100_000)]
            streams = [caller.start("Predict", start, end=False) for start in starts]
            statuses = {caller.finish(stream).status for stream in streams}
        return statuses, first_line(http, b"POST /v1/predict HTTP/1.1\r\nContent-Length: 9\r\n\r\n")

    assert serving(stall, transport) == ({"DEADLINE_EXCEEDED"}, b"HTTP/1.1 408 Request Timeout\r\n")


@pytest.mark.parametrize("sent", [0, 3, 100, 20_000])
def test_stalled_requests_give_their_places_to_others(serving, monkeypatch, sent):
    monkeypatch.setattr(messages, "TIMEOUT_SECONDS", 600)
    monkeypatch.setattr(quotas, "STALL_GRACE_SECONDS", 600)

    def stall(address, _):
        with RawCaller(address) as stalled, RawCaller(address) as other:

            def status():
                return other.call("Describe", framed(b"")).status

            start = framed(bytes(200_000))[:sent]
            streams = [stalled.start("Predict", start, end=False) for _ in range(8)]
            replies = [stalled.replies[stream] for stream in streams]
            stalled.ping()
            assert eventually(lambda: status() == "RESOURCE_EXHAUSTED")
            monkeypatch.setattr(quotas, "STALL_GRACE_SECONDS", 0)
            assert eventually(lambda: status() == "OK")
            stalled.run_until(lambda: any(reply.closed for reply in replies))
            return [reply.status for reply in replies if reply.closed]

    assert serving(stall) == ["RESOURCE_EXHAUSTED"]


def test_silent_connections_are_closed_but_not_a_grpc_channel(serving, monkeypatch):
    for module in (connection, listener):
        monkeypatch.setattr(module, "IDLE_SECONDS", 1)

    def wait(address, http):
        with RawCaller(address) as channel:
            assert first_line(address, b"") == first_line(http, b"GET / HTTP/1.1\r\nHo") == b""
            return channel.call("Describe", framed(b"")).status

    assert serving(wait) == "OK"
