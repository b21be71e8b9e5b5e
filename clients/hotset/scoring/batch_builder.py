"""Turning a window of cells into what the models take, and setting aside the rows that fail."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset.scoring.pricer import Pricer
from hotset.scoring.segments import Segmenting
from hotset_core.batch import Batch, Column, Outcome, Prices, Rows, Texts, group_rows
from hotset_core.errors import InvalidArgumentError, error_for, quoted, suggestion
from hotset_core.schema import Feature
from hotset_offline.tables import Table, Window, headers, values

_REMEMBERED_SEGMENTS = 100_000
_HOLLOW = "the row has neither a segment nor any feature"

# These say nothing about a row, so the job stops, to be resumed, rather than fail the row.
_PASSING_STATUSES = ("UNAVAILABLE", "DEADLINE_EXCEEDED")


@dataclass(slots=True)
class PreparedWindow:
    """A window made ready: its sound rows in batches, and its other rows already failed."""

    prices: Prices
    refused: NDArray[np.bool_]
    batches: list[tuple[Rows, Batch]] = field(default_factory=list)

    def refuse(self, rows: Rows, reasons: Texts) -> None:
        """Fail these rows. One that has failed already keeps its first reason."""
        fresh = ~self.refused[rows]
        self.prices.codes[rows[fresh]] = reasons.codes[fresh] + len(self.prices.outcomes)
        self.prices.outcomes += [
            Outcome(status=InvalidArgumentError.status, error=reason) for reason in reasons.labels
        ]
        self.refused[rows] = True

    def fill(self, pricer: Pricer, *, fallback: bool) -> Prices:
        for rows, batch in self.batches:
            self.prices.fill(rows, pricer.price(batch, fallback=fallback, bulk=True))
        for outcome in self.prices.outcomes:
            if outcome.status in _PASSING_STATUSES:
                raise error_for(outcome.status, outcome.error)
        return self.prices


class FeatureLookup:
    """The features that segments' models take, asked for in as few calls as will do."""

    def __init__(self, pricer: Pricer) -> None:
        self._pricer = pricer
        self._seen: set[str] = set()
        self._any: dict[Feature, None] = {}
        self._own: dict[str, tuple[Feature, ...]] = {}

    def of_any(self, segments: Sequence[str]) -> tuple[Feature, ...]:
        """Every feature of these segments, and perhaps of those asked about earlier."""
        if len(self._seen) > _REMEMBERED_SEGMENTS:
            self._seen, self._own = set(), {}
        if new := [segment for segment in segments if segment not in self._seen]:
            self._any |= dict.fromkeys(self._ask(new))
            self._seen.update(new)
        return tuple(self._any)

    def of(self, segment: str) -> tuple[Feature, ...]:
        if segment not in self._own:
            self._own[segment] = self._ask([segment])
        return self._own[segment]

    def _ask(self, segments: Sequence[str]) -> tuple[Feature, ...]:
        features = self._pricer.describe(segments).features
        return tuple(feature for feature in features if feature.key_part is None)


class BatchBuilder:
    """Reads a window's cells into batches of the features that its rows' models take."""

    def __init__(self, pricer: Pricer, table: Table, segmenting: Segmenting) -> None:
        self._table = table
        self._segmenting = segmenting
        self._needs = FeatureLookup(pricer)

    def take(self, window: Window) -> PreparedWindow:
        prepared = PreparedWindow(Prices.blank(len(window)), np.zeros(len(window), np.bool_))
        prepared.refuse(np.fromiter(window.faults, np.intp), Texts.of(window.faults.values()))
        keys = self._segmenting.keys(window)
        for rows, features in self._alike(keys):
            part = window if len(rows) == len(window) else window[rows]
            segments = keys if len(rows) == len(window) else keys[rows]
            columns = {}
            for feature, column, flawed, reasons in self._read(part, features):
                columns[feature.name] = column
                needed = self._needing(feature, segments[flawed])
                prepared.refuse(rows[flawed[needed]], reasons[needed])
            batch = Batch(segments, columns)
            prepared.refuse(rows[hollow := _hollow(batch)], _one_reason(_HOLLOW, len(hollow)))
            sound = np.flatnonzero(~prepared.refused[rows])
            if len(sound):
                whole = len(sound) == len(rows)
                prepared.batches.append((rows[sound], batch if whole else batch[sound]))
        return prepared

    def _alike(self, keys: Texts) -> Iterable[tuple[Rows, tuple[Feature, ...]]]:
        """Rows that can share a batch: all, unless one name means different things to models."""
        features = self._needs.of_any(keys.labels)
        if len({feature.name for feature in features}) == len(features):
            return [(np.arange(len(keys)), features)]
        kinds: dict[tuple[Feature, ...], int] = {}
        kind_of = [kinds.setdefault(self._needs.of(key), len(kinds)) for key in keys.labels]
        return zip(group_rows(np.array(kind_of)[keys.codes], len(kinds)), kinds, strict=True)

    def _needing(self, feature: Feature, segments: Texts) -> Rows:
        """Which of these rows go to a model that takes the feature."""
        takes = np.array([feature in self._needs.of(key) for key in segments.labels], np.bool_)
        return np.flatnonzero(takes[segments.codes])

    def _read(
        self, window: Window, features: Sequence[Feature]
    ) -> Iterator[tuple[Feature, Column, Rows, Texts]]:
        """Each feature's column, the rows that lack a usable value, and what is wrong with each."""
        table, rows = self._table, len(window)
        present = table.columns_of(next(window.by_file())[0])
        names = {
            feature: table.find(found[0] if len(found) == 1 else feature.name)
            for feature in features
            if (found := headers.match(headers.tidy(feature.name), present))
        }
        table.survey(name for feature, name in names.items() if feature.kind == "number")
        for feature in features:
            if (name := names.get(feature)) is None:
                spare = set(present) - set(names.values())
                reason = f"there is no column {quoted(feature.name)}, which the model needs"
                reasons = _one_reason(reason + suggestion(feature.name, spare), rows)
                yield feature, np.full(rows, np.nan), np.arange(rows), reasons
            elif feature.kind == "number":
                numbers = table.numbers(window, name, feature.unit)
                flawed = np.flatnonzero(numbers.unreadable)
                complaints = _not_numbers(window.frame[name][flawed], feature.unit)
                yield feature, numbers.values, flawed, complaints
            else:
                yield feature, values.categories(window.frame[name]), np.arange(0), Texts.of([])


def _hollow(batch: Batch) -> Rows:
    """Rows such as a line of units under the header, which the global model would price."""
    keyless = np.array([not key.strip("/") for key in batch.segments.labels], np.bool_)
    rows = np.flatnonzero(keyless[batch.segments.codes])
    for column in batch.columns.values():
        rows = rows[column.codes[rows] < 0 if isinstance(column, Texts) else np.isnan(column[rows])]
    return rows


def _one_reason(reason: str, rows: int) -> Texts:
    return Texts([reason] if rows else [], np.zeros(rows, np.int32))


def _not_numbers(cells: pl.Series, unit: str) -> Texts:
    wanted = f"a number in {unit}" if unit else "a number"
    return values.relabel(
        values.encode(cells), lambda cell: f"{cells.name} is {quoted(cell)}, which is not {wanted}"
    )
