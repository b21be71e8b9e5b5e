"""Turning a window of cells into what the models take, and setting aside the rows that fail."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import polars as pl

from hotset.null_rows import null_rows
from hotset.scoring.prepared import PreparedWindow
from hotset.scoring.pricer import Pricer
from hotset.scoring.segments import Segmenting
from hotset_core.batch import Batch, Column, Rows, Texts, group_rows
from hotset_core.errors import InvalidArgumentError, quoted, suggestion
from hotset_core.schema import Feature
from hotset_offline.tables import Table, Window, headers, values

Unreadable = Literal["fail", "missing"]
"""What becomes of a row with a cell that should be a number and cannot be read as one."""

_MAX_REMEMBERED_SEGMENTS = 100_000
_NOT_A_ROW = "the row has neither a segment nor any feature"


class FeatureLookup:
    """The features that segments' models take, asked for in as few calls as will do."""

    def __init__(self, pricer: Pricer, release: int | None) -> None:
        self._pricer, self._release = pricer, release
        self._seen: set[str] = set()
        self._any: dict[Feature, None] = {}
        self._own: dict[str, tuple[Feature, ...]] = {}

    def of_any(self, segments: Sequence[str]) -> tuple[Feature, ...]:
        """Every feature of these segments, and perhaps of those asked about earlier."""
        if len(self._seen) > _MAX_REMEMBERED_SEGMENTS:
            self._seen, self._own = set(), {}
        if new := [segment for segment in segments if segment not in self._seen]:
            self._any |= dict.fromkeys(self._ask(new))
            self._seen.update(new)
        return tuple(self._any)

    def of(self, segment: str) -> tuple[Feature, ...]:
        if segment not in self._own:
            self._own[segment] = self._ask([segment])
        return self._own[segment]

    def rows_taking(self, feature: Feature, segments: Texts) -> Rows:
        """Which of these rows go to a model that takes the feature."""
        takes = np.array([feature in self.of(key) for key in segments.labels], np.bool_)
        return np.flatnonzero(takes[segments.codes])

    def _ask(self, segments: Sequence[str]) -> tuple[Feature, ...]:
        features = self._pricer.describe(segments, release=self._release).features
        return tuple(feature for feature in features if feature.key_part is None)


class BatchBuilder:
    """Reads a window's cells into batches of the features that its rows' models take."""

    def __init__(
        self,
        pricer: Pricer,
        table: Table,
        segmenting: Segmenting,
        release: int | None,
        unreadable: Unreadable,
    ) -> None:
        if unreadable not in ("fail", "missing"):
            raise InvalidArgumentError(f'unreadable is {unreadable!r}; give "fail" or "missing"')
        self.notes: list[str] = []
        self._table, self._segmenting, self._unreadable = table, segmenting, unreadable
        self._features = FeatureLookup(pricer, release)

    def build(self, window: Window) -> PreparedWindow:
        keys = self._segmenting.keys(window)
        prepared = PreparedWindow.of(keys)
        prepared.refuse(np.fromiter(window.faults, np.intp), Texts.of(window.faults.values()))
        for rows, features in self._groups(keys):
            whole = len(rows) == len(window)
            part, segments = (window, keys) if whole else (window[rows], keys[rows])
            batch = self._read(part, segments, features, prepared, rows)
            empty = null_rows(batch, np.arange(len(rows)))
            prepared.all_null[rows[empty]] = bool(features)
            # Such as a line of units under the header, which the global model would price.
            keyless = empty[_keyless_rows(segments[empty])]
            prepared.refuse(rows[keyless], _one_reason(_NOT_A_ROW, len(keyless)))
            if len(usable := np.flatnonzero(~prepared.refused[rows])):
                kept = batch if len(usable) == len(rows) else batch[usable]
                prepared.batches.append((rows[usable], kept))
        return prepared

    def _groups(self, keys: Texts) -> Iterable[tuple[Rows, tuple[Feature, ...]]]:
        """Rows that can share a batch: all, unless one name means different things to models."""
        features = self._features.of_any(keys.labels)
        if len({feature.name for feature in features}) == len(features):
            return [(np.arange(len(keys)), features)]
        kinds: dict[tuple[Feature, ...], int] = {}
        kind_of = [kinds.setdefault(self._features.of(key), len(kinds)) for key in keys.labels]
        return zip(group_rows(np.array(kind_of)[keys.codes], len(kinds)), kinds, strict=True)

    def _read(
        self,
        window: Window,
        segments: Texts,
        features: Sequence[Feature],
        prepared: PreparedWindow,
        rows: Rows,
    ) -> Batch:
        """Read `window`, which is `rows` of `prepared`, and fail the rows that cannot be sent."""
        present = self._table.columns_of(next(window.by_file())[0])
        names = self._column_names(features, present)
        spare = set(present) - set(names.values())
        for feature in features:
            if feature not in names:
                self._handle_absence(feature, spare, segments, prepared, rows)
        self._table.survey(name for feature, name in names.items() if feature.kind == "number")
        columns: dict[str, Column] = {}
        for feature, name in names.items():
            if feature.kind == "category":
                columns[feature.name] = _categories(window.frame[name])
                continue
            numbers = self._table.numbers(window, name, feature.unit, feature.derivation)
            columns[feature.name], as_missing = numbers.values, numbers.excused
            if self._unreadable == "missing":
                as_missing = as_missing | numbers.unreadable
            elif len(bad := np.flatnonzero(numbers.unreadable & ~prepared.refused[rows])):
                bad = bad[self._features.rows_taking(feature, segments[bad])]
                prepared.refuse(rows[bad], _not_numbers(window.frame[name][bad], feature.unit))
                prepared.failed_as_unreadable += len(bad)
            prepared.taken_as_missing.append((feature.name, rows[as_missing]))
        return Batch(segments, columns)

    def _column_names(self, features: Iterable[Feature], present: list[str]) -> dict[Feature, str]:
        return {
            feature: self._table.find(found[0] if len(found) == 1 else feature.name)
            for feature in features
            if (found := headers.match(headers.tidy(feature.name), present))
        }

    def _handle_absence(
        self,
        feature: Feature,
        spare: set[str],
        segments: Texts,
        prepared: PreparedWindow,
        rows: Rows,
    ) -> None:
        absent, hint = f"there is no column {quoted(feature.name)}", suggestion(feature.name, spare)
        if not feature.optional:
            failing = rows[self._features.rows_taking(feature, segments)]
            reason = f"{absent}, which the model needs"
            reason += headers.no_header_hint(self._table.columns) or hint
            prepared.refuse(failing, _one_reason(reason, len(failing)))
        elif (note := f"{absent}, so that feature was priced as missing{hint}") not in self.notes:
            self.notes.append(note)


def _categories(cells: pl.Series) -> Column:
    """The cells as a Python caller would send them. The model decides what "N/A" or "-" means."""
    if cells.dtype == pl.Float32:
        cells = values.as_text(cells).cast(pl.Float64)  # Its shortest decimal: 1.6 stays 1.6.
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        numbers = cells.cast(pl.Float64).to_numpy()
        # A float would round a larger integer into another label.
        if cells.dtype.is_float() or not (np.abs(numbers) >= 2**53).any():
            return numbers
    return values.encode(cells)


def _keyless_rows(segments: Texts) -> Rows:
    keyless = np.array([not key.strip("/") for key in segments.labels], np.bool_)
    return np.flatnonzero(keyless[segments.codes])


def _one_reason(reason: str, rows: int) -> Texts:
    return Texts([reason] if rows else [], np.zeros(rows, np.int32))


def _not_numbers(cells: pl.Series, unit: str) -> Texts:
    wanted = f"a number in {unit}" if unit else "a number"
    return values.relabel(
        values.encode(cells), lambda cell: f"{cells.name} is {quoted(cell)}, which is not {wanted}"
    )
