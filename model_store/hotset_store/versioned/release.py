"""A release's record, and the file of details that only commands read."""

import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

from hotset_core.errors import DataLossError
from hotset_store.versioned.blobs import Blob, Blobs
from hotset_store.versioned.numbers import NO_NUMBERS, NumberSet
from hotset_store.versioned.records import numbered, seal, unseal
from hotset_store.versioned.summary import Summary

RELEASES, DETAILS = "releases/", "details/"
DETAILS_NAME = re.compile(rf"{DETAILS}[0-9a-f]{{32}}\.json")

MAX_KEYS_IN_A_RECORD = 4096
"""Servers read records under their memory limit, so a longer list goes in the details."""


class Pointer(NamedTuple):
    """Identifies a release and those it builds on."""

    number: int = 0
    parent: int | None = None
    """The release that was live when this one was committed."""
    lineage: NumberSet = NO_NUMBERS
    """This release, its parent, and so on back to but without release 0."""
    trained: int | None = None
    """The latest release in the lineage that has training figures."""
    token: str = ""
    """Random, since a store that is restored from a backup uses numbers again."""

    def child(self, number: int, token: str, *, trained: bool) -> "Pointer":
        latest = number if trained else self.trained
        return Pointer(number, self.number, self.lineage.plus(number), latest, token)

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"lineage": self.lineage.edges}

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> Self:
        return cls(**{**record, "lineage": NumberSet(tuple(record["lineage"]))})


RELEASE_0 = Pointer()


class Reason(NamedTuple):
    """Why a release was held: the name of the check, and its evidence in words."""

    check: str
    message: str


@dataclass(frozen=True, slots=True)
class Release:
    """The record of one atomic change to a store."""

    pointer: Pointer = RELEASE_0
    command: str = ""
    time: float | None = None
    published: int = 0
    retired: int = 0
    keys: Sequence[str] | None = None
    """The segments that it changes, or None if only the details list them."""
    staged: bool = False
    """Whether it was committed without going live. The manifest says if it has since."""
    held: tuple[Reason, ...] = ()
    largest: Sequence[str] = ()
    """The segments with the most training rows, most first."""
    details: str | None = None

    @property
    def number(self) -> int:
        return self.pointer.number

    @property
    def parent(self) -> int | None:
        return self.pointer.parent

    def encode(self) -> bytes:
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        held = [reason._asdict() for reason in self.held]
        return seal(record | {"pointer": self.pointer.to_json(), "held": held})

    @classmethod
    def decode(cls, blob: Blob | None, number: int) -> Self:
        what = f"the record of release {number}"
        if blob is None:
            raise DataLossError(f"{what} is missing")
        record = unseal(blob.data, what)
        pointer = Pointer.from_json(record["pointer"])
        if pointer.number != number:
            raise DataLossError(f"{what} is damaged: it is a copy of release {pointer.number}'s")
        held = tuple(Reason(**reason) for reason in record["held"])
        return cls(**record | {"pointer": pointer, "held": held})


def read_release(blobs: Blobs, number: int) -> Release:
    """Release 0 is whatever the store held in format 1, of which nothing was recorded."""
    return Release.decode(blobs.get(numbered(RELEASES, number)), number) if number else Release()


def write_details(blobs: Blobs, keys: Sequence[str], summary: Summary | None) -> str:
    name = f"{DETAILS}{secrets.token_hex(16)}.json"
    blobs.put(name, seal({"keys": keys, "summary": summary and summary.to_json()}))
    return name


def read_details(blobs: Blobs, name: str) -> dict[str, Any]:
    if (blob := blobs.get(name)) is None:
        raise DataLossError(f"{name} is missing")
    details: dict[str, Any] = unseal(blob.data, name)
    return details


def read_summary(blobs: Blobs, release: Release) -> Summary | None:
    summary = release.details and read_details(blobs, release.details)["summary"]
    return Summary.from_json(summary) if summary else None


def read_keys(blobs: Blobs, release: Release) -> Sequence[str]:
    if release.keys is not None:
        return release.keys
    if release.details is None:
        raise DataLossError(f"the list of segments that release {release.number} changed is lost")
    keys: list[str] = read_details(blobs, release.details)["keys"]
    return keys
