"""Blobs as files in a directory."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress

import xxhash

from hotset_store.errors import ResourceExhaustedError, UnavailableError
from hotset_store.store.blobs import Blob, Entry

STAGING = "staging/"
_LOCK_SECONDS = 60
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Directory:
    def __init__(self, location: str) -> None:
        self.location = location
        self._root = os.path.join(os.path.abspath(location), "")

    def get(self, name: str) -> Blob | None:
        try:
            with open(self._root + name, "rb", buffering=0) as file:
                data = file.read()
        except OSError as error:
            if isinstance(error, FileNotFoundError) and os.path.isdir(self._root):
                return None
            raise UnavailableError(
                f"cannot read the store at {self.location}: {error.strerror}"
            ) from None
        return Blob(data, xxhash.xxh3_128_hexdigest(data))

    def put(self, name: str, data: bytes, *, replacing: Blob | None = None) -> bool:
        from filelock import FileLock, Timeout  # Servers only read.

        path, staged = self._root + name, self._root + STAGING + secrets.token_hex(16)
        try:
            _write_synced(staged, data)
            _make_parents(path)
            with FileLock(self._root + "lock", timeout=_LOCK_SECONDS):
                if self.get(name) != replacing:
                    return False
                os.replace(staged, path)
            _sync_directory(os.path.dirname(path))
        except Timeout:
            raise UnavailableError(
                f"another process has held the lock of {self.location} for {_LOCK_SECONDS} seconds"
            ) from None
        except OSError as error:
            full = error.errno in _DISK_FULL
            raise (ResourceExhaustedError if full else UnavailableError)(
                f"cannot write to the store at {self.location}: {error.strerror}"
            ) from None
        finally:
            with suppress(OSError):
                os.unlink(staged)
        return True

    def local(self, name: str) -> AbstractContextManager[str]:
        return nullcontext(self._root + name)

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._root + name)

    def list(self, prefix: str) -> Iterator[Entry]:
        try:
            with os.scandir(self._root + prefix) as scan:
                children = list(scan)
        except FileNotFoundError:
            return
        for child in children:
            if child.is_dir():
                yield from self.list(f"{prefix}{child.name}/")
                continue
            with suppress(FileNotFoundError):
                status = child.stat()
                yield Entry(prefix + child.name, status.st_size, status.st_mtime)


def _write_synced(path: str, data: bytes) -> None:
    _make_parents(path)
    with open(path, "xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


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
