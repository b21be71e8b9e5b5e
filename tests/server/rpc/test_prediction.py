"""hotset.v1 as a caller with nothing but the generated stubs meets it."""

import queue
import signal
import struct
import time

import grpc
import pytest

from hotset_core.sizes import MIB
from hotset_protos.limits import MAX_FEATURES, MAX_MESSAGE_BYTES, MAX_ROWS
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_protos.v1.hotset_pb2_grpc import PredictionStub
from tests.frames import row
from tests.models import model, store_of
from tests.servers import Server, eventually


def batch(rows, *columns, label="vw/golf"):
    return pb.PredictBatchRequest(
        segments=pb.Texts(labels=[label], codes=bytes(4 * rows)), columns=columns
    )


def refusal(method, request):
    with pytest.raises(grpc.RpcError) as failure:
        method(request)
    return failure.value.code().name, failure.value.details()


def test_a_reply_names_the_model_and_version(stub, server):
    reply = stub.Predict(row(" VW/Golf", x=1, unused="ignored"))
    assert reply == pb.PredictResponse(
        prediction=101, low=100, high=102, model="vw/golf", version=1, release=2
    )
    assert stub.Predict(row(x=None)).prediction == 100
    assert not any(map(server.has_loaded, ("sklearn", "lightgbm", "polars", "scipy")))


@pytest.mark.parametrize(
    ("request_", "status", "words"),
    [
        (row("bmw/x1", x=1), "NOT_FOUND", '"bmw/x1"'),
        (row(), "INVALID_ARGUMENT", '"x" is missing'),
        (row(x="lots"), "INVALID_ARGUMENT", '"x" is "lots"'),
        (row(x=float("inf")), "INVALID_ARGUMENT", '"x"'),
        (row("\U0001f697" * 1024, x=1), "NOT_FOUND", "\U0001f697"),
        (row("a" * 100_000, x=1), "RESOURCE_EXHAUSTED", "1024 characters"),
        (row(**{f"f{n}": 0 for n in range(MAX_FEATURES + 1)}), "RESOURCE_EXHAUSTED", "features"),
        (row(x="9" * MAX_MESSAGE_BYTES), "RESOURCE_EXHAUSTED", ""),
    ],
    ids=range(8),
)
def test_a_bad_row_gets_a_status_that_names_the_cause(stub, request_, status, words):
    got, message = refusal(stub.Predict, request_)
    assert got == status
    assert words in message


@pytest.mark.parametrize(
    ("request_", "status", "words"),
    [
        (batch(2, pb.Column(name="x", numbers=bytes(8))), "INVALID_ARGUMENT", '"x" has 8 bytes'),
        (batch(0, pb.Column(name="x"), pb.Column(name="x")), "INVALID_ARGUMENT", "twice"),
        (
            batch(1, pb.Column(name="x", texts=pb.Texts(codes=struct.pack("<i", 3)))),
            "INVALID_ARGUMENT",
            "code outside",
        ),
        (batch(MAX_ROWS + 1), "RESOURCE_EXHAUSTED", "65,536"),
    ],
    ids=range(4),
)
def test_a_malformed_batch_is_refused_whole(stub, request_, status, words):
    got, message = refusal(stub.PredictBatch, request_)
    assert got == status
    assert words in message


def test_bytes_that_are_no_message_are_an_invalid_argument(channel):
    status, _ = refusal(channel.unary_unary("/hotset.v1.Prediction/Predict"), b"\xff\xff\xff")
    assert status == "INVALID_ARGUMENT"


def test_a_failed_row_does_not_end_a_stream(stub):
    replies = stub.PredictStream(iter([row(x=1), row("bmw", x=1), row(x="?"), row(x=2)]))
    assert [reply.error.status or reply.prediction for reply in replies] == [
        101,
        "NOT_FOUND",
        "INVALID_ARGUMENT",
        102,
    ]


def test_callers_that_never_send_their_request_hold_nobody_up(channel, stub):
    silence = queue.Queue()
    predict = channel.stream_unary("/hotset.v1.Prediction/Predict")
    stalled = [predict.future(iter(silence.get, None)) for _ in range(6)]
    time.sleep(0.1)
    try:
        assert stub.Predict(row(x=1), timeout=20).prediction == 101
    finally:
        for call in stalled:
            call.cancel()
            silence.put(None)


def test_cancelled_streams_leave_no_lease_and_no_memory_behind(server, stub):
    sizes = []
    for _ in range(4):
        for _ in range(150):
            replies = stub.PredictStream(iter([row(x=1, padding="p" * 20_000)] * 5))
            assert next(replies).prediction == 101
            replies.cancel()
        sizes.append(server.memory("VmRSS"))
    eventually(lambda: server.client.stats()["leases"] == 0)
    assert sizes[-1] - sizes[0] < 4 * MIB


@pytest.fixture
def slow(tmp_path):
    """A store, and a batch that keeps its server busy for a while."""
    store_of(tmp_path, {"vw/golf": 100}).publish("slow", model(1, 8 * MIB))
    return tmp_path, batch(30_000, pb.Column(name="x", numbers=bytes(8 * 30_000)), label="slow")


def test_overload_is_refused_at_once_and_stats_still_answer(slow, transport):
    store, work = slow
    with (
        Server(store, max_in_flight=1, threads=1, transport=transport) as server,
        grpc.insecure_channel(server.address) as busy,
        grpc.insecure_channel(server.address, [("grpc.use_local_subchannel_pool", 1)]) as other,
    ):
        grpc.channel_ready_future(other).result(30)
        server.client.stats()  # The first asks about the server, which takes the one place.
        running = PredictionStub(busy).PredictBatch.future(work)
        eventually(lambda: server.client.stats()["leases"])
        status, message = refusal(PredictionStub(other).Predict, row(x=1))
        assert (status, message.split(":")[0]) == ("RESOURCE_EXHAUSTED", "overloaded")
        assert len(running.result().prediction) == 8 * 30_000


def test_sigterm_finishes_calls_in_flight_and_ends_idle_streams(slow, transport):
    store, work = slow
    with (
        Server(store, drain_seconds=200, transport=transport) as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        rows = queue.Queue()
        rows.put(row(x=1))
        stream = PredictionStub(channel).PredictStream(iter(rows.get, None))
        assert next(stream).prediction == 101
        running = PredictionStub(channel).PredictBatch.future(work)
        eventually(lambda: server.client.stats()["leases"])
        server.process.send_signal(signal.SIGTERM)
        assert len(running.result().prediction) == 8 * 30_000
        assert refusal(next, stream)[0] == "UNAVAILABLE"
        rows.put(None)
        assert server.process.wait(60) == 0


def test_one_connection_queues_its_own_excess_and_none_is_refused(stub):
    calls = [stub.Predict.future(row(x=n)) for n in range(1000)]
    assert [call.result().prediction for call in calls] == list(range(100, 1100))
