"""Reads a file as plain bytes, a little at a time, however it was compressed."""

import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, BinaryIO, cast

from hotset_core.errors import InvalidArgumentError
from hotset_core.sizes import MIB

_CHUNK = 2**16
_ZLIB = (b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda")
_MODULES = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ": "lzma",
    b"\x5d\x00": "lzma",
    b"\x04\x22\x4d\x18": "lz4.frame",
}
_WINDOWS = {"bz2": 4 * MIB, "lzma": 64 * MIB, "lz4.frame": 8 * MIB}


class _Inflater(io.RawIOBase):
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._stream = zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._stream.eof:
            packed = self._stream.unconsumed_tail or self._file.read(_CHUNK)
            if data := self._stream.decompress(packed, min(len(buffer), _CHUNK)):
                buffer[: len(data)] = data
                return len(data)
            if not packed:
                raise EOFError("the compressed data ends early")
        return 0


def decompressed(file: BinaryIO) -> tuple[BinaryIO, int]:
    """The rest of the file, and how much of it the decompressor may keep as it goes."""
    start = file.read(8)
    file.seek(-len(start), io.SEEK_CUR)
    if start.startswith(_ZLIB):
        return io.BufferedReader(_Inflater(file), _CHUNK), 0
    for magic, module in _MODULES.items():
        if start.startswith(magic):
            return cast(BinaryIO, import_module(module).open(file)), _WINDOWS.get(module, 0)
    return file, 0


@contextmanager
def opened(path: str) -> Iterator[io.BufferedReader]:
    """A file's plain bytes. Raises InvalidArgumentError if its compression is damaged."""
    with open(path, "rb") as file:
        try:
            yield cast(io.BufferedReader, decompressed(file)[0])
        except (EOFError, zlib.error, lzma.LZMAError):
            raise InvalidArgumentError("it is compressed, and damaged or cut off") from None
