"""A file's bytes, readable any number of times, whether it is plain, compressed or a pipe."""

import bz2
import errno
import gzip
import lzma
import os
import shutil
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from tempfile import TemporaryDirectory

import xxhash

from hotset_core.errors import InvalidArgumentError, NotFoundError

STANDARD = "-"
CHUNK_BYTES = 2**21

_OUT_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_DECOMPRESSORS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    b"\x1f\x8b": gzip.GzipFile,
    b"\xfd7zXZ\x00": lzma.LZMAFile,
    **{b"BZh%d1AY&SY" % level: bz2.BZ2File for level in range(1, 10)},
}


@dataclass(frozen=True, slots=True)
class Stream:
    """A file on disk, read in decompressed chunks."""

    name: str
    path: Path
    decompressor: Callable[[Path], BufferedIOBase] | None
    stamp: tuple[int, int]

    def digest(self) -> str:
        digest = xxhash.xxh3_128()
        with self.path.open("rb") as file:
            while chunk := file.read(CHUNK_BYTES):
                digest.update(chunk)
        return digest.hexdigest()

    def check_unchanged(self) -> None:
        if _stamp(self.path) != self.stamp:
            raise InvalidArgumentError(f"{self.name} changed while it was being read")

    def chunks(self, size: int | None = None) -> Iterator[bytes]:
        with self.decompressor(self.path) if self.decompressor else self.path.open("rb") as file:
            try:
                while chunk := file.read(size or CHUNK_BYTES):
                    yield chunk
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise InvalidArgumentError(f"{self.name} is damaged or cut off: {error}") from None

    def head(self, size: int) -> bytes:
        return next(self.chunks(size), b"")

    def unpacked(self, scratch: ExitStack) -> Path:
        """A path to the bytes themselves, for formats that are read out of order."""
        if not self.decompressor:
            return self.path
        copy = scratch_folder(scratch) / "unpacked"
        with naming(copy), copy.open("wb") as file:
            file.writelines(self.chunks())
        return copy


def open_stream(path: str, scratch: ExitStack) -> Stream:
    name = "standard input" if path == STANDARD else path
    stored = _stored(path, scratch)
    with stored.open("rb") as file:
        head = file.read(16)
    found = (opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic))
    return Stream(name, stored, next(found, None), _stamp(stored))


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Make a full disk's error name the file being written. Polars' has not even a number."""
    try:
        yield
    except Exception as error:
        # XlsxWriter wraps the error, and Polars gives only its text.
        cause = error if isinstance(error, OSError) else error.__context__
        named = isinstance(error, OSError) and error.filename is not None
        for code in () if named else _OUT_OF_ROOM:
            if getattr(cause, "errno", None) == code or f"(os error {code})" in str(error):
                raise OSError(code, os.strerror(code), str(path)) from None
        raise


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def scratch_folder(scratch: ExitStack) -> Path:
    return Path(scratch.enter_context(TemporaryDirectory(prefix="hotset-")))


def _stored(path: str, scratch: ExitStack) -> Path:
    """A pipe is copied to disk, since its last row can change how its first is read."""
    if path != STANDARD:
        try:
            mode = os.stat(path).st_mode
        except FileNotFoundError:
            raise NotFoundError(f"{path}: no such file") from None
        if stat.S_ISDIR(mode):
            raise InvalidArgumentError(f"{path} is a directory; name the files in it")
        if stat.S_ISREG(mode):
            return Path(path)
    copy = scratch_folder(scratch) / "piped"
    with naming(copy), copy.open("wb") as file, ExitStack() as opened:
        pipe = sys.stdin.buffer if path == STANDARD else opened.enter_context(open(path, "rb"))
        shutil.copyfileobj(pipe, file)
    return copy
