"""A segment's head: the record of its versions and of which one is current."""

import secrets
from dataclasses import dataclass
from typing import Self

import xxhash

from hotset_store.model import Footprint
from hotset_store.source import Release
from hotset_store.store.records import seal, unseal

HEADS, MODELS = "segments/", "models/"


def digest(key: str) -> str:
    """Stands for the key in file names, so that no key is ever a path."""
    return xxhash.xxh3_128_hexdigest(key.encode())


def head_name(key_digest: str) -> str:
    return f"{HEADS}{key_digest[:2]}/{key_digest}.json"


def new_model_name(key: str) -> str:
    key_digest = digest(key)
    return f"{MODELS}{key_digest[:2]}/{key_digest}-{secrets.token_hex(8)}.model"


@dataclass(frozen=True, slots=True)
class Head:
    key: str
    releases: tuple[Release, ...] = ()
    """Oldest first."""
    current_version: int | None = None
    last_version: int = 0
    """Outlives pruning and removal, so that no number is used twice."""

    @property
    def current(self) -> Release | None:
        return next((r for r in reversed(self.releases) if r.version == self.current_version), None)

    def encode(self) -> bytes:
        versions = [
            {
                "version": release.version,
                "kind": release.kind,
                "file": release.file,
                "size": release.size,
                "published": release.published,
                "memory": release.footprint._asdict(),
            }
            for release in self.releases
        ]
        return seal(
            {
                "key": self.key,
                "current": self.current_version,
                "last": self.last_version,
                "versions": versions,
            }
        )

    @classmethod
    def decode(cls, data: bytes, what: str) -> Self:
        record = unseal(data, what)
        releases = []
        for entry in record["versions"]:
            memory = entry.pop("memory")
            footprint = Footprint(memory["resident"], memory["peak"], tuple(memory["libraries"]))
            releases.append(Release(key=record["key"], footprint=footprint, **entry))
        return cls(record["key"], tuple(releases), record["current"], record["last"])
