"""Blobs as files in a directory."""

import errno
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import xxhash

from hotset_core.errors import ResourceExhaustedError, UnavailableError
from hotset_store.versioned.blobs import STAGING, Blob, BlobInfo, R, T
from hotset_store.versioned.page_cache import read_if_cached

_LOCK_SECONDS = 60
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Directory:
    """Stores blobs as files, with a lock file to make conditional writes atomic."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._root = os.path.join(os.path.abspath(location), "")

    def get(self, name: str) -> Blob | None:
        with self._trying("read"):
            try:
                with open(self._root + name, "rb", buffering=0) as file:
                    data = file.read()
            except FileNotFoundError:
                os.stat(self._root)
                return None
        return Blob(data, xxhash.xxh3_128_hexdigest(data))

    def put(
        self, name: str, data: bytes, *, replacing: Blob | None = None, sync: bool = True
    ) -> bool:
        path, staged = self._root + name, self._root + STAGING + secrets.token_hex(16)
        with self._trying("write to"):
            try:
                _write(staged, data, sync)
                _make_parents(path)
                if replacing is not None or not _link(staged, path):
                    with self._locked():
                        if self.get(name) != replacing:
                            return os.path.exists(path) and os.path.samefile(staged, path)
                        os.replace(staged, path)
                if sync:
                    _sync_directory(os.path.dirname(path))
            finally:
                with suppress(OSError):
                    os.unlink(staged)
        return True

    def read(self, name: str, reader: Callable[[str], T]) -> T:
        return reader(self._root + name)

    def peek(self, name: str, start: int, end: int) -> tuple[bytes, int] | None:
        return read_if_cached(self._root + name, start, end)

    def delete(self, name: str) -> None:
        with self._trying("delete from"), suppress(FileNotFoundError):
            os.unlink(self._root + name)

    def list(self, prefix: str) -> Iterator[BlobInfo]:
        with self._trying("list"):
            try:
                with os.scandir(self._root + prefix) as scan:
                    children = list(scan)
            except FileNotFoundError:
                os.stat(self._root)
                return
            for child in children:
                if child.is_dir():
                    yield from self.list(f"{prefix}{child.name}/")
                    continue
                with suppress(FileNotFoundError):
                    status = child.stat()
                    yield BlobInfo(prefix + child.name, status.st_size, status.st_mtime)

    def map(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        return map(work, items)

    @contextmanager
    def _trying(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = ResourceExhaustedError if error.errno in _DISK_FULL else UnavailableError
            raise kind(f"cannot {action} the store at {self.location}: {error.strerror}") from None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The kernel frees this lock when its holder dies."""
        from filelock import FileLock, Timeout  # Servers only read.

        try:
            with FileLock(self._root + "lock").acquire(_LOCK_SECONDS, poll_interval=0.002):
                yield
        except Timeout:
            raise UnavailableError(
                f"another process has held the lock of {self.location} for {_LOCK_SECONDS} seconds"
            ) from None


def _write(path: str, data: bytes, sync: bool) -> None:
    _make_parents(path)
    with open(path, "xb") as file:
        file.write(data)
        file.flush()
        if sync:
            os.fsync(file.fileno())


def _link(staged: str, path: str) -> bool:
    """Creates a file atomically with no lock, unless it exists or links are not supported.

    Over NFS a link that was made can be reported as a failure.
    """
    with suppress(OSError):
        os.link(staged, path)
        return True
    return False


def _make_parents(path: str) -> None:
    """Like makedirs, but the new directories survive a power cut."""
    parent = os.path.dirname(path)
    if not os.path.isdir(parent):
        _make_parents(parent)
        with suppress(FileExistsError):
            os.mkdir(parent)
        _sync_directory(os.path.dirname(parent))


def _sync_directory(path: str) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
