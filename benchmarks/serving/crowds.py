"""The peak memory of a server with a full cache, under crowds of ordinary grpcio callers."""

import resource
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import grpc

from benchmarks.serving import contenders, fleet
from benchmarks.serving.races import MODELS, Row
from benchmarks.serving.traffic import PREDICT, Effort, Traffic
from hotset import Client
from hotset_core.sizes import MIB, format_size
from hotset_protos.limits import OVERLOADED
from hotset_protos.v1 import hotset_pb2 as pb

_LIMIT, _STREAMS, _IDLE = 128 * MIB, 200, 2000


def crowds(_: Effort) -> Iterator[Row]:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 4 * _IDLE), most))
    trials = {
        f"{_STREAMS} streams of 3.5 MB rows, {name}, on {count} connection{'s' * (count > 1)}": (
            partial(_heavy_streams, count, compression)
        )
        for name, compression in (("plain", None), ("gzip", grpc.Compression.Gzip))
        for count in (1, _STREAMS)
    } | {f"{_IDLE:,} connections that call once and stay": _idle_connections}
    for work, trial in trials.items():
        with contenders.hotset(fleet.packed_store(MODELS), "--memory-limit", str(_LIMIT)) as us:
            Traffic(us.address, PREDICT, range(MODELS)).run(1)
            outcomes = ", ".join(f"{n:,} {name}" for name, n in Counter(trial(us.address)).items())
            with Client(us.address) as client:
                peak = client.stats()["peak_rss_bytes"]
        yield Row(work, f"{format_size(peak)}; {outcomes}", "the limit", "128 MiB", peak / _LIMIT)


def _heavy_streams(count: int, compression: grpc.Compression | None, address: str) -> Iterator[str]:
    request = pb.PredictRequest.FromString(fleet.predict_request(0, 0))
    request.features["notes"].text = "x" * 3_500_000
    message = request.SerializeToString()
    with ExitStack() as stack:
        channels = [stack.enter_context(_own_connection(address)) for _ in range(count)]
        calls = [
            channels[n % count].stream_stream(fleet.PREDICT_STREAM)(
                iter([message]), 300, compression=compression
            )
            for n in range(_STREAMS)
        ]
        yield from map(_outcome, calls)


def _idle_connections(address: str) -> Iterator[str]:
    with ExitStack() as stack:
        for _ in range(_IDLE):
            channel = stack.enter_context(_own_connection(address))
            yield _outcome(channel.unary_stream(fleet.PREDICT)(fleet.predict_request(0, 0), 300))


def _own_connection(address: str) -> grpc.Channel:
    return grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)])


def _outcome(call: Iterator[bytes]) -> str:
    try:
        (reply,) = map(pb.PredictResponse.FromString, call)
        error = reply.error.message
    except grpc.RpcError as failure:
        error = failure.details()
    if error.startswith(OVERLOADED):
        return OVERLOADED
    if error or abs(reply.prediction - fleet.answer(0, 0)) > 1e-9:
        raise RuntimeError(f"a call failed: {error or reply}")
    return "answered"
