"""The generated stubs' methods, by name."""

from typing import Any

import grpc

from hotset_protos.v1.hotset_pb2_grpc import AdminStub, PredictionStub

CALLS_AT_ONCE = 16
"""Calls of one batch or stream that are in flight together behind a proxy."""


def methods_on(channel: grpc.Channel | grpc.aio.Channel) -> dict[str, Any]:
    stubs: tuple[Any, ...] = (PredictionStub, AdminStub)
    return {name: method for stub in stubs for name, method in vars(stub(channel)).items()}
