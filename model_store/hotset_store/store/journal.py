"""How servers learn of changes without scanning: numbered entries that name the keys touched.

Entries have no gaps, so a follower only ever asks whether the next one exists.
"""

import time
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from hotset_store.errors import DataLossError, HotsetError
from hotset_store.store.blobs import Blobs
from hotset_store.store.manifest import Manifest, read_manifest
from hotset_store.store.records import seal, unseal

JOURNAL = "journal/"

_SETTLE_SECONDS = 3
_MOST_KEYS_IN_A_POLL = 10_000


def entry_name(number: int) -> str:
    return f"{JOURNAL}{number:012d}.json"


def read_entry(blobs: Blobs, number: int) -> list[str] | None:
    blob = blobs.get(entry_name(number))
    return None if blob is None else list(unseal(blob.data, entry_name(number))["keys"])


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
    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs
        self._identity = ""
        self._end = 0

    @contextmanager
    def changing(self, keys: Collection[str]) -> Iterator[None]:
        """Announce the keys before and after, so that a writer killed midway still is heard."""
        self._append(keys)
        try:
            yield
        finally:
            # The change stands by now, and followers look twice at the first entry.
            with suppress(HotsetError):
                self._append(keys)

    def _append(self, keys: Collection[str]) -> None:
        manifest, entry = read_manifest(self._blobs), seal({"keys": list(keys)})
        hint = self._end if manifest.identity == self._identity else 0
        number = find_end(self._blobs, max(hint, manifest.journal_start))
        while not self._blobs.put(entry_name(number), entry):
            number = find_end(self._blobs, number + 1)
        self._identity, self._end = manifest.identity, number + 1


class Follower:
    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs
        self._identity = ""
        self._next = 0
        self._unsettled: deque[tuple[float, set[str] | None]] = deque()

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
        while self._unsettled and self._unsettled[0][0] <= now:
            due.append(self._unsettled.popleft()[1])
        if fresh != set():
            self._unsettled.append((now + _SETTLE_SECONDS, fresh))
        return None if None in due else {key for keys in due for key in keys or ()}

    def _read_on(self, manifest: Manifest) -> set[str] | None:
        if manifest.identity != self._identity or self._next < manifest.journal_start:
            self._next = find_end(self._blobs, manifest.journal_start)
            self._identity = manifest.identity
            return None
        # The position moves only at the end, so that an outage midway loses nothing.
        keys: set[str] = set()
        number = self._next
        try:
            while len(keys) < _MOST_KEYS_IN_A_POLL:
                if (entry := read_entry(self._blobs, number)) is None:
                    break
                keys.update(entry)
                number += 1
        except DataLossError:
            self._next = number + 1
            return None
        self._next = number
        return keys
