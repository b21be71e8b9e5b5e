"""How servers learn of changes without scanning: numbered entries that name the keys touched.

Entries have no gaps, so a follower only ever asks whether the next one exists.
"""

import heapq
import re
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from hotset_core.errors import DataLossError, HotsetError
from hotset_store.versioned.blobs import Blob, BlobInfo, Blobs
from hotset_store.versioned.manifest import Manifest, read_manifest
from hotset_store.versioned.records import seal, unseal

JOURNAL = "journal/"

_ENTRY_NAME = re.compile(rf"{JOURNAL}(\d{{12}})\.json")
_LOOK_AGAIN_SECONDS = (3, 30)
_AUDIT_SECONDS = 5
_MAX_KEYS_IN_A_POLL = 10_000


def entry_name(number: int) -> str:
    return f"{JOURNAL}{number:012d}.json"


def encode_entry(keys: Collection[str] | None) -> bytes:
    """None stands for keys that are no longer known."""
    return seal({"keys": None if keys is None else list(keys), "time": round(time.time(), 6)})


def keys_of(entry: Blob | None) -> list[str] | None:
    """None if the entry is missing or damaged, and so might have named any key."""
    try:
        return None if entry is None else unseal(entry.data, "a journal entry")["keys"]
    except DataLossError:
        return None


def read_entries(blobs: Blobs, start: int, end: int) -> Iterator[list[str] | None]:
    return map(keys_of, blobs.map(blobs.get, map(entry_name, range(start, end))))


def list_entries(blobs: Blobs) -> dict[int, BlobInfo]:
    entries = blobs.list(JOURNAL)
    return {int(found[1]): e for e in entries if (found := _ENTRY_NAME.fullmatch(e.name))}


def find_end(blobs: Blobs, start: int) -> int:
    """The first unused number from `start` on, in a logarithmic number of reads."""
    low, high = start, start
    while blobs.get(entry_name(high)):
        low, high = high + 1, high + (high - start) + 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if blobs.get(entry_name(middle)) else (low, middle)
    return low


class Journal:
    """Appends the keys that a change touches to the journal."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs
        self.end = 0
        """The number after the last entry written here."""

    @contextmanager
    def changing(self, keys: Collection[str]) -> Iterator[None]:
        """Announce the keys before and after, so that a writer killed midway still is heard."""
        self._append(keys)
        try:
            yield
        finally:
            # The change stands by now, and followers look again at the first entry.
            with suppress(HotsetError):
                self._append(keys)

    def _append(self, keys: Collection[str]) -> None:
        blobs, entry = self._blobs, encode_entry(keys)
        # The store may have been restored or replaced since our last entry.
        number = self.end if self.end and blobs.get(entry_name(self.end - 1)) else 0
        start = read_manifest(blobs).journal_start
        while True:
            number = find_end(blobs, max(number, start))
            written = blobs.put(entry_name(number), entry)
            # A prune may have freed this number meanwhile, and nobody reads back there.
            start = read_manifest(blobs).journal_start
            if written and number >= start:
                self.end = number + 1
                return


@dataclass(order=True, slots=True)
class _Reminder:
    due: float
    keys: set[str] | None = field(compare=False)


class Follower:
    """Reads new journal entries, to tell a server which keys have changed."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs
        self._identity = ""
        self._last: Blob | None = None
        self._reminders: list[_Reminder] = []
        self._audit_due = 0.0
        self.end = 0
        """The number of the first entry not yet read."""

    def poll(self, manifest: Manifest) -> set[str] | None:
        """Keys that may have changed, or None if any may have.

        Each comes up again a little later, for a writer that died before its second entry.
        """
        first = not self._identity
        fresh = self._read_on(manifest)
        if first:
            return set()
        now = time.monotonic()
        due = [fresh]
        while self._reminders and self._reminders[0].due <= now:
            due.append(heapq.heappop(self._reminders).keys)
        if fresh != set():
            # After a mass publish, looking at everything costs less than remembering each key.
            keys = fresh if fresh and len(fresh) < _MAX_KEYS_IN_A_POLL else None
            for delay in _LOOK_AGAIN_SECONDS:
                heapq.heappush(self._reminders, _Reminder(now + delay, keys))
        return None if None in due else {key for keys in due for key in keys or ()}

    def _read_on(self, manifest: Manifest) -> set[str] | None:
        if manifest.identity != self._identity or self.end < manifest.journal_start:
            return self._skip_to_end(manifest, manifest.journal_start)
        if (start := self._audit(manifest)) is not None:
            return self._skip_to_end(manifest, start)
        # The position moves only at the end, so that an outage midway loses nothing.
        keys: set[str] = set()
        end, last = self.end, self._last
        while len(keys) < _MAX_KEYS_IN_A_POLL and (entry := self._blobs.get(entry_name(end))):
            if (named := keys_of(entry)) is None:
                return self._skip_to_end(manifest, end)
            keys.update(named)
            end, last = end + 1, entry
        self.end, self._last = end, last
        return keys

    def _audit(self, manifest: Manifest) -> int | None:
        """Where to search from, if a restore has rewound the journal or an entry has been lost."""
        if (now := time.monotonic()) < self._audit_due:
            return None
        self._audit_due = now + _AUDIT_SECONDS
        get, end = self._blobs.get, self.end
        if end > manifest.journal_start and get(entry_name(end - 1)) != self._last:
            return manifest.journal_start
        return end + 1 if get(entry_name(end + 1)) and not get(entry_name(end)) else None

    def _skip_to_end(self, manifest: Manifest, start: int) -> set[str] | None:
        end = find_end(self._blobs, start)
        self._last = self._blobs.get(entry_name(end - 1)) if end else None
        self.end, self._identity = end, manifest.identity
        return None
