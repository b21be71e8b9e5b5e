"""Rows in and prices out, as columns: what tables, transports and models all exchange."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

Value = float | str | None
"""One feature of one row. None and NaN are both a missing value."""

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]


@dataclass(frozen=True, slots=True)
class Texts:
    """A dictionary-encoded column: row `i` holds `labels[codes[i]]`, or null if its code is -1."""

    labels: Sequence[str]
    codes: NDArray[np.int32]

    @classmethod
    def of(cls, values: Iterable[str | None]) -> Self:
        index: dict[str, int] = {}
        codes = [-1 if value is None else index.setdefault(value, len(index)) for value in values]
        return cls(list(index), np.array(codes, np.int32))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Rows | slice) -> "Texts":
        """Those rows alone, with only the labels that they use."""
        codes = self.codes[rows]
        used = np.flatnonzero(np.bincount(codes + 1)[1:])
        recoded = np.full(len(self.labels) + 1, -1, np.int32)
        recoded[used] = np.arange(len(used))
        return Texts([self.labels[code] for code in used.tolist()], recoded[codes])

    def tolist(self) -> list[str | None]:
        labels = [*self.labels, None]
        return [labels[code] for code in self.codes.tolist()]


Column = Floats | Texts
"""Numbers with NaN for null, or text. A column that mixes the two travels as text."""


@dataclass(frozen=True, slots=True)
class Batch:
    """Rows to price: each one's segment, and its features by name."""

    segments: Texts
    columns: Mapping[str, Column]

    def __len__(self) -> int:
        return len(self.segments)

    def __getitem__(self, rows: Rows | slice) -> "Batch":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Batch(self.segments[rows], columns)


@dataclass(frozen=True, slots=True)
class Outcome:
    """What befell some rows of a batch: the model that priced them, or why none did."""

    model: str = ""
    version: int = 0
    fallback: bool = False
    status: str = "OK"
    error: str = ""


@dataclass(slots=True)
class Prices:
    """A batch's results, in its order. Row `i` met `outcomes[codes[i]]`.

    A failed row is NaN throughout; so are `low` and `high` for a model with no interval.
    `unseen` counts rows by the (feature, value) that their model was not trained on.
    """

    value: Floats
    low: Floats
    high: Floats
    codes: NDArray[np.int32]
    outcomes: list[Outcome] = field(default_factory=list)
    unseen: Counter[tuple[str, str]] = field(default_factory=Counter)

    @classmethod
    def blank(cls, rows: int) -> Self:
        value, low, high = np.full((3, rows), np.nan)
        return cls(value, low, high, np.zeros(rows, np.int32))

    def mark(self, rows: Rows, outcome: Outcome) -> None:
        self.codes[rows] = len(self.outcomes)
        self.outcomes.append(outcome)

    def fill(self, rows: Rows | slice, part: "Prices") -> None:
        """Take the results for `rows` from the batch that held just those."""
        self.value[rows], self.low[rows], self.high[rows] = part.value, part.low, part.high
        self.codes[rows] = part.codes + len(self.outcomes)
        self.outcomes += part.outcomes
        self.unseen += part.unseen


def group_rows(codes: NDArray[np.integer], groups: int) -> list[Rows]:
    """For each code below `groups`, the rows that hold it, in order."""
    # NumPy sorts 16-bit integers by radix, in linear time.
    order = np.argsort(codes.astype(np.uint16) if groups <= 2**16 else codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=groups)))[:groups]
