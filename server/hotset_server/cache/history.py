"""How often each key has been requested, in memory that does not grow with the number of keys.

A learned Count-Min sketch (Hsu, Indyk, Katabi and Vakilian, 2019). Held keys, new keys and those
predicted to be heavy have a row of exact damped counts. The rest share a sketch, from which a key
that comes back gets its counts again.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hotset_server.cache.context import Floats, Key, SavedState
from hotset_server.cache.counter import RequestCounter, fingerprint
from hotset_server.cache.native import compiled
from hotset_server.cache.request_log import RequestLog

# A row is its counts as of its latest request, then these two.
GAP, LAST = -2, -1
NO_GAP = 2.0**24
"""Stands for the gap before a key's first request."""

_DEPTH = 3
_SWEEP = 2048
_INDEX_BYTES = 186


class History:
    """Damped request counts for every key: exact rows for some, and a sketch for the rest.

    `spare` rows, and half as many again as are held, go to keys that are not held.

    `predict` rates rows by the requests they will get; by default, their counts do. In the last
    count, requests less than `burst` apart count in part, so that it tells visits from requests.
    Requests are added to `log`, if there is one.

    A user holds a row, so that it stays its key's, by adding 1 to `holds[row]`. Any new key may
    replace `table`, `holds` and `counter`.
    """

    def __init__(
        self,
        half_lives: Sequence[float],
        predict: Callable[[Floats], NDArray[np.floating]] | None = None,
        *,
        burst: int = 1,
        spare: int = 8192,
        width: int = 8192,
        log: RequestLog | None = None,
    ) -> None:
        self._dampings = [0.5 ** (1 / half_life) for half_life in half_lives]
        self._predict = predict
        self._burst = burst
        self._spare = spare
        self._log = log
        self._sketch = DampedSketch(self._dampings, width)
        self._rows: dict[int, int] = {}
        self._free: list[int] = []
        self._hand = 0
        self.table: Floats = np.empty((0, len(half_lives) + 2))
        self._owners = np.empty(0, np.uint64)
        self._holds = np.empty(0, np.int32)  # -1 where the row is free
        self._grow(0)

    @property
    def overhead_bytes(self) -> int:
        return self.table.nbytes + _INDEX_BYTES * len(self.table) + self._sketch.cells.nbytes

    def record(self, key: Key, now: int) -> int:
        """Count a request. Returns the key's row, which stays its own only while held."""
        row = self.counter.record(key, now)
        if row is None:
            row = self._promote(key, now)
            self.counter.log(row, now)
        return row

    def row(self, key: Key, now: int) -> int:
        """The key's row. A key without one is being stored unasked, which counts as a request."""
        row = self.counter.find(key)
        return self._promote(key, now) if row is None else row

    def counts(self, key: Key, now: int) -> list[float]:
        owner = fingerprint(key)
        if owner not in self._rows:
            return self._sketch.read(owner, now)
        return list(self._counts_at(self.table[[self._rows[owner]]], now)[0])

    def save_state(self) -> SavedState:
        used = self._holds >= 0
        return {"owners": self._owners[used], "rows": self.table[used]} | self._sketch.save_state()

    def load_state(self, saved: SavedState) -> None:
        owners = saved["owners"]
        self._grow(len(owners))
        self.table[:], self._owners[:], self._holds[:] = saved["rows"], owners, 0
        self._rows.update({owner: row for row, owner in enumerate(owners.tolist())})
        self._free = []
        self._sketch.load_state(saved)

    def _promote(self, key: Key, now: int) -> int:
        """Give the key a row, with its counts from the sketch and one request more."""
        while not self._free:
            allowed = self._spare + int(np.count_nonzero(self._holds > 0)) * 3 // 2
            if len(self.table) < allowed:
                self._grow(min(allowed + self._spare // 8, 2 * len(self.table) + 64))
            else:
                self._demote(now)
        owner = fingerprint(key)
        row = self._rows[owner] = self._free.pop()
        self.table[row] = *(count + 1 for count in self._sketch.read(owner, now)), NO_GAP, now
        self._owners[row], self._holds[row] = owner, 0
        return row

    def _grow(self, size: int) -> None:
        extra = size - len(self.table)
        self._free += reversed(range(len(self.table), size))
        self.table = np.pad(self.table, ((0, extra), (0, 0)))
        self._owners = np.pad(self._owners, (0, extra))
        self._holds = np.pad(self._holds, (0, extra), constant_values=-1)
        self.holds = self._holds.data  # far quicker than NumPy for one element
        if self._log is not None:
            self._log.grow(extra)
        self._renew_counter()

    def _renew_counter(self) -> None:
        decays = -np.log(self._dampings)
        counter = compiled(RequestCounter)
        self.counter = counter(self._rows, self.table, self.holds, decays, self._burst, self._log)

    def _demote(self, now: int) -> None:
        """Move the lightest eighth of one stretch of the table to the sketch."""
        start = self._hand if self._hand < len(self.table) else 0
        self._hand = start + _SWEEP
        rows = start + np.flatnonzero(self._holds[start : self._hand] == 0)
        counts = self._counts_at(self.table[rows], now)
        weights = self._predict(self.table[rows]) if self._predict else counts.sum(axis=1)
        lightest = np.lexsort((self.table[rows, LAST], weights))[: math.ceil(len(rows) / 8)]
        rows = rows[lightest]
        self._sketch.write(self._owners[rows], counts[lightest], now)
        for owner in self._owners[rows].tolist():
            del self._rows[owner]
        self._holds[rows] = -1
        if self._log is not None:
            self._log.stop_tracking(rows, now)
        self._free += rows.tolist()
        self._renew_counter()

    def _counts_at(self, rows: Floats, now: int) -> Floats:
        return rows[:, :GAP] * np.power(self._dampings, now - rows[:, LAST, None])


class DampedSketch:
    """Count-Min with conservative updates. It takes no memory until it is first written."""

    def __init__(self, dampings: Sequence[float], width: int) -> None:
        self._dampings = dampings
        self._width = width
        self._as_of = 0
        self.cells = np.zeros((_DEPTH, 0, len(dampings)), np.float32)

    def read(self, owner: int, now: int) -> list[float]:
        if not (width := self.cells.shape[1]):
            return [0.0] * len(self._dampings)
        cells = [
            self.cells[level, (owner >> 21 * level) % width].tolist() for level in range(_DEPTH)
        ]
        age = now - self._as_of
        return [
            n * damping**age for n, damping in zip(map(min, *cells), self._dampings, strict=True)
        ]

    def write(self, owners: NDArray[np.uint64], counts: Floats, now: int) -> None:
        """Raise the keys' cells to their counts, which include what `read` gave them."""
        if not self.cells.size:
            self.cells = np.zeros((_DEPTH, self._width, len(self._dampings)), np.float32)
        # Shed the level that collisions give every cell. Otherwise, after a flood of one-off
        # keys, each new key would start with a higher count than a frequent one has.
        sample = np.sort(self.cells[0, :255], axis=0)
        self.cells -= sample[len(sample) // 2]
        np.maximum(self.cells, 0, out=self.cells)
        self.cells *= np.power(self._dampings, now - self._as_of).astype(np.float32)
        self._as_of = now
        for level, cells in enumerate(self.cells):
            np.maximum.at(cells, (owners >> 21 * level) % len(cells), counts.astype(np.float32))

    def save_state(self) -> SavedState:
        return {"sketch": self.cells.copy(), "sketch_as_of": self._as_of}

    def load_state(self, saved: SavedState) -> None:
        self.cells = saved["sketch"].reshape(_DEPTH, -1, len(self._dampings))
        self._as_of = int(saved["sketch_as_of"])
