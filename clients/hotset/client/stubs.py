"""The generated stubs' methods, by name."""

from typing import Any

import grpc

from hotset_protos.v1.hotset_pb2_grpc import AdminStub, PredictionStub

SHARDS_AT_ONCE = 8
"""Calls of one batch that are in flight together behind a proxy, to keep the replicas busy."""


def methods_on(channel: grpc.Channel | grpc.aio.Channel) -> dict[str, Any]:
    stubs: tuple[Any, ...] = (PredictionStub, AdminStub)
    return {name: method for stub in stubs for name, method in vars(stub(channel)).items()}
