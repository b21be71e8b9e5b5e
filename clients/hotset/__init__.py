"""Hotset serves more regression models than fit in RAM. This is all of its Python API."""

from importlib import import_module
from typing import TYPE_CHECKING

from hotset_core.errors import (
    DataLossError,
    DeadlineExceededError,
    HotsetError,
    InvalidArgumentError,
    NotFoundError,
    OverloadedError,
    PermissionDeniedError,
    ResourceExhaustedError,
    UnauthenticatedError,
    UnavailableError,
)

if TYPE_CHECKING:
    from hotset.client.asynchronous import AsyncClient
    from hotset.client.blocking import Client
    from hotset.client.results import Prediction
    from hotset.publishing import publish
    from hotset_server.cache.standalone import Cache, memoize

__all__ = [
    "AsyncClient",
    "Cache",
    "Client",
    "DataLossError",
    "DeadlineExceededError",
    "HotsetError",
    "InvalidArgumentError",
    "NotFoundError",
    "OverloadedError",
    "PermissionDeniedError",
    "Prediction",
    "ResourceExhaustedError",
    "UnauthenticatedError",
    "UnavailableError",
    "memoize",
    "publish",
]

# Imported on first use, so that a client loads no server, and a cache no gRPC.
_HOMES = {
    "AsyncClient": "hotset.client.asynchronous",
    "Cache": "hotset_server.cache.standalone",
    "Client": "hotset.client.blocking",
    "Prediction": "hotset.client.results",
    "memoize": "hotset_server.cache.standalone",
    "publish": "hotset.publishing",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'hotset' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
