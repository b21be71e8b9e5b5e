"""A size-bounded directory of copies, which any number of processes may share.

A counter, raised under a lock before each file is made, never falls short of what is there. When
it reaches the limit the directory is counted afresh, and the least recently used copies go. A
file in use holds a shared lock, which spares it and dies with its process. Nothing is synced:
whoever reads a copy checks it.
"""

import fcntl
import heapq
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import xxhash

from hotset_core.sizes import KIB, MIB

_LAYOUT = "copies-1"
_PARTIAL = ".partial"
_OURS = re.compile(r"[0-9a-f]{32}(\.partial)?")
_BLOCK = 4 * KIB
_LEFT_FREE = 64 * MIB
_COUNTER_DIGITS = 20
_MAX_VICTIMS = 10_000


class DiskTier:
    """A least-recently-used cache of files on local disk, shared between processes."""

    def __init__(self, directory: str, limit: int) -> None:
        self._root = Path(directory, _LAYOUT)
        self._limit = limit
        with self._counter() as counter:
            used = _read_count(counter)
            # The limit may have been lowered. Otherwise, starting reads no more than the counter.
            if used is None or used > limit:
                _write_count(counter, self._evict_down_to(limit))

    @contextmanager
    def holding(self, name: str) -> Iterator[str | None]:
        """The path of the copy, if there is one, safe from eviction meanwhile."""
        path = self._path(name)
        try:
            descriptor = os.open(path, os.O_RDONLY)
        except FileNotFoundError:
            yield None
            return
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH)
            with suppress(OSError):
                os.utime(descriptor)
            yield str(path)
        finally:
            os.close(descriptor)

    @contextmanager
    def adding(self, name: str, size: int, chunks: Iterable[bytes | memoryview]) -> Iterator[str]:
        """The path of a new copy, which is kept afterwards if it fits and nothing was raised."""
        partial = self._root / (secrets.token_hex(16) + _PARTIAL)
        file, fits = self._reserve(partial, size)
        try:
            with file:
                file.writelines(chunks)
                file.flush()
                yield str(partial)
                if fits:
                    # Under the lock, or a count might miss it by both of its names.
                    with self._counter(), suppress(FileNotFoundError):
                        partial.replace(self._path(name))
        finally:
            partial.unlink(missing_ok=True)

    def get(self, name: str) -> bytes | None:
        with suppress(OSError), self.holding(name) as path:
            return None if path is None else Path(path).read_bytes()
        return None

    def put(self, name: str, data: bytes) -> None:
        """Keep a small copy, if the disk allows."""
        if self.get(name) != data:
            with suppress(OSError), self.adding(name, len(data), [data]):
                pass

    def discard(self, name: str) -> bool:
        """Say whether there was a copy."""
        with suppress(OSError):
            self._path(name).unlink()
            return True
        return False

    def _path(self, name: str) -> Path:
        return self._root / xxhash.xxh3_128_hexdigest(os.fsencode(name))

    def _reserve(self, partial: Path, size: int) -> tuple[BinaryIO, bool]:
        """A locked file of its final length, so that others count it in full from the start."""
        needed = _on_disk(size)
        with self._counter() as counter:
            used = _read_count(counter)
            if used is None:
                used = self._evict_down_to(self._limit)
            limit = min(self._limit, used + shutil.disk_usage(self._root).free - _LEFT_FREE)
            if used + needed > limit >= needed:
                # A tenth more than is needed, so that counting is rare.
                used = self._evict_down_to(min(limit - needed, limit * 9 // 10))
            _write_count(counter, used + needed)
            file = partial.open("xb")
            try:
                fcntl.flock(file, fcntl.LOCK_SH)
                file.truncate(size)
            except OSError:
                file.close()
                raise
        return file, used + needed <= limit

    def _evict_down_to(self, target: int) -> int:
        """Returns the bytes left, which files in use may hold above the target."""
        while True:
            used, oldest = self._count()
            before = used
            for _, size, name in oldest:
                if used > target and _delete_if_idle(self._root / name):
                    used -= size
            if used <= target or used == before:
                return used

    def _count(self) -> tuple[int, list[tuple[int, int, str]]]:
        """The bytes in use, and only the oldest files, since the memory limit is hard."""
        used = 0

        def files() -> Iterator[tuple[int, int, str]]:
            nonlocal used
            for entry in filter(lambda entry: _OURS.fullmatch(entry.name), entries):
                with suppress(FileNotFoundError):
                    if not (entry.name.endswith(_PARTIAL) and _delete_if_idle(Path(entry))):
                        status = entry.stat()
                        used += (size := _on_disk(status.st_size))
                        yield status.st_mtime_ns, size, entry.name

        with os.scandir(self._root) as entries:
            oldest = heapq.nsmallest(_MAX_VICTIMS, files())
        return used, oldest

    @contextmanager
    def _counter(self) -> Iterator[int]:
        """The counter's descriptor, locked. Someone may have cleared the directory."""
        self._root.mkdir(0o700, parents=True, exist_ok=True)
        descriptor = os.open(self._root / "used", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield descriptor
        finally:
            os.close(descriptor)


def _on_disk(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK


def _read_count(counter: int) -> int | None:
    text = os.pread(counter, _COUNTER_DIGITS, 0)
    return int(text) if len(text) == _COUNTER_DIGITS and text.isdigit() else None


def _write_count(counter: int, used: int) -> None:
    os.pwrite(counter, b"%0*d" % (_COUNTER_DIGITS, used), 0)


def _delete_if_idle(path: Path) -> bool:
    try:
        with suppress(FileNotFoundError), path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            path.unlink()
    except BlockingIOError:
        return False
    return True
