"""A segment's head: the record of its versions and of which one is current."""

import json
import re
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import xxhash

from hotset_core.errors import DataLossError, quoted
from hotset_store.model.interface import Footprint
from hotset_store.source import ModelVersion
from hotset_store.versioned.records import seal, unseal

HEADS, MODELS = "segments/", "models/"

HEAD_NAME = re.compile(rf"{HEADS}\w\w/([0-9a-f]{{32}})\.json")
MODEL_NAME = re.compile(rf"{MODELS}\w\w/([0-9a-f]{{32}})-[0-9a-f]{{16}}\.model")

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


@dataclass(frozen=True, slots=True)
class Head:
    """A segment's record: its stored versions, and which one is current."""

    key: str
    model_versions: tuple[ModelVersion, ...] = ()
    """Oldest first."""
    current_version: int | None = None
    last_version: int = 0
    """Outlives pruning and removal, so that no number is used twice."""

    @property
    def current(self) -> ModelVersion | None:
        return next(
            (r for r in reversed(self.model_versions) if r.version == self.current_version), None
        )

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
        return seal(
            {
                "last": self.last_version,
                "key": self.key,
                "current": self.current_version,
                "versions": versions,
                "last_again": self.last_version,
            }
        )

    @classmethod
    def decode(cls, data: bytes, name: str, key: str | None = None) -> Self:
        """`key`, where the caller knows it, makes for a better error."""
        try:
            record = unseal(data, name)
        except DataLossError:
            raise _damaged(name, key or _salvage_key(data, name), "checksum") from None
        if head_name(digest(record["key"])) != name:
            raise _damaged(name, key, "name")
        model_versions = []
        for entry in record["versions"]:
            memory = entry.pop("memory")
            footprint = Footprint(memory["resident"], memory["peak"], tuple(memory["libraries"]))
            model_versions.append(ModelVersion(key=record["key"], footprint=footprint, **entry))
        return cls(record["key"], tuple(model_versions), record["current"], record["last"])

    @classmethod
    def salvage(cls, data: bytes, key: str) -> Self:
        """An empty head to take a damaged one's place, whose numbers carry on from that one's.

        If they are lost, the clock gives a number that cannot have been used.
        """
        numbers = map(int, _LAST_VERSION.findall(data))
        return cls(key, last_version=max(numbers, default=int(time.time())))


def _salvage_key(data: bytes, name: str) -> str | None:
    with suppress(ValueError):
        if (found := _KEY.search(data)) and head_name(digest(key := json.loads(found[1]))) == name:
            return str(key)
    return None


def _damaged(name: str, key: str | None, mismatch: str) -> DamagedHeadError:
    what = name if key is None else f"the record of segment {quoted(key)}"
    error = DamagedHeadError(
        f"{what} is damaged: its {mismatch} does not match; publish the segment again"
    )
    error.key = key
    return error
