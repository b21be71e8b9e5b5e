"""The cases of gRPC's interop-test-descriptions.md that apply, on both transports."""

import gzip
import queue
import sys

import grpc
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_reflection.v1alpha import reflection_pb2
from grpc_reflection.v1alpha.reflection_pb2_grpc import ServerReflectionStub

import hotset_server.rpc
from hotset import InvalidArgumentError
from hotset_protos.limits import MAX_MESSAGE_BYTES
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_server.rpc.methods import STATUS_CODES
from hotset_server.rpc.server import import_transport
from tests.frames import RawCaller, framed, row
from tests.servers import eventually
from tests.web import status_of

COMPRESSIONS = [grpc.Compression.NoCompression, grpc.Compression.Gzip, grpc.Compression.Deflate]


def padded(size):
    """A request of exactly this size."""
    requests = (row(x=1, padding="p" * length) for length in range(size - 36, size - 60, -1))
    return next(request for request in requests if request.ByteSize() == size)


def test_empty_unary_and_empty_stream(stub):
    assert stub.Describe(pb.DescribeRequest()).release == 2
    assert list(stub.PredictStream(iter([]))) == []


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_messages_on_either_side_of_each_threshold(stub, compression):
    sizes = [100, 1024, 1025, 16_384, 16_385, 20_000, 32_768, 271_828, MAX_MESSAGE_BYTES]
    requests = [*map(padded, sizes)]
    assert [stub.Predict(r, compression=compression).prediction for r in requests] == [101] * 9
    replies = stub.PredictStream(iter(requests[:-1] * 2), compression=compression)
    assert [reply.prediction for reply in replies] == [101] * 16
    too_large = padded(MAX_MESSAGE_BYTES + 1)
    assert status_of(stub.Predict, too_large, compression=compression)[0] == "RESOURCE_EXHAUSTED"


def test_ping_pong(stub):
    requests = queue.Queue()
    replies = stub.PredictStream(iter(requests.get, None))
    for size in (27_182, 80, 1828, 45_904):
        requests.put(padded(size))
        assert next(replies).prediction == 101
    requests.put(None)
    assert list(replies) == []


def test_a_long_stream_outlasts_its_window_many_times(stub):
    replies = stub.PredictStream(row(x=n, padding="p" * 200) for n in range(1000))
    assert [reply.prediction for reply in replies] == list(range(100, 1100))


def test_compressed_and_plain_messages_mix_on_a_stream(server):
    packed = framed(gzip.compress(row(x=1).SerializeToString()), flag=1)
    with RawCaller(server.address) as caller:
        reply = caller.call(
            "PredictStream", packed, framed(row(x=2)), headers={"grpc-encoding": "gzip"}
        )
    assert (reply.status, reply.predictions) == ("OK", [101, 102])


def test_cancelled_calls_do_not_end_their_connection(server):
    with RawCaller(server.address) as caller:
        bystander = caller.start("PredictStream", framed(row(x=1)), end=False)
        for count in range(300):
            caller.h2.reset_stream(caller.start("Predict", end=False))
            if count % 50 == 0:
                caller.ping()
        caller.h2.send_data(bystander, framed(row(x=2)), end_stream=True)
        assert caller.finish(bystander).predictions == [101, 102]
    assert eventually(lambda: server.client.stats()["leases"] == 0)


def test_the_server_ends_a_call_at_its_deadline(server, transport):
    with RawCaller(server.address) as caller:
        reply = caller.call("PredictStream", end=False, headers={"grpc-timeout": "50m"})
    # grpcio resets the stream, and leaves the status to the caller's own timer.
    assert reply.status == "DEADLINE_EXCEEDED" or (transport == "grpcio" and reply.reset_code)


def test_a_status_message_keeps_its_unicode_and_percent_signs(stub):
    segment = "100% ☺/%41 😈"
    status, details = status_of(stub.Predict, row(segment, x=1))
    assert status == "NOT_FOUND"
    assert f'"{segment}"' in details


def test_a_failure_is_one_frame_so_that_a_proxy_may_retry_it(server):
    with RawCaller(server.address) as caller:
        events, record = [], caller._record
        caller._record = lambda event: (events.append(type(event).__name__), record(event))
        assert caller.call("Predict", framed(row("bmw", x=1))).status == "NOT_FOUND"
    assert "TrailersReceived" not in events


@pytest.mark.parametrize("path", ["/hotset.v1.Prediction/Guess", "/hotset.v1.Oracle/Predict"])
def test_unknown_methods_and_services(channel, path):
    assert status_of(channel.unary_unary(path), b"") == (
        "UNIMPLEMENTED",
        f'there is no method "{path}"',
    )


def test_custom_metadata_is_ignored(stub):
    metadata = [("x-text", "value"), ("x-raw-bin", b"\xab\xff\x00")]
    assert stub.Predict(row(x=1), metadata=metadata).prediction == 101


@pytest.mark.parametrize("with_stream", [False, True])
def test_a_caller_may_ping_as_often_as_it_likes(server, with_stream):
    with RawCaller(server.address) as caller:
        if with_stream:
            caller.start("PredictStream", end=False)
        for _ in range(20):
            caller.ping()
        assert caller.call("Predict", framed(row(x=1))).predictions == [101]


def test_reflection_finds_methods_fields_and_files(channel):
    def ask(**question):
        request = reflection_pb2.ServerReflectionRequest(**question)
        (reply,) = ServerReflectionStub(channel).ServerReflectionInfo(iter([request]))
        assert reply.original_request == request
        files = reply.file_descriptor_response.file_descriptor_proto
        return (
            FileDescriptorProto.FromString(files[0]).name
            if files
            else reply.error_response.error_code
        )

    for symbol in ("Prediction", "Prediction.Predict", "Value", "Value.text"):
        assert ask(file_containing_symbol=f"hotset.v1.{symbol}") == pb.DESCRIPTOR.name
    assert ask(file_by_filename=pb.DESCRIPTOR.name) == pb.DESCRIPTOR.name
    assert ask(file_containing_symbol="hotset.v1.Prediction.Guess") == STATUS_CODES["NOT_FOUND"]


def test_status_codes_are_grpcs():
    assert {code.name: code.value[0] for code in grpc.StatusCode} == STATUS_CODES


def test_grpcio_takes_over_where_ngh2_is_not_installed(monkeypatch):
    assert import_transport("auto").__module__.endswith("ngh2_transport")
    monkeypatch.setitem(sys.modules, "ngh2", None)
    monkeypatch.delitem(sys.modules, "hotset_server.transport.http2")
    monkeypatch.delitem(sys.modules, "hotset_server.rpc.ngh2_transport")
    monkeypatch.delattr(hotset_server.rpc, "ngh2_transport")
    assert import_transport("auto").__module__.endswith("grpcio_transport")
    with pytest.raises(InvalidArgumentError, match="cannot use ngh2"):
        import_transport("ngh2")
