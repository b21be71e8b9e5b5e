"""The door in front of a real grpc.aio handler, with its patience cut short."""

import asyncio

import grpc
import pytest

from hotset_server.cache import Cache
from hotset_server.memory.ledger import Ledger
from hotset_server.rpc import door
from hotset_server.rpc.intake import Intake
from hotset_store.sizes import MIB


def test_senders_that_hold_up_their_own_connection_are_ended(monkeypatch):
    monkeypatch.setattr(door, "PATIENCE_SECONDS", 0.3)

    async def main():
        ledger = Ledger(Cache(0, "lru"), 128 * MIB, 0, lambda: 60 * MIB)
        entrance, arrivals = door.Door(Intake(ledger, 8), len), asyncio.Semaphore(0)

        async def echo(_, context):
            arrivals.release()
            return (await entrance.receive(context))[0]

        methods = {"Echo": grpc.stream_unary_rpc_method_handler(echo)}
        server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("t", methods)])
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel:
            silent = [channel.stream_unary("/t/Echo")() for _ in range(2)]
            for _ in silent:
                await arrivals.acquire()
            assert await channel.unary_unary("/t/Echo")(b"next", timeout=60) == b"next"
            with pytest.raises(grpc.aio.AioRpcError, match=r"did not arrive within 0\.3 seconds"):
                await silent[0]
        await server.stop(None)

    asyncio.run(main())
