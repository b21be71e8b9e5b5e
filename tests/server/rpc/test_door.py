"""A real grpc.aio server, whose patience with slow senders is cut short."""

import asyncio
from types import SimpleNamespace

import grpc
import pytest

from hotset_core.sizes import MIB
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_server.cache import Cache
from hotset_server.memory.ledger import Ledger
from hotset_server.rpc import door
from hotset_server.rpc.calls import Calls, service
from hotset_server.security.authorizer import Authorizer
from hotset_server.security.tokens import Tokens
from hotset_server.transport.admission import AdmissionControl
from hotset_server.transport.traffic import Traffic


def test_senders_that_hold_up_their_own_connection_are_ended(monkeypatch, caplog):
    monkeypatch.setattr(door, "TIMEOUT_SECONDS", 0.3)
    admission = AdmissionControl(Ledger(Cache(0, "lru"), 128 * MIB, 0, lambda: 60 * MIB), 8)
    authorizer, traffic = Authorizer(Tokens((), ()), exposed=False), Traffic()
    calls = Calls(SimpleNamespace(admission=admission, authorizer=authorizer, traffic=traffic))

    async def echo(request, _):
        return request

    async def main():
        server = grpc.aio.server(handlers=[service("t", calls.bulky("Echo", pb.Value, echo))])
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel, asyncio.timeout(60):
            silent = [channel.stream_unary("/t/Echo")() for _ in range(2)]
            while admission.in_flight < len(silent):
                await asyncio.sleep(0.01)
            message = pb.Value(number=1).SerializeToString()
            assert await channel.unary_unary("/t/Echo")(message) == message
            with pytest.raises(grpc.aio.AioRpcError, match="did not arrive"):
                await silent[0]
        await server.stop(None)

    asyncio.run(main())
    assert traffic.meters[0].statuses["DEADLINE_EXCEEDED"]
    assert not caplog.records
