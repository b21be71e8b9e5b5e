"""A segment's head: the record of its versions, and of which one each release has."""

import json
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import xxhash

from hotset_core.errors import DataLossError, quoted
from hotset_store.model.interface import Footprint
from hotset_store.source import ModelVersion
from hotset_store.versioned.blobs import Blobs
from hotset_store.versioned.numbers import NumberSet
from hotset_store.versioned.records import seal, unseal

HEADS, MODELS = "segments/", "models/"

HEAD_NAME = re.compile(rf"{HEADS}\w\w/([0-9a-f]{{32}})\.json")
MODEL_NAME = re.compile(rf"{MODELS}\w\w/([0-9a-f]{{32}})-[0-9a-f]{{16}}\.model")

LOST = -1
"""In place of a version that was pruned, or forgotten when a damaged head was replaced."""

_SHORT_BYTES = 4096
_LAST_VERSION = re.compile(rb'"last(?:_again)?":(\d{1,15})[,}]')
_KEY = re.compile(rb'"key":("(?:[^"\\]|\\.)*")')


class DamagedHeadError(DataLossError):
    """A segment's record fails its checksum, or is stored under another segment's name."""

    key: str | None = None
    """None if it went with the rest."""


def digest(key: str) -> str:
    """Stands for the key in file names, so that no key is ever a path."""
    return xxhash.xxh3_128_hexdigest(key.encode())


def head_name(key_digest: str) -> str:
    return f"{HEADS}{key_digest[:2]}/{key_digest}.json"


def new_model_name(key: str) -> str:
    key_digest = digest(key)
    return f"{MODELS}{key_digest[:2]}/{key_digest}-{secrets.token_hex(8)}.model"


class Change(NamedTuple):
    """What one release did to a segment."""

    release: int
    version: int | None
    """None retires the segment."""
    added: bool = False
    """Whether the release brought this version, rather than going back to it."""


@dataclass(frozen=True, slots=True)
class Head:
    """A segment's record: its stored versions, and the releases that chose among them.

    In a release, the segment has the version of the last change that is in that release's lineage.
    So a change can be written ahead of its release, and nobody sees it until the commit.
    """

    key: str
    model_versions: tuple[ModelVersion, ...] = ()
    """Oldest first."""
    original: int | None = None
    """The version in release 0, which may be LOST."""
    last_version: int = 0
    """Outlives pruning and removal, so that no number is used twice."""
    history: tuple[Change, ...] = ()
    pruned: int = 0
    """The head is only right for releases that the manifest with this `sequence` kept, or later."""

    def find(self, version: int | None) -> ModelVersion | None:
        return next((v for v in reversed(self.model_versions) if v.version == version), None)

    def change_in(self, lineage: NumberSet) -> Change:
        for change in reversed(self.history):
            if change.release in lineage:
                return change
        return Change(0, self.original)

    def version_in(self, lineage: NumberSet) -> ModelVersion | None:
        version = self.change_in(lineage).version
        if version == LOST:
            raise _damaged("", self.key, "its earlier versions were lost")
        return self.find(version)

    def versions_of(self, releases: NumberSet) -> list[ModelVersion]:
        """The versions from format 1, and those that any of these releases chose."""
        others = {change.version for change in self.history if change.added}
        others -= {change.version for change in self.history if change.release in releases}
        return [v for v in self.model_versions if v.version not in others]

    def is_in(self, releases: NumberSet) -> bool:
        """False if none but other releases, such as unfinished ones, have known the segment."""
        known = not self.history or any(change.release in releases for change in self.history)
        return known or bool(self.versions_of(releases))

    def added_by(self, version: int) -> int:
        return next((c.release for c in self.history if c.added and c.version == version), 0)

    def encode(self) -> bytes:
        versions = [
            {
                "version": model_version.version,
                "kind": model_version.kind,
                "file": model_version.file,
                "size": model_version.size,
                "published": model_version.published,
                "memory": model_version.footprint._asdict(),
            }
            for model_version in self.model_versions
        ]
        # The last number stands at both ends, so that one fault cannot take it.
        record = {
            "last": self.last_version,
            "key": self.key,
            "current": self.original,
            "versions": versions,
            "history": self.history,
            "pruned": self.pruned,
            "last_again": self.last_version,
        }
        # A server that knows only format 1 then fails for this segment instead of falling back.
        if self.original == LOST:
            del record["current"]
        return seal(record)

    @classmethod
    def decode(cls, data: bytes, name: str, key: str | None = None) -> Self:
        """`key`, where the caller knows it, makes for a better error."""
        try:
            record = unseal(data, name)
        except DataLossError:
            key = key or _salvage_key(data, name)
            raise _damaged(name, key, "its checksum does not match") from None
        if head_name(digest(record["key"])) != name:
            raise _damaged(name, key, "its name does not match")
        model_versions = []
        for entry in record["versions"]:
            memory = entry.pop("memory")
            footprint = Footprint(memory["resident"], memory["peak"], tuple(memory["libraries"]))
            model_versions.append(ModelVersion(key=record["key"], footprint=footprint, **entry))
        return cls(
            record["key"],
            tuple(model_versions),
            record.get("current", LOST),
            record["last"],
            tuple(Change(*change) for change in record.get("history", ())),
            record.get("pruned", 0),
        )

    @classmethod
    def salvage(cls, data: bytes, key: str) -> Self:
        """An empty head to take a damaged one's place, whose numbers carry on from that one's.

        If they are lost, the clock gives a number that cannot have been used.
        """
        numbers = map(int, _LAST_VERSION.findall(data))
        return cls(key, original=LOST, last_version=max(numbers, default=int(time.time())))


def scan_heads(blobs: Blobs) -> Iterator[Head | DamagedHeadError]:
    """Every head in no particular order, with an error in place of a damaged one."""

    def read(name: str) -> Head | DamagedHeadError | None:
        blob = blobs.get(name)
        try:
            return blob and Head.decode(blob.data, name)
        except DamagedHeadError as error:
            return error

    names = (entry.name for entry in blobs.list(HEADS))
    return filter(None, blobs.map(read, filter(HEAD_NAME.fullmatch, names)))


def read_head(blobs: Blobs, key: str) -> Head | None:
    name = head_name(digest(key))
    blob = blobs.get(name)
    return blob and Head.decode(blob.data, name, key)


def peek_head(blobs: Blobs, key: str) -> Head | None:
    """The head, if it is short and sound and can be had without waiting."""
    name = head_name(digest(key))
    with suppress(DamagedHeadError):
        if found := blobs.peek(name, 0, _SHORT_BYTES):
            return Head.decode(found[0], name, key)
    return None


def update_head(
    blobs: Blobs, key: str, change: Callable[[Head], Head], *, mend: bool = False
) -> Head:
    """Compare and swap. As with the manifest, `change` may meet its own earlier result."""
    name = head_name(digest(key))
    while True:
        blob = blobs.get(name)
        try:
            old = Head(key) if blob is None else Head.decode(blob.data, name, key)
        except DamagedHeadError:
            if not (mend and blob):
                raise
            old = Head.salvage(blob.data, key)
        new = change(old)
        if new == old or blobs.put(name, new.encode(), replacing=blob):
            return new


def _salvage_key(data: bytes, name: str) -> str | None:
    with suppress(ValueError):
        if (found := _KEY.search(data)) and head_name(digest(key := json.loads(found[1]))) == name:
            return str(key)
    return None


def _damaged(name: str, key: str | None, how: str) -> DamagedHeadError:
    what = name if key is None else f"the record of segment {quoted(key)}"
    error = DamagedHeadError(f"{what} is damaged: {how}; publish the segment again")
    error.key = key
    return error
