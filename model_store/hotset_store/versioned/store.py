"""Publishing, finding and loading the versions of segments' models."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from hotset_core.errors import (
    DataLossError,
    InvalidArgumentError,
    NotFoundError,
    UnavailableError,
    quoted,
)
from hotset_core.keys import fold, normalise_key
from hotset_core.schema import Feature
from hotset_core.sizes import KIB
from hotset_store import modelfile
from hotset_store.model.envelope import Envelope
from hotset_store.model.interface import Artifact, Model
from hotset_store.packed.copies import open_packed
from hotset_store.source import ModelVersion, SupersededError
from hotset_store.versioned.blobs import Blobs, T
from hotset_store.versioned.draft import Draft
from hotset_store.versioned.head import DamagedHeadError, Head, peek_head, read_head, scan_heads
from hotset_store.versioned.manifest import MANIFEST, Manifest, read_manifest, update_manifest
from hotset_store.versioned.release import read_release
from hotset_store.versioned.releases import Releases
from hotset_store.versioned.watch import Watch

_FIRST_READ_BYTES = 32 * KIB
"""All of most models. A larger one's body is then read straight to where it stays."""


class Store:
    """Publishes, finds and loads the versions of segments' models, in a directory or a bucket."""

    def __init__(self, blobs: Blobs, manifest: Manifest | None = None) -> None:
        manifest = manifest or read_manifest(blobs)
        self.blobs = blobs
        self.releases = Releases(blobs, manifest)
        self._watch = Watch(blobs, manifest)

    @property
    def segment_by(self) -> tuple[str, ...]:
        return self.releases.manifest.segment_by

    @property
    def release(self) -> int:
        return self._watch.manifest.live.number

    def set_segment_by(self, columns: Sequence[str]) -> None:
        def change(manifest: Manifest) -> Manifest:
            old = manifest.segment_by
            differs = old and [*map(fold, old)] != [*map(fold, columns)]
            if differs and (manifest.staged or any(self.keys())):
                raise InvalidArgumentError(
                    f"the store at {self.blobs.location} is segmented by {','.join(old)}, not by "
                    f"{','.join(columns)}; use another store"
                )
            return replace(manifest, segment_by=tuple(columns))

        self.releases.manifest = update_manifest(self.blobs, change)

    def head(self, key: str) -> Head | None:
        head = read_head(self.blobs, key)
        # An unmounted volume or an emptied bucket must not pass for a store without this segment.
        if head is None and self.blobs.get(MANIFEST) is None:
            raise UnavailableError(f"the store at {self.blobs.location} has gone")
        return head

    def existing(self, key: str) -> Head:
        """The head for a key as a user typed it."""
        head = self.head(normalise_key(key))
        if head is None or not head.is_in(self.releases.refresh().committed):
            raise NotFoundError(f"the store at {self.blobs.location} has no segment {quoted(key)}")
        return head

    def current(self, key: str, release: int | None = None) -> ModelVersion | None:
        if release is None:
            head = self.head(key)
            return head.version_in(self.releases.refresh().live.lineage) if head else None
        manifest = self.releases.keeping(release)
        head = self.head(key)
        if head and head.pruned > manifest.sequence:
            manifest = self.releases.keeping(release, fresh=True)
        return head.version_in(self.releases.lineage(release, manifest)) if head else None

    def current_at_once(self, key: str, release: int | None) -> ModelVersion | None:
        manifest = self.releases.manifest
        if release != manifest.live.number or (head := peek_head(self.blobs, key)) is None:
            return None
        with suppress(DamagedHeadError):
            if head.pruned <= manifest.sequence:
                return head.version_in(manifest.live.lineage)
        return None

    def check_release(self, release: int) -> None:
        self.releases.keeping(release)

    def lacks(self, key: str, release: int | None = None) -> bool:
        return self._watch.lacks(key, release)

    def live_versions(self) -> Iterator[ModelVersion | DamagedHeadError]:
        """Each segment's live version, in no particular order. This reads the whole store."""
        lineage = self.releases.refresh().live.lineage
        for head in scan_heads(self.blobs):
            try:
                found = head.version_in(lineage) if isinstance(head, Head) else head
            except DamagedHeadError as error:
                found = error
            if found:
                yield found

    def keys(self) -> Iterator[str]:
        return (found.key for found in self.live_versions() if isinstance(found, ModelVersion))

    def largest_segments(self, limit: int) -> list[str]:
        with suppress(DataLossError):
            if trained := self._watch.manifest.live.trained:
                return list(read_release(self.blobs, trained).largest[:limit])
        return []

    def load(self, model_version: ModelVersion, explain: bool = False) -> Model:
        return self.read(model_version, partial(modelfile.load, explain=explain))

    def load_at_once(self, model_version: ModelVersion) -> Model | None:
        file, peek = model_version.file, self.blobs.peek
        if model_version.kind != "packed" or not (found := peek(file, 0, _FIRST_READ_BYTES)):
            return None
        first, size = found

        def part(start: int, end: int) -> bytes:
            if end <= len(first):
                return first[start:end]
            if not (found := peek(file, start, end)):
                raise BlockingIOError
            return found[0]

        try:
            envelope = Envelope.of(first, size)
            if size != model_version.size or envelope.kind != "packed":
                return None
            start, end = envelope.body_start, envelope.appendix_start
            return open_packed(envelope, lambda: (part(0, start), part(start, end)))
        except (BlockingIOError, DataLossError):
            return None

    def features(self, model_version: ModelVersion) -> tuple[Feature, ...]:
        return self.read(model_version, modelfile.read_features)

    def read(self, model_version: ModelVersion, reader: Callable[[str], T]) -> T:
        """Apply a reader to a model version's file, and name that version in any error."""

        def checked(path: str) -> T:
            # Memory was reserved for the recorded size, so a larger file must not be read.
            if (size := os.stat(path).st_size) != model_version.size:
                raise DataLossError(f"its file has {size} bytes instead of {model_version.size}")
            return reader(path)

        try:
            return self.blobs.read(model_version.file, checked)
        except FileNotFoundError:
            head = self.head(model_version.key)
            if head is None or model_version not in head.model_versions:
                raise SupersededError(f"{_name(model_version)} has just been pruned") from None
            raise DataLossError(
                f"{_name(model_version)}: {model_version.file} is missing"
            ) from None
        except OSError as error:
            raise UnavailableError(
                f"cannot read {_name(model_version)}: {error.strerror}"
            ) from None
        except DataLossError as error:
            raise DataLossError(f"{_name(model_version)}: {error}") from None

    def changes(self, in_use: Callable[[], Sequence[str]] = tuple) -> set[str] | None:
        changed = self._watch.poll()
        self.releases.manifest = self._watch.manifest
        if changed is None:
            self.releases.clear_cache()
        return changed

    def draft(self, command: str) -> Draft:
        return Draft(self.blobs, command)

    def publish(self, key: str, artifact: Artifact) -> ModelVersion:
        return self.publish_many([(key, artifact)])[0]

    def publish_many(self, artifacts: Iterable[tuple[str, Artifact]]) -> list[ModelVersion]:
        """Make one live release of the artifacts, holding one at a time in memory."""
        with self.draft("publish") as draft:
            for key, artifact in artifacts:
                draft.add(key, artifact)
            if draft.versions:
                draft.commit()
        return draft.versions

    def rollback(self, key: str, version: int | None = None) -> ModelVersion:
        """Make `version` live: by default the one before, or a removed segment's last.

        The default passes over versions that were only staged, held or undone.
        """
        head = self.existing(key)
        manifest = self.releases.refresh()
        if version is None:
            ceiling = head.change_in(manifest.live.lineage).version or head.last_version + 1
            earlier = (v.version for v in head.versions_of(manifest.live.lineage))
            version = max((number for number in earlier if number < ceiling), default=None)
        stored = head.versions_of(manifest.committed)
        model_version = next((v for v in stored if v.version == version), None)
        if model_version is None:
            wanted = "earlier version" if version is None else f"version {version}"
            kept = ", ".join(str(v.version) for v in stored) or "none"
            raise NotFoundError(f"segment {quoted(head.key)} has no {wanted}; it has: {kept}")
        self.read(model_version, modelfile.verify)
        with self.draft("models rollback") as draft:
            draft.restore(head.key, version)
            draft.commit()
        return model_version

    def remove(self, *segments: str) -> list[str]:
        """Stop serving these segments, or none if one is unknown. Versions stay until pruned."""
        keys = list(dict.fromkeys(map(normalise_key, segments)))
        for key in keys:
            with suppress(DamagedHeadError):
                self.existing(key)
        with self.draft("models remove") as draft:
            draft.retire(*keys)
            draft.commit()
        return keys


def _name(model_version: ModelVersion) -> str:
    return f"version {model_version.version} of {quoted(model_version.key)}"
