"""A store in a bucket as a server reads it: through a disk tier, and on through outages."""

import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from hotset_core.errors import DataLossError, InvalidArgumentError, UnavailableError
from hotset_store.model.interface import Model
from hotset_store.source import ModelVersion
from hotset_store.versioned.blobs import Blob, T
from hotset_store.versioned.bucket import Bucket, Download, RefusedError, Timeouts
from hotset_store.versioned.disk_tier import DiskTier
from hotset_store.versioned.head import Head, digest, head_name
from hotset_store.versioned.manifest import MANIFEST, Manifest, read_manifest
from hotset_store.versioned.store import Store

_log = logging.getLogger(__name__)

_ALIVE_SECONDS = 1
_probing = ContextVar("probing", default=False)


class TieredBucket(Bucket):
    """Once the bucket stops answering, calls fail at once until a probe gets through.

    Otherwise a hanging bucket would hold every thread that could be loading from the disk.
    """

    timeouts = Timeouts(silence=2, retrying=1)

    def __init__(self, location: str, tier: DiskTier) -> None:
        super().__init__(location)
        self.tier = tier
        self._outage: str | None = None
        self._answered = -float("inf")

    def copy_name(self, name: str) -> str:
        return f"{self.endpoint} {self.location}/{name}"

    def get(self, name: str) -> Blob | None:
        return self._ask(super().get, name)

    def download(self, name: str) -> Download:
        return self._ask(super().download, name)

    def read(self, name: str, reader: Callable[[str], T]) -> T:
        copy = self.copy_name(name)
        with self.tier.holding(copy) as path:
            try:
                if path is not None:
                    return reader(path)
            except (DataLossError, OSError):
                self.tier.discard(copy)
        size, chunks = self.download(name)
        try:
            with self.tier.adding(copy, size, chunks) as path:
                return reader(path)
        except OSError as error:
            raise UnavailableError(f"cannot use the disk cache: {error.strerror}") from None

    @contextmanager
    def probing(self) -> Iterator[None]:
        """This thread's calls go out even during an outage."""
        token = _probing.set(True)
        try:
            yield
        finally:
            _probing.reset(token)

    def _ask(self, call: Callable[[str], T], name: str, *, again: bool = True) -> T:
        if (outage := self._outage) and not _probing.get():
            raise UnavailableError(outage)
        started = time.monotonic()
        try:
            result = call(name)
        except RefusedError:
            raise
        except UnavailableError as error:
            if self._answered < max(started, time.monotonic() - _ALIVE_SECONDS):
                self._outage = str(error)
            elif again:  # Others are getting answers, so it was one bad connection.
                return self._ask(call, name, again=False)
            raise
        self._outage, self._answered = None, time.monotonic()
        return result


class RemoteStore(Store):
    """A store in S3 that caches models and their versions on disk, for use in an outage."""

    def __init__(self, location: str, directory: str | None, limit: int) -> None:
        self._bucket = TieredBucket(location, _open_tier(directory, limit))
        self._tier = self._bucket.tier
        self._doubted: set[str] = set()
        super().__init__(self._bucket, self._first_manifest())

    def current(self, key: str) -> ModelVersion | None:
        noted = self._noted(key)
        try:
            model_version = super().current(key)
        except UnavailableError:
            if noted is None:
                raise
            self._doubted.add(key)
            return noted
        if noted not in (None, model_version):
            self._tier.discard(self._note_name(key))
        return model_version

    def load(self, model_version: ModelVersion) -> Model:
        model = super().load(model_version)
        note = Head(
            model_version.key, (model_version,), model_version.version, model_version.version
        )
        self._tier.put(self._note_name(model_version.key), note.encode())
        return model

    def changes(self, in_use: Callable[[], Sequence[str]] = tuple) -> set[str] | None:
        with self._bucket.probing():
            changed = super().changes()
        self._tier.put(self._bucket.copy_name(MANIFEST), self._manifest.encode())
        doubted = {self._doubted.pop() for _ in range(len(self._doubted))}
        # A note must not bring back, in a later outage, a version that has been withdrawn.
        noted = [key for key in doubted.union(changed or ()) if self._noted(key)]
        list(self._bucket.map(self._check_note, noted))
        return None if changed is None else changed | doubted

    def _check_note(self, key: str) -> None:
        with suppress(DataLossError, UnavailableError):
            self.current(key)

    def _first_manifest(self) -> Manifest:
        bucket = self._bucket
        copy = self._tier.get(bucket.copy_name(MANIFEST))
        if copy is not None:
            try:
                return read_manifest(bucket)
            except RefusedError:
                raise
            except UnavailableError as error:
                with suppress(DataLossError):
                    manifest = Manifest.decode(copy, bucket.location)
                    _log.warning("starting with what is on disk: %s", error)
                    return manifest
        # With nothing else to serve, it is worth waiting for.
        return read_manifest(Bucket(bucket.location))

    def _note_name(self, key: str) -> str:
        return self._bucket.copy_name(f"{self._manifest.identity}/{digest(key)}")

    def _noted(self, key: str) -> ModelVersion | None:
        with suppress(DataLossError):
            if data := self._tier.get(self._note_name(key)):
                return Head.decode(data, head_name(digest(key))).current
        return None


def _open_tier(directory: str | None, limit: int) -> DiskTier:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    directory = directory or os.path.join(home, "hotset")
    try:
        return DiskTier(directory, limit)
    except OSError as error:
        raise InvalidArgumentError(
            f"cannot keep copies of models in {directory}: {error.strerror}; "
            "set disk_cache to a directory that can be written"
        ) from None
