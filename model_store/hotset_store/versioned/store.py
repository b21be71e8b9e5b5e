"""Publishing, finding and loading the versions of segments' models."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from hotset_core.errors import (
    DataLossError,
    HotsetError,
    InvalidArgumentError,
    NotFoundError,
    UnavailableError,
    quoted,
)
from hotset_core.keys import fold, normalise_key
from hotset_core.schema import Feature
from hotset_store import modelfile
from hotset_store.model.envelope import Envelope
from hotset_store.model.interface import Artifact, Model
from hotset_store.packed.model import PackedModel
from hotset_store.source import ModelVersion, SupersededError
from hotset_store.versioned.blobs import Blobs, T
from hotset_store.versioned.cataloguing import REFRESH_ENTRIES, write_snapshot
from hotset_store.versioned.head import (
    HEAD_NAME,
    HEADS,
    DamagedHeadError,
    Head,
    digest,
    head_name,
    new_model_name,
)
from hotset_store.versioned.journal import Journal
from hotset_store.versioned.manifest import MANIFEST, Manifest, read_manifest, update_manifest
from hotset_store.versioned.watch import Watch

GRACE_SECONDS = 24 * 3600
"""How long a prune spares files that no head names, as their publish may still be running."""

_COMMIT_EVERY = 256
_LARGE_PUBLISH = 100


class Store:
    """Publishes, finds and loads the versions of segments' models, in a directory or a bucket."""

    def __init__(self, blobs: Blobs, manifest: Manifest | None = None) -> None:
        self.blobs = blobs
        self._manifest = manifest or read_manifest(blobs)
        self._journal = Journal(blobs)
        self._watch = Watch(blobs)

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
        name = head_name(digest(key))
        if blob := self.blobs.get(name):
            return Head.decode(blob.data, name, key)
        # An unmounted volume or an emptied bucket must not pass for a store without this segment.
        if self.blobs.get(MANIFEST) is None:
            raise UnavailableError(f"the store at {self.blobs.location} has gone")
        return None

    def current(self, key: str) -> ModelVersion | None:
        head = self.head(key)
        return None if head is None else head.current

    def lacks(self, key: str) -> bool:
        return self._watch.lacks(key)

    def scan(self) -> Iterator[Head | DamagedHeadError]:
        """Every head in no particular order, with an error in place of a damaged one."""

        def read(name: str) -> Head | DamagedHeadError | None:
            blob = self.blobs.get(name)
            try:
                return blob and Head.decode(blob.data, name)
            except DamagedHeadError as error:
                return error

        names = (entry.name for entry in self.blobs.list(HEADS))
        return filter(None, self.blobs.map(read, filter(HEAD_NAME.fullmatch, names)))

    def keys(self) -> Iterator[str]:
        """The segments that have a current model. This reads the whole store."""
        return (head.key for head in self.scan() if isinstance(head, Head) and head.current)

    def load(self, model_version: ModelVersion) -> Model:
        return self.read(model_version, modelfile.load)

    def load_at_once(self, model_version: ModelVersion) -> Model | None:
        if model_version.kind == "packed" and (
            data := self.blobs.peek(model_version.file, model_version.size)
        ):
            with suppress(DataLossError):
                if (envelope := Envelope.of(data, len(data))).kind == "packed":
                    return PackedModel(data, envelope)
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
        self._manifest, changed = self._watch.poll()
        return changed

    def publish(self, key: str, artifact: Artifact) -> ModelVersion:
        return self.publish_many([(key, artifact)])[0]

    def publish_many(self, artifacts: Iterable[tuple[str, Artifact]]) -> list[ModelVersion]:
        """Make each artifact its segment's current version, holding one at a time in memory."""
        published: list[ModelVersion] = []
        staged: list[ModelVersion] = []
        try:
            for key, artifact in artifacts:
                staged.append(self._stage(key, artifact))
                if len(staged) == _COMMIT_EVERY:
                    published += self._commit(staged)
            published += self._commit(staged)
        finally:
            # What a failed publish staged may be the very thing that filled the disk.
            with suppress(HotsetError):
                for model_version in staged:
                    self.blobs.delete(model_version.file)
        if len(published) >= _LARGE_PUBLISH:
            self._refresh_catalog(after=1)
        return published

    def rollback(self, key: str, version: int | None = None) -> ModelVersion:
        """Make `version` current: by default the one before, or a removed segment's last."""
        head = self.existing(key)
        if version is None:
            ceiling = head.current_version or head.last_version + 1
            version = max(
                (r.version for r in head.model_versions if r.version < ceiling), default=None
            )
        model_version = next((r for r in head.model_versions if r.version == version), None)
        if model_version is None:
            wanted = "earlier version" if version is None else f"version {version}"
            kept = ", ".join(str(r.version) for r in head.model_versions) or "none"
            raise NotFoundError(f"segment {quoted(head.key)} has no {wanted}; it has: {kept}")
        self.read(model_version, modelfile.verify)

        def restore(latest: Head) -> Head:
            if model_version not in latest.model_versions:
                raise NotFoundError(f"{_name(model_version)} has just been pruned")
            return replace(latest, current_version=model_version.version)

        with self._changing([head.key]):
            self.update_head(head.key, restore)
        return model_version

    def remove(self, *segments: str) -> list[str]:
        """Stop serving these segments, or none if one is unknown. Versions stay until pruned."""
        keys = list(dict.fromkeys(map(normalise_key, segments)))
        for key in keys:
            with suppress(DamagedHeadError):
                self.existing(key)
        with self._changing(keys):
            for key in keys:
                self.update_head(key, lambda head: replace(head, current_version=None), mend=True)
        return keys

    def existing(self, key: str) -> Head:
        """The head for a key as a user typed it."""
        head = self.head(normalise_key(key))
        if head is None:
            raise NotFoundError(f"the store at {self.blobs.location} has no segment {quoted(key)}")
        return head

    def update_head(self, key: str, change: Callable[[Head], Head], *, mend: bool = False) -> Head:
        """Compare and swap, until no other writer gets in between."""
        name = head_name(digest(key))
        while True:
            blob = self.blobs.get(name)
            try:
                old = Head(key) if blob is None else Head.decode(blob.data, name, key)
            except DamagedHeadError:
                if not (mend and blob):
                    raise
                old = Head.salvage(blob.data, key)
            new = change(old)
            data = new.encode()
            if (blob and blob.data == data) or self.blobs.put(name, data, replacing=blob):
                return new

    @contextmanager
    def _changing(self, keys: Sequence[str]) -> Iterator[None]:
        self._manifest = update_manifest(self.blobs)
        with self._journal.changing(keys):
            yield
        self._refresh_catalog(after=REFRESH_ENTRIES)

    def _refresh_catalog(self, after: int) -> None:
        # The change stands either way: servers can do without a snapshot.
        with suppress(HotsetError):
            if not 0 <= self._journal.end - read_manifest(self.blobs).catalog_end < after:
                write_snapshot(self.blobs, self.keys)

    def _stage(self, text: str, artifact: Artifact) -> ModelVersion:
        key = normalise_key(text)
        if not key:
            raise InvalidArgumentError('a segment key cannot be empty; the global model\'s is "*"')
        file = new_model_name(key)
        self.blobs.put(file, artifact.data)
        now = round(time.time(), 3)
        return ModelVersion(
            key, 0, artifact.kind, file, len(artifact.data), artifact.footprint, now
        )

    def _restage_if_old(self, staged: ModelVersion) -> ModelVersion:
        """A prune would soon take so old a file for a leftover."""
        if time.time() - staged.published < GRACE_SECONDS / 2:
            return staged
        blob = self.blobs.get(staged.file)
        if blob is None:
            raise UnavailableError(
                f"the new model of {quoted(staged.key)} waited so long for the rest of its publish "
                "that a prune has taken it; publish it again"
            )
        return self._stage(staged.key, Artifact(blob.data, staged.kind, staged.footprint))

    def _commit(self, staged: list[ModelVersion]) -> list[ModelVersion]:
        """Empties `staged` at the point from which its files may be in use."""
        if not staged:
            return []
        model_versions = [self._restage_if_old(model_version) for model_version in staged]
        keys = [model_version.key for model_version in model_versions]
        with self._changing(keys):
            staged.clear()
            # Versions of one segment must land in their order.
            each = self.blobs.map if len(set(keys)) == len(keys) else map
            return list(each(self._make_current, model_versions))

    def _make_current(self, staged: ModelVersion) -> ModelVersion:
        def append(head: Head) -> Head:
            # A bucket may report a retried write as a conflict although the first try landed.
            if any(model_version.file == staged.file for model_version in head.model_versions):
                return head
            model_version = staged._replace(version=head.last_version + 1)
            return Head(
                head.key,
                (*head.model_versions, model_version),
                model_version.version,
                model_version.version,
            )

        head = self.update_head(staged.key, append, mend=True)
        return next(
            model_version
            for model_version in head.model_versions
            if model_version.file == staged.file
        )


def _name(model_version: ModelVersion) -> str:
    return f"version {model_version.version} of {quoted(model_version.key)}"
