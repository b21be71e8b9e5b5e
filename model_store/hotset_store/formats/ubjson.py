"""Reads Universal Binary JSON (ubjson.org, draft 12), with typed arrays as NumPy's."""

import struct
from typing import Any

import numpy as np

_NUMBERS = {
    ord(marker): struct.Struct(f">{code}")
    for marker, code in zip("iUIlLdD", "bBhiqfd", strict=True)
}
_CONSTANTS = {ord("Z"): None, ord("T"): True, ord("F"): False}


def loads(data: bytes) -> Any:
    """Raises ValueError if the data is malformed or ends early."""
    reader = _Reader(data)
    try:
        return reader.value(reader.marker())
    except (IndexError, struct.error):
        raise ValueError("it is cut off") from None


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def marker(self) -> int:
        self._at += 1
        return self._data[self._at - 1]

    def value(self, marker: int) -> Any:
        if number := _NUMBERS.get(marker):
            self._at += number.size
            return number.unpack_from(self._data, self._at - number.size)[0]
        if marker in _CONSTANTS:
            return _CONSTANTS[marker]
        if marker == ord("S"):
            return self._text()
        if marker == ord("["):
            return self._array()
        if marker == ord("{"):
            return self._object()
        raise ValueError(f"byte {self._at} is not a UBJSON marker")

    def _length(self) -> int:
        length = self.value(self.marker())
        if not isinstance(length, int) or not 0 <= length <= len(self._data) - self._at:
            raise ValueError("it is cut off")
        return length

    def _text(self) -> str:
        length = self._length()
        self._at += length
        return self._data[self._at - length : self._at].decode()

    def _skip(self, marker: str) -> bool:
        found = self._data[self._at] == ord(marker)
        self._at += found
        return found

    def _array(self) -> Any:
        marker = self.marker() if self._skip("$") else None
        if not self._skip("#"):
            items = []
            while not self._skip("]"):
                items.append(self.value(self.marker()))
            return items
        count = self._length()
        if marker in _NUMBERS:
            array = np.frombuffer(self._data, _NUMBERS[marker].format, count, self._at)
            self._at += array.nbytes
            return array
        return [self.value(marker or self.marker()) for _ in range(count)]

    def _object(self) -> dict[str, Any]:
        members = {}
        while not self._skip("}"):
            name = self._text()
            members[name] = self.value(self.marker())
        return members
