"""Rows in and prices out, as columns: what tables, transports and models all exchange."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hotset_core.errors import HotsetError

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
    """The model that priced some rows of a batch, or why none did."""

    model: str = ""
    version: int = 0
    fallback: bool = False
    status: str = "OK"
    error: str = ""


class Warnings(NamedTuple):
    """The features of one row that make its price less sure."""

    unseen: tuple[str, ...] = ()
    """Categories that the model was not trained on."""
    out_of_range: tuple[str, ...] = ()
    """Numbers far outside its training data."""
    missing: tuple[str, ...] = ()
    """Null, or optional and not sent."""


NO_WARNINGS = Warnings()

WarningKind = Literal["unseen", "out_of_range", "missing"]
WARNING_KINDS: tuple[WarningKind, ...] = ("unseen", "out_of_range", "missing")


class Flag(NamedTuple):
    """Rows that were priced with one kind of warning about one feature."""

    kind: WarningKind
    feature: str
    rows: Rows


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
    flags: dict[tuple[WarningKind, str], NDArray[np.bool_]] = field(default_factory=dict)
    """For each kind of warning and feature that occurs, whether each row has it."""
    release: int | None = None
    base: Floats | None = None
    """Set if an explanation was asked for. With `contributions`, it adds up to `value`."""
    contributions: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def blank(cls, rows: int) -> Self:
        value, low, high = np.full((3, rows), np.nan)
        return cls(value, low, high, np.zeros(rows, np.int32))

    def mark(self, rows: Rows, outcome: Outcome) -> None:
        self.codes[rows] = len(self.outcomes)
        self.outcomes.append(outcome)

    def fail(self, rows: Rows, outcome: Outcome) -> None:
        """Mark these rows, and take back any results that they had."""
        self.mark(rows, outcome)
        self.value[rows] = self.low[rows] = self.high[rows] = np.nan
        for flagged in self.flags.values():
            flagged[rows] = False
        if self.base is not None:
            self.base[rows] = np.nan

    def flagged(self, kind: WarningKind, feature: str) -> NDArray[np.bool_]:
        """That warning's entry in `flags`, made if need be, for the caller to set rows in."""
        if (kind, feature) not in self.flags:
            self.flags[kind, feature] = np.zeros(len(self.value), np.bool_)
        return self.flags[kind, feature]

    def explain(
        self, rows: Rows | slice, base: Floats, contributions: Mapping[str, Floats]
    ) -> None:
        """Record these rows' explanations. A feature that their model lacks contributes 0."""
        if self.base is None:
            self.base = np.full(len(self.value), np.nan)
        self.base[rows] = base
        for feature, amounts in contributions.items():
            if feature not in self.contributions:
                self.contributions[feature] = np.zeros(len(self.value))
            self.contributions[feature][rows] = amounts

    def warnings(self) -> list[Warnings]:
        """Each row's warnings."""
        found = [NO_WARNINGS] * len(self.value)
        for (kind, feature), flagged in self.flags.items():
            for row in np.flatnonzero(flagged).tolist():
                found[row] = found[row]._replace(**{kind: (*getattr(found[row], kind), feature)})
        return found

    def fill(self, rows: Rows | slice, part: "Prices") -> None:
        """Take the results for `rows` from the batch that held just those."""
        if self.release is None:
            self.release = part.release
        elif part.release not in (None, self.release):
            raise HotsetError(f"releases {self.release} and {part.release} priced one batch")
        self.value[rows], self.low[rows], self.high[rows] = part.value, part.low, part.high
        self.codes[rows] = part.codes + len(self.outcomes)
        self.outcomes += part.outcomes
        self.unseen += part.unseen
        for warning, flagged in part.flags.items():
            self.flagged(*warning)[rows] = flagged
        if part.base is not None:
            self.explain(rows, part.base, part.contributions)


def group_rows(codes: NDArray[np.integer], groups: int) -> list[Rows]:
    """For each code below `groups`, the rows that hold it, in order."""
    # NumPy sorts 16-bit integers by radix, in linear time.
    order = np.argsort(codes.astype(np.uint16) if groups <= 2**16 else codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=groups)))[:groups]
