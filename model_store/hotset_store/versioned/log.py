"""A numbered log of changes, each of whose entries names the keys that it touches.

In format 2 the entries are the records of releases, and in format 1 they are the journal.
From the manifest's `journal_start` on they have no gaps, so readers never list them.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hotset_core.errors import DataLossError
from hotset_store.versioned.blobs import Blob, BlobInfo, Blobs
from hotset_store.versioned.manifest import Manifest
from hotset_store.versioned.records import numbered, seal, unseal
from hotset_store.versioned.release import RELEASES, read_details

JOURNAL = "journal/"


class Log(NamedTuple):
    """Reads the numbered entries in one folder of a store."""

    blobs: Blobs
    folder: str

    @classmethod
    def of(cls, blobs: Blobs, manifest: Manifest) -> "Log":
        return cls(blobs, JOURNAL if manifest.format == 1 else RELEASES)

    def get(self, number: int) -> Blob | None:
        return self.blobs.get(numbered(self.folder, number))

    def keys(
        self, numbers: Iterable[int], *, however_many: bool = False
    ) -> Iterator[list[str] | None]:
        """Each entry's keys. None if they are lost, or are too many for a server to read."""

        def read(number: int) -> list[str] | None:
            return keys_of(self.get(number), self.blobs if however_many else None)

        return self.blobs.map(read, numbers)

    def entries(self) -> dict[int, BlobInfo]:
        name = re.compile(rf"{self.folder}(\d{{12}})\.json")
        listing = self.blobs.list(self.folder)
        return {int(found[1]): info for info in listing if (found := name.fullmatch(info.name))}

    def find_end(self, start: int) -> int:
        """The first unused number from `start` on, in a logarithmic number of reads."""
        low, high = start, start
        while self.get(high):
            low, high = high + 1, high + (high - start) + 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self.get(middle) else (low, middle)
        return low


def encode_entry(keys: list[str] | None) -> bytes:
    """An entry that records nothing but keys. None stands for any key."""
    return seal({"keys": keys})


def keys_of(entry: Blob | None, details_in: Blobs | None = None) -> list[str] | None:
    """None if the entry might have named any key."""
    if entry is None:
        return None
    try:
        record = unseal(entry.data, "a log entry")
        if record["keys"] is None and details_in and record.get("details"):
            record = read_details(details_in, record["details"])
    except DataLossError:
        return None
    keys: list[str] | None = record["keys"]
    return keys
