"""Publishing, finding and loading the versions of segments' models."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from hotset_store import modelfile
from hotset_store.errors import DataLossError, InvalidArgumentError, NotFoundError, quoted
from hotset_store.keys import fold, normalise_key
from hotset_store.model import Artifact, Model
from hotset_store.schema import Feature
from hotset_store.source import Release, SupersededError
from hotset_store.store.blobs import Blobs
from hotset_store.store.head import HEADS, Head, digest, head_name, new_model_name
from hotset_store.store.journal import Follower, Journal
from hotset_store.store.manifest import Manifest, read_manifest, update_manifest

_T = TypeVar("_T")

_COMMIT_EVERY = 256


class Store:
    def __init__(self, blobs: Blobs) -> None:
        self.blobs = blobs
        self._manifest = read_manifest(blobs)
        self._journal = Journal(blobs)
        self._follower = Follower(blobs)

    @property
    def segment_by(self) -> tuple[str, ...]:
        return self._manifest.segment_by

    def set_segment_by(self, columns: Sequence[str]) -> None:
        def change(manifest: Manifest) -> Manifest:
            old = manifest.segment_by
            if old and [*map(fold, old)] != [*map(fold, columns)] and any(self.keys()):
                raise InvalidArgumentError(
                    f"the store at {self.blobs.location} is segmented by {','.join(old)}, not by "
                    f"{','.join(columns)}; use another store"
                )
            return replace(manifest, segment_by=tuple(columns))

        self._manifest = update_manifest(self.blobs, change)

    def head(self, key: str) -> Head | None:
        blob = self.blobs.get(head_name(digest(key)))
        return None if blob is None else _decode_head(blob.data, key)

    def current(self, key: str) -> Release | None:
        head = self.head(key)
        return None if head is None else head.current

    def scan(self) -> Iterator[Head | DataLossError]:
        """Every head in no particular order, with an error in place of a damaged one."""
        for entry in self.blobs.list(HEADS):
            if entry.name.endswith(".json") and (blob := self.blobs.get(entry.name)):
                try:
                    yield Head.decode(blob.data, entry.name)
                except DataLossError as error:
                    yield error

    def keys(self) -> Iterator[str]:
        """The segments that have a current model. This reads the whole store."""
        return (head.key for head in self.scan() if isinstance(head, Head) and head.current)

    def load(self, release: Release) -> Model:
        return self.read(release, modelfile.load)

    def features(self, release: Release) -> tuple[Feature, ...]:
        return self.read(release, modelfile.read_features)

    def read(self, release: Release, reader: Callable[[str], _T]) -> _T:
        """Apply a reader to the release's file, and name the release in what goes wrong."""
        try:
            with self.blobs.local(release.file) as path:
                # Memory was reserved for the recorded size, so a larger file must not be read.
                if (size := os.stat(path).st_size) != release.size:
                    raise DataLossError(f"its file has {size} bytes instead of {release.size}")
                return reader(path)
        except FileNotFoundError:
            head = self.head(release.key)
            if head is None or release not in head.releases:
                raise SupersededError(f"{_name(release)} has just been pruned") from None
            raise DataLossError(f"{_name(release)}: {release.file} is missing") from None
        except DataLossError as error:
            raise DataLossError(f"{_name(release)}: {error}") from None

    def changes(self, in_use: Callable[[], Sequence[str]] = tuple) -> set[str] | None:
        self._manifest = read_manifest(self.blobs)
        return self._follower.poll(self._manifest)

    def publish(self, key: str, artifact: Artifact) -> Release:
        return self.publish_many([(key, artifact)])[0]

    def publish_many(self, artifacts: Iterable[tuple[str, Artifact]]) -> list[Release]:
        """Make each artifact its segment's current version, holding one at a time in memory."""
        published: list[Release] = []
        staged: list[Release] = []
        for key, artifact in artifacts:
            staged.append(self._stage(key, artifact))
            if len(staged) == _COMMIT_EVERY:
                published += self._commit(staged)
                staged = []
        return published + self._commit(staged)

    def rollback(self, key: str, version: int | None = None) -> Release:
        """Make `version` current: by default the one before, or a removed segment's last."""
        head = self.existing(key)
        if version is None:
            ceiling = head.current_version or head.last_version + 1
            version = max((r.version for r in head.releases if r.version < ceiling), default=None)
        release = next((r for r in head.releases if r.version == version), None)
        if release is None:
            wanted = "earlier version" if version is None else f"version {version}"
            kept = ", ".join(str(r.version) for r in head.releases) or "none"
            raise NotFoundError(f"segment {quoted(head.key)} has no {wanted}; it has: {kept}")
        self.read(release, modelfile.verify)

        def restore(latest: Head) -> Head:
            if release not in latest.releases:
                raise NotFoundError(f"{_name(release)} has just been pruned")
            return replace(latest, current_version=release.version)

        with self._journal.changing([head.key]):
            self.update_head(head.key, restore)
        return release

    def remove(self, key: str) -> None:
        """Stop serving a segment. Its versions stay until they are pruned."""
        head = self.existing(key)
        with self._journal.changing([head.key]):
            self.update_head(head.key, lambda latest: replace(latest, current_version=None))

    def existing(self, key: str) -> Head:
        """The head for a key as a user typed it."""
        head = self.head(normalise_key(key))
        if head is None:
            raise NotFoundError(f"the store at {self.blobs.location} has no segment {quoted(key)}")
        return head

    def update_head(
        self, key: str, change: Callable[[Head], Head], *, replace_damaged: bool = False
    ) -> Head:
        """Compare and swap, until no other writer gets in between."""
        name = head_name(digest(key))
        while True:
            blob = self.blobs.get(name)
            try:
                old = Head(key) if blob is None else _decode_head(blob.data, key)
            except DataLossError:
                if not replace_damaged:
                    raise
                old = Head(key)
            new = change(old)
            if new == old or self.blobs.put(name, new.encode(), replacing=blob):
                return new

    def _stage(self, text: str, artifact: Artifact) -> Release:
        key = normalise_key(text)
        if not key:
            raise InvalidArgumentError('a segment key cannot be empty; the global model\'s is "*"')
        file = new_model_name(key)
        self.blobs.put(file, artifact.data)
        now = round(time.time(), 3)
        return Release(key, 0, artifact.kind, file, len(artifact.data), artifact.footprint, now)

    def _commit(self, staged: list[Release]) -> list[Release]:
        if not staged:
            return []
        with self._journal.changing([release.key for release in staged]):
            return [self._make_current(release) for release in staged]

    def _make_current(self, staged: Release) -> Release:
        def append(head: Head) -> Head:
            # A bucket may report a retried write as a conflict although the first try landed.
            if any(release.file == staged.file for release in head.releases):
                return head
            release = staged._replace(version=head.last_version + 1)
            return Head(head.key, (*head.releases, release), release.version, release.version)

        head = self.update_head(staged.key, append, replace_damaged=True)
        return next(release for release in head.releases if release.file == staged.file)


def _decode_head(data: bytes, key: str) -> Head:
    what = f"the record of segment {quoted(key)}"
    head = Head.decode(data, what)
    if head.key != key:
        raise DataLossError(f"{what} is damaged: it holds that of {quoted(head.key)}")
    return head


def _name(release: Release) -> str:
    return f"version {release.version} of {quoted(release.key)}"
