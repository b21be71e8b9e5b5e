"""A store in a bucket as a server reads it: through a disk tier, and on through outages."""

import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from hotset_core.errors import DataLossError, InvalidArgumentError, UnavailableError
from hotset_store.source import ModelVersion
from hotset_store.versioned.blobs import Blob, T
from hotset_store.versioned.head import Head, digest, head_name
from hotset_store.versioned.manifest import MANIFEST, Manifest, read_manifest
from hotset_store.versioned.records import seal, unseal
from hotset_store.versioned.s3.bucket import Bucket, Download
from hotset_store.versioned.s3.client import Timeouts
from hotset_store.versioned.s3.disk_tier import DiskTier
from hotset_store.versioned.s3.errors import RefusedError
from hotset_store.versioned.store import Store

_log = logging.getLogger(__name__)

_ALIVE_SECONDS = 1
_GENERATION = "generation"
_probing = ContextVar("probing", default=False)


class TieredBucket(Bucket):
    """Once the bucket stops answering, calls fail at once until a probe gets through.

    Otherwise a hanging bucket would hold every thread that could be loading from the disk.
    """

    timeouts = Timeouts(silence=2, retrying=1)
    for_commands = False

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
    """A store in S3 that keeps copies of models and heads on disk, to answer from in an outage.

    A copy of a head is deleted when a release changes its segment. When it is not known which
    segments changed, a new generation of copies starts.
    """

    def __init__(self, location: str, directory: str | None, limit: int) -> None:
        self._bucket = TieredBucket(location, _open_tier(directory, limit))
        self._tier = self._bucket.tier
        self._doubted: set[str] = set()
        last_seen = self._manifest_on_disk()
        # With nothing else to serve, the bucket is worth waiting for.
        super().__init__(self._bucket, last_seen or read_manifest(Bucket(location)))
        self._generation = self._watch.manifest.sequence
        if last_seen:
            with suppress(DataLossError):
                data = self._tier.get(self._copy_name(_GENERATION))
                self._generation = unseal(data or b"", _GENERATION)
            self._catch_up()

    def current(self, key: str, release: int | None = None) -> ModelVersion | None:
        try:
            return super().current(key, release)
        except UnavailableError:
            if (model_version := self._version_on_disk(key, release)) is None:
                raise
            self._doubted.add(key)
            return model_version

    def head(self, key: str) -> Head | None:
        before, name = self._watch.manifest, self._head_copy(key)
        head = super().head(key)
        if head:
            self._tier.put(name, head.encode())
        if head is None or self._watch.manifest != before:  # A poll may have just deleted it.
            self._tier.discard(name)
        return head

    def changes(self, in_use: Callable[[], Sequence[str]] = tuple) -> set[str] | None:
        with self._bucket.probing():
            changed = super().changes()
        manifest = self._watch.manifest
        if changed is None:
            self._generation = manifest.sequence
        stale = [key for key in changed or () if self._tier.discard(self._head_copy(key))]
        self._tier.put(self._copy_name(_GENERATION), seal(self._generation))
        self._tier.put(self._bucket.copy_name(MANIFEST), manifest.encode())
        if manifest.format == 1:  # Its journal names each key again after the copy is made anew.
            list(self._bucket.map(self._copy_head, stale))
        doubted = {self._doubted.pop() for _ in range(len(self._doubted))}
        return None if changed is None else changed | doubted

    def _catch_up(self) -> None:
        try:
            self.changes()
        except RefusedError:
            raise
        except UnavailableError as error:
            _log.warning("starting with what is on disk: %s", error)

    def _copy_head(self, key: str) -> None:
        with suppress(DataLossError, UnavailableError):
            self.head(key)

    def _version_on_disk(self, key: str, release: int | None) -> ModelVersion | None:
        """Only for the live release, since copies are kept up to date with no other."""
        live = self._watch.manifest.live
        with suppress(DataLossError):
            if release in (None, live.number) and (data := self._tier.get(self._head_copy(key))):
                return Head.decode(data, head_name(digest(key))).version_in(live.lineage)
        return None

    def _manifest_on_disk(self) -> Manifest | None:
        with suppress(DataLossError):
            if data := self._tier.get(self._bucket.copy_name(MANIFEST)):
                return Manifest.decode(data, self._bucket.location)
        return None

    def _head_copy(self, key: str) -> str:
        return self._copy_name(f"{self._generation or ''}{digest(key)}")

    def _copy_name(self, name: str) -> str:
        return self._bucket.copy_name(f"{self._watch.manifest.identity}/{name}")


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
