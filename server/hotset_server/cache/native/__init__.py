"""The compiled forms of what the cache does on every request and every miss.

Each has a twin in Python, of the same name and interface, which documents it. The twins run where
Hotset was installed without a compiler, or when HOTSET_KERNEL is `numpy`.
"""

import os
from importlib import import_module
from types import ModuleType
from typing import Protocol, TypeVar


class _Named(Protocol):
    __name__: str


T = TypeVar("T", bound=_Named)


def _load() -> ModuleType | None:
    if os.environ.get("HOTSET_KERNEL") == "numpy":
        return None
    try:
        return import_module(f"{__name__}._native")
    except ImportError:
        return None


MODULE = _load()


def compiled(twin: T) -> T:
    """The compiled form of a class or function if there is one, or else `twin` itself."""
    return twin if MODULE is None else getattr(MODULE, twin.__name__)
