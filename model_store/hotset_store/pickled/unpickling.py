"""Loads pickles and joblib's files with Python's compiled unpickler.

joblib writes each array's bytes after a small wrapper object, and reads them back with Python's
pure unpickler, which takes several times as long. Here the wrapper asks for the instruction
BINPERSID to be read next, and `persistent_load` answers that with the array.
"""

import pickle
from math import prod
from typing import Any, BinaryIO

import numpy as np

_CHUNK = 2**18


def load(file: BinaryIO) -> tuple[Any, list[Any]]:
    """The object, and every instance of a class in it that is not held in an array."""
    unpickler = _Unpickler(_Stream(file))
    loaded = unpickler.load()
    return loaded, [
        part for part in unpickler.memo.copy().values() if type(part) in unpickler.classes
    ]


class _Stream:
    """A file that cannot be peeked into, so that the unpickler reads no further than it must."""

    def __init__(self, file: BinaryIO) -> None:
        self._read = file.read
        self.readline, self.readinto = file.readline, file.readinto  # type: ignore[attr-defined]
        self.array_is_next = False

    def read(self, size: int, /) -> bytes:
        if self.array_is_next:
            self.array_is_next = False
            return pickle.BINPERSID
        return self._read(size)


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: _Stream) -> None:
        super().__init__(stream)
        self._stream = stream
        self.classes: set[object] = set()

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) != ("joblib.numpy_pickle", "NumpyArrayWrapper"):
            found = super().find_class(module, name)
            if isinstance(found, type):
                self.classes.add(found)
            return found
        stream = self._stream

        class Wrapper:
            def __setstate__(self, state: dict[str, Any]) -> None:
                self.state, stream.array_is_next = state, True

        return Wrapper

    def persistent_load(self, wrapper: Any) -> Any:
        state, stream = wrapper.state, self._stream
        dtype, shape = state["dtype"], state["shape"]
        if dtype.hasobject:
            return pickle.load(stream)
        if state.get("numpy_array_alignment_bytes") is not None:
            stream.read(stream.read(1)[0])
        array = np.empty(prod(shape), dtype)
        space = array.view(np.uint8)
        for start in range(0, len(space), _CHUNK):
            chunk = space[start : start + _CHUNK]
            if stream.readinto(chunk) < len(chunk):
                raise EOFError("it is cut off inside an array")
        if not dtype.isnative:
            array = array.astype(dtype.newbyteorder("="))
        shaped = array.reshape(shape, order=state["order"])
        return np.asmatrix(shaped) if state["subclass"] is np.matrix else shaped
