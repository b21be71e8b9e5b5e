"""Crowds and stalled callers at a limit of 128 MiB. Each call is answered or told to retry."""

import gzip
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import ngh2
import pytest

from hotset_core.sizes import MIB
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_server.transport.admission import raise_open_file_limit
from tests.frames import RawCaller, framed, row
from tests.models import store_of
from tests.servers import eventually
from tests.web import WebServer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

LIMIT = 128 * MIB
SMALL = framed(row("m0", x=1))
HEAVY = row("m0", x=1, padding="p" * 3_500_000).SerializeToString()
ROWS = 60_000
BATCH = framed(
    pb.PredictBatchRequest(
        segments=pb.Texts(labels=["light"], codes=bytes(4 * ROWS)),
        columns=[pb.Column(name="x", numbers=bytes(8 * ROWS))],
    )
)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    raise_open_file_limit()
    path, keys = tmp_path_factory.mktemp("store"), [f"m{i}" for i in range(16)]
    store_of(path, dict.fromkeys(keys, 1), size=4 * MIB)
    store_of(path, {"light": 1})
    with WebServer(path, memory_limit=LIMIT, transport="ngh2") as server:
        yield server, keys


@pytest.fixture
def server(running):
    """The cache starts with all the memory that it may have."""
    server, keys = running
    server.client.warm(*keys)
    assert server.client.stats()["resident_models"] < len(keys)
    yield server
    assert server.memory("VmHWM") <= LIMIT
    assert eventually(lambda: b"requests_in_flight 0" in server.call("GET /metrics").body)


def outcome(reply):
    """The prediction of a stream of one row, or "overloaded", or else the whole error."""
    if reply.status != "OK":
        return reply.details.partition(":")[0] if "overloaded" in reply.details else reply.details
    answer = pb.PredictResponse.FromString(*reply.messages)
    return answer.error.message.partition(":")[0] or answer.prediction


@pytest.mark.parametrize(("connections", "packed"), [(1, False), (200, True)])
def test_200_streams_of_heavy_rows(server, connections, packed):
    data = framed(gzip.compress(HEAVY), 1) if packed else framed(HEAVY)

    def crowd(_):
        with RawCaller(server.address) as caller:
            streams = [
                caller.start("PredictStream", data, headers={"grpc-encoding": "gzip"})
                for _ in range(200 // connections)
            ]
            return {outcome(caller.finish(stream)) for stream in streams}

    with ThreadPoolExecutor(connections) as pool:
        outcomes = set().union(*pool.map(crowd, range(connections)))
    assert outcomes - {"overloaded"} == {2}


def test_idle_connections_make_way_for_new_callers(server):
    with ExitStack() as stack:
        busy = stack.enter_context(RawCaller(server.address))
        stream = busy.start("PredictStream", end=False)
        callers = [stack.enter_context(RawCaller(server.address)) for _ in range(2400)]
        assert callers[-1].call("Predict", SMALL).predictions == [2]
        assert callers[-1000].call("Predict", SMALL).predictions == [2]
        with pytest.raises((AssertionError, OSError, ngh2.NGH2Error)):
            callers[0].call("Predict", SMALL)
        busy.h2.send_data(stream, SMALL, end_stream=True)
        assert busy.finish(stream).predictions == [2]


def test_connections_that_stop_within_a_header_are_counted_by_what_they_sent(server):
    with ExitStack() as stack:
        for _ in range(2000):
            stack.enter_context(server.connect()).sendall(b"GET / HTTP/1.1\r\nX: " + b"x" * 30_000)
        body = {"segment": "m3", "features": {"x": 1}}
        assert eventually(lambda: server.call("POST /v1/predict", body).code == 200)


def test_streams_past_their_share_are_overloaded_and_whole_calls_still_pass(server):
    with ExitStack() as stack:
        callers = [stack.enter_context(RawCaller(server.address)) for _ in range(6)]
        for caller in callers:
            for _ in range(200):
                caller.start("PredictStream", framed(HEAVY)[:16_000], end=False)
            caller.ping()
            caller.ping()
        assert {outcome(reply) for reply in callers[-1].replies.values()} == {"overloaded"}
        assert server.call("GET /v2/health/live").code == 200


def test_stalled_senders_and_readers_delay_nobody_on_their_connection(server):
    """The stalled calls would last 30 s, so they are all still open when the others are done."""
    with RawCaller(server.address) as caller:
        stalled = [caller.start("Predict", framed(HEAVY)[:100_000], end=False) for _ in range(10)]
        caller.deaf.update(unread := [caller.start("PredictBatch", BATCH) for _ in range(3)])
        caller.run_until(lambda: all(caller.replies[stream].data for stream in unread))
        assert caller.call("Predict", SMALL).predictions == [2]
        assert caller.call("Predict", framed(HEAVY)).predictions == [2]
        assert not any(caller.replies[stream].closed for stream in stalled + unread)
        for stream in stalled:
            caller.h2.send_data(stream, framed(HEAVY)[100_000:], end_stream=True)
        assert [caller.finish(stream).predictions for stream in stalled] == [[2]] * 10


def test_callers_that_hoard_memory_are_dropped_with_statuses_that_are_retried(server):
    with RawCaller(server.address) as caller:
        sender = caller.start("Predict", framed(HEAVY)[:-1], end=False)
        caller.run_until(lambda: not caller.h2.queued_body_size(sender))
        caller.deaf.update(unread := [caller.start("PredictBatch", BATCH) for _ in range(12)])
        replies = [caller.replies[stream] for stream in unread]
        caller.run_until(lambda: all(reply.data or reply.closed for reply in replies))
        assert caller.call("Predict", framed(HEAVY)).predictions == [2]
        assert outcome(caller.finish(sender)) == "overloaded"
        assert {reply.reset_code for reply in replies} == {0, ngh2.ErrorCode.REFUSED_STREAM}


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("PredictBatch", b"\x12\x00" * 2_000_000),
        ("Describe", b"\x0a\x00" * 2_000_000),
        ("Describe", b"\x8a\x00\x00" * 1_300_000),
        ("/inference.GRPCInferenceService/ModelInfer", b"\x2a\x04\x22\x02\x0a\x00" * 600_000),
        ("Predict", row("m0", x="😀" + "9" * 4_000_000).SerializeToString()),
    ],
    ids=range(5),
)
def test_a_message_that_decodes_to_far_more_is_refused_unparsed(server, method, message):
    with RawCaller(server.address) as caller:
        reply = caller.call(method, framed(message))
    assert (reply.status, "overloaded" in reply.details) == ("RESOURCE_EXHAUSTED", False)
