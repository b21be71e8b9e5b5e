"""From a table to the numbers that models are fitted on, with an account of what was left out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows, Texts
from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError, quoted
from hotset_core.keys import MAX_KEY_DEPTH, MAX_KEY_LENGTH, split_key
from hotset_core.schema import Feature, fold_category
from hotset_offline.tables import Table, Window
from hotset_offline.tables.headers import loose
from hotset_offline.tables.values import as_text, categories, relabel, segment_keys
from hotset_offline.training import targets
from hotset_offline.training.features import choose_features
from hotset_offline.training.report import Omission, Reading
from hotset_offline.training.segments import rows_by_segment

FEWEST_ROWS = 10

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True, slots=True)
class Dataset:
    """Usable rows, sorted so that the order of a file's rows and columns is immaterial."""

    features: tuple[Feature, ...]
    """The parts of the key, then the other columns."""
    categories: dict[str, Sequence[str]]
    matrix: Floats
    """A category is its index in `categories`; a missing value is NaN."""
    target: Floats
    """As its logarithm, if `logarithmic`."""
    logarithmic: bool
    keys: Texts
    origins: Rows
    """Each row's place in the table."""

    def __len__(self) -> int:
        return len(self.target)

    @property
    def depth(self) -> int:
        return sum(feature.key_part is not None for feature in self.features)

    def unscaled(self, values: Floats) -> Floats:
        return np.exp(values) if self.logarithmic else values

    def distinct(self) -> Rows:
        """A number for each row, counted from 0, that only its duplicates share."""
        cells = np.column_stack([self.matrix, self.target]).view(np.uint64)
        return np.cumsum(np.r_[False, (cells[1:] != cells[:-1]).any(axis=1)])


def read_examples(
    table: Table,
    segment_by: Sequence[str],
    target: str,
    features: Sequence[str] = (),
    ignore: Sequence[str] = (),
    bounds: Bounds = (None, None),
) -> tuple[Dataset, Reading]:
    target, segment_by = table.find(target), [*map(table.find, segment_by)]
    _check_roles(table, segment_by, target)
    window = table.read()
    if not len(window):
        raise InvalidArgumentError(f"{table.name} has a header but no rows")
    chosen, ignored = choose_features(table, window.frame, target, segment_by, features, ignore)

    kept = _RowFilter(window)
    keys = segment_keys(window.frame, segment_by)
    too_long = np.array([len(key) > MAX_KEY_LENGTH for key in keys.labels])
    kept.drop(too_long[keys.codes], f"segment is over {MAX_KEY_LENGTH} characters long")
    values, logarithmic = _filter_target(table, kept, target, keys, bounds)
    rows = kept.rows()

    columns = _Columns()
    for part, name in enumerate(segment_by):
        columns.add_key_part(name, part, keys[rows])
    for name in sorted(chosen, key=loose):
        columns.add(name, table, kept)
    matrix = np.column_stack(columns.values)
    order = np.lexsort([values[rows], *matrix.T[::-1]])
    rows = rows[order]
    dataset = Dataset(
        features=tuple(columns.features),
        categories=columns.categories,
        matrix=matrix[order],
        target=np.log(values[rows]) if logarithmic else values[rows],
        logarithmic=logarithmic,
        keys=keys[rows],
        origins=rows,
    )
    kept.require(int(dataset.distinct()[-1]) + 1, table.name, "different ")
    return dataset, Reading(
        target=target,
        segment_by=segment_by,
        rows_read=len(window),
        rows_used=len(rows),
        rows_left_out=kept.omissions,
        cells_unreadable=columns.unreadable,
        features={f.name: f.kind for f in columns.features if f.key_part is None},
        columns_left_out=ignored,
    )


def _check_roles(table: Table, segment_by: list[str], target: str) -> None:
    if not segment_by:
        raise InvalidArgumentError("name at least one column to segment by")
    if len(segment_by) > MAX_KEY_DEPTH:
        raise ResourceExhaustedError(f"there is a limit of {MAX_KEY_DEPTH} segment columns")
    roles = [*segment_by, target]
    for name in roles:
        if roles.count(name) > 1:
            raise InvalidArgumentError(
                f"column {quoted(name)} is named twice among the segment columns and the target"
            )
        for file, source in enumerate(table.sources):
            if name not in table.columns_of(file):
                raise InvalidArgumentError(f"{source.name}: there is no column {quoted(name)}")


class _RowFilter:
    """The rows still in use, and why each of the others is not."""

    def __init__(self, window: Window) -> None:
        self.window = window
        self.omissions: list[Omission] = []
        self._kept = np.ones(len(window), np.bool_)
        if faults := window.faults:
            first = min(faults)
            example = f"{window.where(first)}: {faults[first]}"
            self.omissions.append(Omission("the row is malformed", len(faults), example))
            self._kept[list(faults)] = False

    def rows(self) -> Rows:
        return np.flatnonzero(self._kept)

    def describe(self, found: NDArray[np.bool_], reason: str, column: str = "") -> list[Omission]:
        rows = np.flatnonzero(found & self._kept)
        if not len(rows):
            return []
        example = self.window.where(first := int(rows[0]))
        if column:
            example += f": {quoted(as_text(self.window.frame[column].slice(first, 1)).item())}"
        return [Omission(reason, len(rows), example)]

    def drop(self, found: NDArray[np.bool_], reason: str, column: str = "") -> None:
        self.omissions += self.describe(found, reason, column)
        self._kept &= ~found

    def require(self, count: int, source: str, which: str = "") -> None:
        if count < FEWEST_ROWS:
            causes = "".join(f"; in {o.rows:,}, {o.reason} ({o.example})" for o in self.omissions)
            raise InvalidArgumentError(
                f"{source}: training takes at least {FEWEST_ROWS} {which}usable rows, "
                f"and there are {count} of {len(self.window):,}{causes}"
            )


def _filter_target(
    table: Table, kept: _RowFilter, name: str, keys: Texts, bounds: Bounds
) -> tuple[Floats, bool]:
    """Drop the rows whose target is unusable. A bound that is given replaces that side's guess."""
    numbers = table.numbers(kept.window, name)
    values, (lowest, highest) = numbers.values, bounds
    kept.drop(numbers.unreadable | np.isinf(values), f"{name} is not a number", name)
    kept.drop(np.isnan(values), f"{name} is missing")
    if highest is not None:
        kept.drop(values > highest, f"{name} is over --max-target", name)
    if lowest is not None:
        kept.drop(values < lowest, f"{name} is under --min-target", name)
    elif not targets.is_signed(values[kept.rows()]):
        kept.drop(values <= 0, f"{name} is zero or negative", name)
    rows = kept.rows()
    kept.require(len(rows), table.name)

    logarithmic = bool(values[rows].min() > 0)
    low, high = np.zeros((2, len(values)), np.bool_)
    groups = rows_by_segment(keys[rows]).values()
    low[rows], high[rows] = targets.absurd(values[rows], groups, logarithmic=logarithmic)
    kept.drop(low & (lowest is None), f"{name} is absurdly low for its segment", name)
    kept.drop(high & (highest is None), f"{name} is absurdly high for its segment", name)
    return values, logarithmic


class _Columns:
    """The matrix, a column at a time."""

    def __init__(self) -> None:
        self.features: list[Feature] = []
        self.categories: dict[str, Sequence[str]] = {}
        self.values: list[Floats] = []
        self.unreadable: list[Omission] = []

    def add_key_part(self, name: str, part: int, keys: Texts) -> None:
        cells = relabel(keys, lambda key: split_key(key)[part])
        self._add_category(Feature(name, "category", key_part=part), cells)

    def add(self, name: str, table: Table, kept: _RowFilter) -> None:
        if not table.is_numeric(name):
            cells = categories(kept.window.frame[name])[kept.rows()]
            self._add_category(Feature(name, "category"), cells)
            return
        numbers = table.numbers(kept.window, name)
        self.unreadable += kept.describe(numbers.unreadable, f"{name} is not a number", name)
        values = numbers.values[kept.rows()]
        self.features.append(Feature(name, "number", numbers.unit))
        self.values.append(np.where(np.isfinite(values), values, np.nan))

    def _add_category(self, feature: Feature, cells: Texts) -> None:
        cells = relabel(cells, lambda label: fold_category(label) or None)
        counts = np.bincount(cells.codes + 1, minlength=len(cells.labels) + 1)[1:]
        # Commonest first: a split's bit set is as long as the largest index in it.
        order = sorted(range(len(counts)), key=lambda code: (-counts[code], cells.labels[code]))
        index = np.full(len(order) + 1, np.nan)
        index[order] = np.arange(len(order))
        self.features.append(feature)
        self.categories[feature.name] = [cells.labels[code] for code in order]
        self.values.append(index[cells.codes])
