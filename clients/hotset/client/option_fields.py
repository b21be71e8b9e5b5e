"""A request's options as message fields, and checks that a reply has heeded them.

A server ignores fields that it does not know, so an old one would answer as if they were unset.
"""

from typing import Any

from hotset.request_options import RequestOptions
from hotset_core.errors import HotsetError
from hotset_protos.v1 import hotset_pb2 as pb

_Reply = pb.PredictResponse | pb.PredictBatchResponse | pb.DescribeResponse


def fields_for(options: RequestOptions) -> dict[str, Any]:
    return {
        "no_fallback": not options.fallback,
        "release": options.release,
        "explain": options.explain,
    }


def release_of(reply: _Reply) -> int | None:
    return reply.release if reply.HasField("release") else None


def check_heeded(options: RequestOptions, reply: _Reply, *, explained: bool = False) -> None:
    if options.release is not None and release_of(reply) != options.release:
        raise HotsetError(f"the server is too old to answer from release {options.release}")
    if options.explain and not explained:
        raise HotsetError("the server is too old to explain a price")
