"""Recent requests, each with what was known of its key then and how long the next one took."""

from random import Random
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_server.cache.context import Floats

CAPACITY = 8192

# An example is a row of the history, which ends with its time, and then when its wait ended: the
# time of the key's return, or minus the time when the key was last tracked, or else 0.
_TIME, _END = -2, -1
_ADDED, _CREDIT, _SHARE = range(3)


class TrainingBatch(NamedTuple):
    """Requests sampled from a `RequestLog`, each labelled with the wait that followed it."""

    rows: Floats
    """Rows of a `History`, as they stood just after the request."""
    waits: Floats
    """The requests until the key came back or, if it has not, for as long as it was tracked."""
    returned: NDArray[np.bool_]


class RequestLog:
    """A ring buffer of training examples, in which the newest replaces the oldest.

    A `History` fills it. All of its state is in arrays, which the compiled counter writes to.
    """

    def __init__(self, counts: int) -> None:
        self.examples = np.zeros((CAPACITY, counts + 3))
        self.waiting = np.empty(0, np.int64)
        """For each row of the history, the number of the example that awaits its key, or -1."""
        self.cursor = np.array([0.0, 0.0, 1.0])
        """The examples added so far, the fraction of the next that is due, and the share to add."""

    def __len__(self) -> int:
        return min(int(self.cursor[_ADDED]), CAPACITY)

    @property
    def overhead_bytes(self) -> int:
        return self.examples.nbytes + self.waiting.nbytes

    def set_share(self, share: float) -> None:
        """Add only this share of the coming requests, so that the log reaches further back."""
        self.cursor[_SHARE] = share

    def add(self, row: int, values: Floats, now: int) -> None:
        """End the wait of the row's previous example and, if one is due, start another."""
        added, credit, share = self.cursor.tolist()
        if (number := self.waiting.item(row)) >= max(added - CAPACITY, 0):
            self.examples[number % CAPACITY, _END] = now
        due = credit + share >= 1
        if due:
            example = self.examples[int(added) % CAPACITY]
            example[:_END], example[_END] = values, 0
        self.waiting[row] = added if due else -1
        self.cursor[_ADDED], self.cursor[_CREDIT] = added + due, credit + share - due

    def grow(self, extra_rows: int) -> None:
        self.waiting = np.pad(self.waiting, (0, extra_rows), constant_values=-1)

    def stop_tracking(self, rows: NDArray[np.intp], now: int) -> None:
        """These rows are losing their keys, whose waits are known to be at least this long."""
        numbers = self.waiting[rows]
        numbers = numbers[numbers >= max(self.cursor[_ADDED] - CAPACITY, 0)]
        self.examples[numbers % CAPACITY, _END] = -now
        self.waiting[rows] = -1

    def draw(self, count: int, random: Random, now: int) -> TrainingBatch:
        """A sample with replacement, copied so that another thread may use it."""
        chosen = np.frombuffer(random.randbytes(4 * count), "<u4") % len(self)
        examples = self.examples.take(chosen, axis=0)
        ends = examples[:, _END]
        waits = np.where(ends, np.abs(ends), now) - examples[:, _TIME]
        return TrainingBatch(examples[:, :_END].copy(), waits, ends > 0)
