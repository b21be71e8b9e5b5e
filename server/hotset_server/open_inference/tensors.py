"""From tensors, raw or typed, to one row of values or to columns."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from hotset_core.batch import Column, Floats, Texts, Value
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_protos.limits import MAX_FEATURES, MAX_LABELS, MAX_ROWS
from hotset_server.open_inference.elements import NARROW_FLOATS, TEXT_DECODERS
from hotset_server.transport.limits import check_limit, widening_bytes

TEXT = "BYTES"

# `struct` and NumPy read these letters alike.
_LETTERS = {
    "BOOL": "?",
    "INT8": "b",
    "INT16": "h",
    "INT32": "i",
    "INT64": "q",
    "UINT8": "B",
    "UINT16": "H",
    "UINT32": "I",
    "UINT64": "Q",
    "FP16": "e",
    "FP32": "f",
    "FP64": "d",
}
_WIDTHS = {datatype: struct.calcsize("<" + letter) for datatype, letter in _LETTERS.items()}
_LABEL_BYTES = 128
_LENGTH = struct.Struct("<I")
_RAW = (bytes, memoryview)


class Tensor(NamedTuple):
    """A table of `rows` by `width` elements. Made by `tensor`, which checks it."""

    name: str
    datatype: str
    rows: int
    width: int
    data: Any
    """Raw bytes, or a flat sequence of numbers or else of text."""
    content_type: str
    """How MLServer's codecs say that text is encoded. It may be empty."""

    def row(self) -> Sequence[Value]:
        """The elements of a tensor that has one row. No NumPy: this is the hit path."""
        if self.datatype == TEXT:
            return list(self._texts())
        numbers = self.data
        if isinstance(numbers, _RAW):
            numbers = struct.unpack(f"<{self.width}{_LETTERS[self.datatype]}", numbers)
        if narrow := NARROW_FLOATS.get(self.datatype):
            return [narrow.decimal(float(number)) for number in numbers]
        return [*map(float, numbers)]

    def columns(self) -> list[Column]:
        if self.datatype == TEXT:
            texts = _dictionary(self._texts())
            codes = texts.codes.reshape(self.rows, self.width)
            return [Texts(texts.labels, column) for column in codes.T]
        numbers = self._numbers()
        if narrow := NARROW_FLOATS.get(self.datatype):
            narrow.decimals(numbers)
        return list(numbers.reshape(self.rows, self.width).T)

    def _numbers(self) -> Floats:
        if not isinstance(self.data, _RAW):
            return np.fromiter(self.data, np.float64, len(self.data))
        numbers = np.frombuffer(self.data, "<" + _LETTERS[self.datatype])
        with np.errstate(invalid="ignore"):  # A signalling NaN is as null as any other.
            return numbers.astype(np.float64, copy=False)

    def _texts(self) -> Iterator[str | None]:
        """The protocol has no null, so an empty element stands for one."""
        elements = self._raw_elements() if isinstance(self.data, _RAW) else self.data
        decode, text = TEXT_DECODERS.get(self.content_type), ""
        try:
            for element in elements:
                text = element if isinstance(element, str) else str(element, "utf-8")
                yield (decode(text) if decode and text else text) or None
        except UnicodeDecodeError:
            raise fault(self.name, "holds bytes that are not UTF-8 text") from None
        except ValueError:
            what = f"holds {quoted(text)}, which is not one value in {self.content_type}"
            raise fault(self.name, what) from None

    def _raw_elements(self) -> Iterator[bytes]:
        data, end, count = self.data, 0, self.rows * self.width
        for _ in range(count):
            start = end + _LENGTH.size
            end = start + (_LENGTH.unpack_from(data, end)[0] if start <= len(data) else 0)
            if end > len(data):
                break
            yield data[start:end]
        if end != len(data):
            raise fault(self.name, f"is not {count:,} elements, each after its 4-byte length")


def tensor(name: str, datatype: str, shape: Sequence[int], data: Any, content_type: str) -> Tensor:
    if not 1 <= len(shape) <= 2:
        raise fault(name, f"has {len(shape)} dimensions; send [N], [N, 1] or [N, F]")
    rows, width = shape[0], shape[1] if len(shape) == 2 else 1
    if not (0 <= rows <= MAX_ROWS and 0 < width <= MAX_FEATURES):
        check_limit(rows, MAX_ROWS, "rows")
        check_limit(width, MAX_FEATURES, "columns")
        raise fault(name, f"has the impossible shape {list(shape)}")
    if datatype not in _LETTERS and datatype != TEXT:
        known = ", ".join([*_LETTERS, TEXT])
        raise fault(name, f"has the datatype {quoted(datatype)}, which is none of {known}")
    if not isinstance(data, _RAW):
        expected, unit = rows * width, "elements"
    elif datatype != TEXT:
        expected, unit = rows * width * _WIDTHS[datatype], "bytes"
    else:
        expected, unit = len(data), ""  # Only reading it will tell.
    if len(data) != expected:
        raise fault(
            name, f"has {len(data):,} {unit}, but {datatype} {list(shape)} takes {expected:,}"
        )
    return Tensor(name, datatype, rows, width, data, content_type)


def fault(name: str, what: str) -> InvalidArgumentError:
    return InvalidArgumentError(f"input {quoted(name)} {what}")


def unpacked_bytes(datatype: str, shape: Sequence[int], contents: memoryview) -> int:
    """What a tensor's contents take as columns, beyond plain copies of them."""
    elements = min(abs(prod(shape[:2])), len(contents))
    if datatype == TEXT:
        # Short texts cannot widen by much.
        long = len(contents) > _LABEL_BYTES * elements
        labels = min(elements, MAX_LABELS) * _LABEL_BYTES
        return elements * 16 + labels + (widening_bytes(contents) if long else 0)
    return 0 if datatype == "FP64" else elements * 8


def raw_contents(datatype: str, values: Any) -> bytes:
    """An output's elements, which are text or FP64."""
    if datatype == TEXT:
        return b"".join([_LENGTH.pack(len(text)) + text for text in map(str.encode, values)])
    if isinstance(values, np.ndarray):
        return values.astype("<f8", copy=False).tobytes()
    return struct.pack(f"<{len(values)}d", *values)


def _dictionary(texts: Iterable[str | None]) -> Texts:
    """`Texts.of`, stopping as soon as there are too many labels."""
    index: dict[str, int] = {}

    def code(text: str | None) -> int:
        check_limit(len(index), MAX_LABELS, "or more distinct texts")
        return -1 if text is None else index.setdefault(text, len(index))

    codes = np.fromiter(map(code, texts), np.int32)
    return Texts(list(index), codes)
