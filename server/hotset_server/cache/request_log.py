"""Recent requests, each with what was known of its key then and how long the next one took."""

from random import Random
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_server.cache.context import Floats, Key
from hotset_server.cache.history import LAST

CAPACITY = 8192


class TrainingBatch(NamedTuple):
    """Requests sampled from a `RequestLog`, each labelled with the wait that followed it."""

    rows: Floats
    """Rows of a `History`, as they stood just after the request."""
    waits: Floats
    """The requests until the key came back or, if it has not, until now."""
    returned: NDArray[np.bool_]


class RequestLog:
    """A ring buffer of training examples, in which the newest replaces the oldest."""

    def __init__(self, columns: int) -> None:
        self._rows = np.empty((0, columns))
        self._returned_at = np.empty(0)
        self._owners: list[int] = []
        self._waiting: dict[int, int] = {}
        self._added = 0

    def __len__(self) -> int:
        return len(self._owners)

    @property
    def overhead_bytes(self) -> int:
        return self._rows.nbytes + 56 * len(self._rows) + 170 * len(self._waiting)

    def note_return(self, key: Key, now: int) -> None:
        index = self._waiting.pop(hash(key), None)
        if index is not None:
            self._returned_at[index] = now

    def add(self, key: Key, row: Floats) -> None:
        """Call after `note_return` for the same request."""
        index = self._added % CAPACITY
        self._added += 1
        if index == len(self._owners):
            self._extend()
        elif not self._returned_at[index]:
            del self._waiting[self._owners[index]]
        self._rows[index] = row
        self._returned_at[index] = 0
        self._owners[index] = owner = hash(key)
        self._waiting[owner] = index

    def draw(self, count: int, random: Random, now: int) -> TrainingBatch:
        """A sample with replacement, copied so that another thread may study it."""
        chosen = np.frombuffer(random.randbytes(4 * count), "<u4") % len(self)
        rows, returned_at = self._rows.take(chosen, axis=0), self._returned_at[chosen]
        returned = returned_at > 0
        return TrainingBatch(rows, np.where(returned, returned_at, now) - rows[:, LAST], returned)

    def _extend(self) -> None:
        if len(self._owners) == len(self._rows):
            extra = max(len(self._rows), 64)
            self._rows = np.pad(self._rows, ((0, extra), (0, 0)))
            self._returned_at = np.pad(self._returned_at, (0, extra))
        self._owners.append(0)
