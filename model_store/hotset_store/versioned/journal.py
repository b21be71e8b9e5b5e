"""Following a store in format 1, whose publishers change segments in place.

They name the keys in a journal entry before a change, and again after it.
"""

import heapq
import time
from dataclasses import dataclass, field

from hotset_store.versioned.blobs import Blob, Blobs
from hotset_store.versioned.log import JOURNAL, Log, keys_of
from hotset_store.versioned.manifest import Manifest

_LOOK_AGAIN_SECONDS = (3, 30)
_AUDIT_SECONDS = 5
_MAX_KEYS_IN_A_POLL = 10_000


@dataclass(order=True, slots=True)
class _Reminder:
    due: float
    keys: set[str] | None = field(compare=False)


class Follower:
    """Reads new journal entries, to tell a server which keys have changed."""

    def __init__(self, blobs: Blobs) -> None:
        self._journal = Log(blobs, JOURNAL)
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
        while len(keys) < _MAX_KEYS_IN_A_POLL and (entry := self._journal.get(end)):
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
        get, end = self._journal.get, self.end
        if end > manifest.journal_start and get(end - 1) != self._last:
            return manifest.journal_start
        return end + 1 if get(end + 1) and not get(end) else None

    def _skip_to_end(self, manifest: Manifest, start: int) -> set[str] | None:
        end = self._journal.find_end(start)
        self._last = self._journal.get(end - 1) if end else None
        self.end, self._identity = end, manifest.identity
        return None
