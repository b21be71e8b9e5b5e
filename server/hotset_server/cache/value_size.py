"""How much memory a Python value holds."""

import gc
import pickle
import sys
from contextlib import suppress
from types import BuiltinFunctionType, FunctionType, ModuleType

import numpy as np

_SHARED = (type, ModuleType, FunctionType, BuiltinFunctionType)
_TRANSPARENT = {"builtins", "collections", "numpy"}


def measure(value: object) -> int:
    """The bytes of the value and all that it keeps alive, but for classes, functions and modules.

    An extension type (a fitted tree, a Polars frame) may hide memory from that walk, so a value
    that contains one counts for at least the length of its pickle.
    """
    total, opaque = 0, False
    seen = {id(value)}
    unvisited = [value]
    while unvisited:
        part = unvisited.pop()
        if isinstance(part, _SHARED):
            continue
        transparent = type(part).__module__ in _TRANSPARENT
        opaque |= not transparent
        # A pandas frame's own __sizeof__ includes the arrays that the walk will come to.
        total += sys.getsizeof(part) if transparent else type(part).__basicsize__
        for child in _children(part):
            if id(child) not in seen:
                seen.add(id(child))
                unvisited.append(child)
    return max(total, _pickled_length(value)) if opaque else total


def _children(part: object) -> list[object]:
    if isinstance(part, np.ndarray):
        return [part.base, *(part.flat if part.dtype == object else ())]
    if isinstance(part, dict):  # the collector skips keys when all are text
        return [*part, *gc.get_referents(part)]
    return gc.get_referents(part)


class _Tally:
    length = 0

    def write(self, data: bytes) -> None:
        self.length += memoryview(data).nbytes


def _pickled_length(value: object) -> int:
    tally = _Tally()
    with suppress(Exception):  # what cannot be pickled still counts as far as it got
        pickle.dump(value, tally, protocol=5)
    return tally.length
