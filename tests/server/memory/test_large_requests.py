"""Large messages under a small limit, from callers that are quick, slow to send or slow to read."""

import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import grpc
import pytest

from hotset_core.sizes import KIB, MIB
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_protos.v1.hotset_pb2_grpc import PredictionStub
from tests.models import store_of
from tests.servers import Server

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

ROWS = 60_000
REQUEST = pb.PredictBatchRequest(
    segments=pb.Texts(labels=["a"], codes=bytes(4 * ROWS)),
    columns=[pb.Column(name=name, numbers=bytes(8 * ROWS)) for name in "xabcdefg"],
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    store_of(path := tmp_path_factory.mktemp("store"), {"a": 1}, 100 * KIB)
    with Server(path, memory_limit=128 * MIB) as server:
        yield server
        assert server.memory("VmHWM") <= 128 * MIB


def priced(calls):
    return {len(call.result().prediction) // 8 for call in calls}


def unread(channel, count):
    """Called as a stream, a unary method's reply waits in the server until it is asked for."""
    call = channel.unary_stream("/hotset.v1.Prediction/PredictBatch")
    return [call(REQUEST.SerializeToString()) for _ in range(count)]


def narrow_channel(address):
    return grpc.insecure_channel(address, [("grpc.http2.bdp_probe", 0)])


@contextmanager
def link_that_stalls(address, after):
    """A relay that stops the upload after so many bytes. Yields its address and two events."""
    stalled, resume = threading.Event(), threading.Event()

    def pump(source, sink, allowed):
        with suppress(OSError):
            while data := source.recv(64 * KIB):
                if (allowed := allowed - len(data)) < 0:
                    stalled.set()
                    resume.wait()
                sink.sendall(data)

    def relay():
        host, port = address.split(":")
        with listener.accept()[0] as near, socket.create_connection((host, int(port))) as far:
            threading.Thread(target=pump, args=(far, near, float("inf")), daemon=True).start()
            pump(near, far, after)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, daemon=True).start()
        try:
            yield f"127.0.0.1:{listener.getsockname()[1]}", stalled, resume
        finally:
            resume.set()


@pytest.mark.parametrize("connections", [1, 64])
def test_64_at_once_all_get_their_turn(server, connections):
    apart = [("grpc.use_local_subchannel_pool", 1)]
    with ExitStack() as channels:
        stubs = [
            PredictionStub(channels.enter_context(grpc.insecure_channel(server.address, apart)))
            for _ in range(connections)
        ]
        calls = [stubs[n % connections].PredictBatch.future(REQUEST) for n in range(64)]
        assert priced(calls) == {ROWS}


def test_an_upload_that_stalls_lets_other_callers_by_and_then_finishes(server):
    with (
        link_that_stalls(server.address, after=2 * MIB) as (address, stalled, resume),
        grpc.insecure_channel(address) as slow,
        grpc.insecure_channel(server.address) as quick,
    ):
        calls = [PredictionStub(slow).PredictBatch.future(REQUEST) for _ in range(8)]
        assert stalled.wait(60)
        assert priced([PredictionStub(quick).PredictBatch.future(REQUEST)]) == {ROWS}
        resume.set()
        assert priced(calls) == {ROWS}


def test_requests_that_fail_are_freed_at_once(server):
    twice = pb.PredictBatchRequest(segments=REQUEST.segments, columns=[REQUEST.columns[0]] * 8)
    with grpc.insecure_channel(server.address) as channel:
        for _ in range(24):
            with pytest.raises(grpc.RpcError, match="appears twice"):
                PredictionStub(channel).PredictBatch(twice)


def test_a_caller_that_is_slow_to_read_is_waited_for(server):
    with narrow_channel(server.address) as channel:
        calls = unread(channel, 6)
        time.sleep(1)
        with ThreadPoolExecutor(len(calls)) as readers:
            replies = map(pb.PredictBatchResponse.FromString, readers.map(b"".join, calls))
            assert {len(reply.prediction) // 8 for reply in replies} == {ROWS}


def test_callers_that_hang_up_on_a_reply_leave_no_claim_and_no_error(server):
    with narrow_channel(server.address) as channel:
        for _ in range(12):
            (call,) = unread(channel, 1)
            call.initial_metadata()
            call.cancel()
        assert priced([PredictionStub(channel).PredictBatch.future(REQUEST)]) == {ROWS}
    assert "ERROR" not in server.log
