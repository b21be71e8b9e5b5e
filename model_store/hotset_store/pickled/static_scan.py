"""Learns what a pickle holds without running it: nothing is imported and nothing is called."""

import io
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, BinaryIO, ClassVar

from hotset_core.errors import DataLossError, HotsetError
from hotset_core.sizes import MIB
from hotset_store.formats import lightgbm_text
from hotset_store.formats.compression import decompressed
from hotset_store.model.interface import Footprint
from hotset_store.pickled.frames import frame_library

_CHUNK = 2**16
_SHORT = 256
_HAS_OBJECTS = 1  # A flag of NumPy's dtypes.

# What LightGBM allocates for a tree, and for each number in the tree's text.
_TREE_BYTES, _NUMBER_BYTES = 1400, 8

_NATIVE = ("xgboost", "catboost")
_NATIVE_BYTES = 2**16
_NATIVE_COPIES = 3
"""XGBoost reads its bytes into a tree of JSON values, and writes another when it is measured."""


@dataclass(slots=True)
class StaticScan:
    """What a pickle imports and how much memory it takes, found without running it."""

    modules: set[str] = field(default_factory=set)
    sklearn_version: str = ""
    needs_frames: bool = False
    """Whether it was fitted on named columns, and so must be given a data frame."""
    booster_bytes: int = 0
    """What LightGBM will hold outside Python."""
    stored_native_bytes: int = 0
    size: int = 0
    """Uncompressed. What is not counted below describes Python objects."""
    arrays: int = 0
    blobs: int = 0
    texts: int = 0
    window: int = 0

    @property
    def native_bytes(self) -> int:
        """What XGBoost and CatBoost will hold outside Python, beyond the size of their bytes."""
        native = any(module.startswith(_NATIVE) for module in self.modules)
        return self.stored_native_bytes or native * (_NATIVE_BYTES + 2 * self.blobs)

    @property
    def libraries(self) -> tuple[str, ...]:
        found = {module.partition(".")[0] for module in self.modules} | {"joblib"}
        # LightGBM keeps its features' names in its text, and a pipeline around it needs them too.
        if self.needs_frames or {"lightgbm", "sklearn"} <= found:
            found.add(frame_library())
        if found & {"lightgbm", "xgboost"}:
            found.add("sklearn")
        if "skops" in found:  # Its loader imports all of scikit-learn, and with that any PyTorch.
            found |= {"skops.io", "torch"}
        if found & set(_NATIVE):
            found.add(frame_library())
        return tuple(sorted(found - sys.stdlib_module_names - {"__builtin__", "copy_reg", "numpy"}))

    @property
    def footprint(self) -> Footprint:
        objects = self.size - self.arrays - self.blobs - self.texts
        resident = self.arrays + self.blobs + self.texts + self.booster_bytes + 16 * objects
        resident += self.native_bytes
        # Unpickling keeps every part to the end, so an array that scikit-learn copies is there
        # twice. Bytes are copied into an array first; text is decoded, checked and encoded again.
        copies = self.arrays + 2 * self.blobs + 6 * self.texts + 48 * objects
        copies += _NATIVE_COPIES * self.native_bytes
        peak = resident + copies + min(self.window, self.size) + 2 * MIB
        return Footprint(resident + 2**14, peak, self.libraries)


def scan_pickle(file: BinaryIO, *, check_boosters: bool = False) -> StaticScan:
    """Read to the pickle's end. To `check_boosters` takes memory in proportion to them."""
    found = StaticScan()
    try:
        plain, found.window = decompressed(file)
        _DryRun(_Counted(plain, found), found, check_boosters).load()
    except HotsetError as error:
        raise DataLossError(str(error)) from None
    except ImportError as error:
        raise DataLossError(f"it is compressed with {error.name}, which is not installed") from None
    except Exception:
        raise DataLossError("it is not a joblib or pickle file, or it is cut off") from None
    return found


class _Counted:
    def __init__(self, file: BinaryIO, found: StaticScan) -> None:
        self._file, self._found = file, found

    def read(self, size: int, /) -> bytes:
        return self._count(self._file.read(size))

    def readline(self) -> bytes:
        return self._count(self._file.readline())

    def _count(self, data: bytes) -> bytes:
        self._found.size += len(data)
        return data


class _Stub:
    """Stands for any class, function or object, and only remembers how it was made."""

    name = ""
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __new__(cls, *arguments: Any, **_: Any) -> "_Stub":
        # A class that was pickled by value is itself one of these, rather than a type.
        made = object.__new__(cls if isinstance(cls, type) else _Stub)
        made.arguments = arguments
        return made

    def __call__(self, *arguments: Any) -> "_Stub":
        return _Stub(*arguments)

    def _ignore(self, *_: Any) -> None:
        pass

    append = extend = add = __setitem__ = _ignore


class _DryRun(pickle._Unpickler):
    """Python's own unpickler, given stub classes, and skipping whatever is large."""

    stack: list[Any]
    read: Callable[[int], bytes]

    def __init__(self, file: _Counted, found: StaticScan, check_boosters: bool) -> None:
        super().__init__(file)
        self._file, self._found, self._check_boosters = file, found, check_boosters

    def find_class(self, module: str, name: str) -> type[_Stub]:
        self._found.modules.add(module)
        return type("Stub", (_Stub,), {"name": name})

    def _build(self) -> None:
        state, made = self.stack.pop(), self.stack[-1]
        if not isinstance(made, _Stub):
            return
        if made.name == "dtype":
            made.state = state
        elif made.name == "NumpyArrayWrapper":
            self._skip_array(state)
        elif isinstance(state, dict):
            if isinstance(version := state.get("_sklearn_version"), str):
                self._found.sklearn_version = version
            self._found.needs_frames |= "feature_names_in_" in state
            text = state.get("_handle", state.get("handle"))
            if made.name == "Booster" and self._check_boosters and isinstance(text, str):
                lightgbm_text.check_for_lightgbm(text)

    def _skip_array(self, wrapper: dict[str, Any]) -> None:
        """joblib writes an array's bytes between the pickle's instructions."""
        dtype = wrapper["dtype"]
        item_size, flags = dtype.state[5], dtype.state[7]
        if flags & _HAS_OBJECTS:
            _DryRun(self._file, self._found, self._check_boosters).load()
            return
        size = prod(wrapper["shape"]) * (
            item_size if item_size >= 0 else int(dtype.arguments[0][1:])
        )
        self._found.arrays += size
        if wrapper.get("numpy_array_alignment_bytes") is not None:
            size += self._file.read(1)[0]
        for start in range(0, size, _CHUNK):
            _read_exactly(self._file.read, min(_CHUNK, size - start))

    def _bytes(self, length_size: int) -> None:
        size = int.from_bytes(self.read(length_size), "little")
        self._found.blobs += size
        for start in range(0, size, _CHUNK):
            _read_exactly(self.read, min(_CHUNK, size - start))
        self.stack.append(b"")

    def _text(self, length_size: int) -> None:
        size = int.from_bytes(self.read(length_size), "little")
        kept, is_booster = io.BytesIO(), False
        for start in range(0, size, _CHUNK):
            chunk = _read_exactly(self.read, min(_CHUNK, size - start))
            if is_booster := is_booster or (start == 0 and chunk.startswith(b"tree\n")):
                self._found.booster_bytes += booster_bytes(chunk)
            if size <= _SHORT or self._check_boosters:
                kept.write(chunk)
        if size > _SHORT:
            self._found.texts += size
        self.stack.append(kept.getvalue().decode(errors="replace"))

    dispatch: ClassVar[dict[int, Any]] = pickle._Unpickler.dispatch | {
        pickle.BUILD[0]: _build,
        pickle.BINBYTES[0]: partial(_bytes, length_size=4),
        pickle.BINBYTES8[0]: partial(_bytes, length_size=8),
        pickle.BYTEARRAY8[0]: partial(_bytes, length_size=8),
        pickle.BINUNICODE[0]: partial(_text, length_size=4),
        pickle.BINUNICODE8[0]: partial(_text, length_size=8),
    }


def booster_bytes(text: bytes) -> int:
    """What LightGBM holds after it loads this much of a model's text."""
    return _TREE_BYTES * text.count(b"\nTree=") + _NUMBER_BYTES * text.count(b" ")


def _read_exactly(read: Callable[[int], bytes], size: int) -> bytes:
    if len(data := read(size)) < size:
        raise EOFError
    return data
