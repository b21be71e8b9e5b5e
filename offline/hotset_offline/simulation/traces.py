"""Traffic to replay: recorded traces, tables with a `key` column, and files of ads."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count, takewhile

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows, Texts
from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError, quoted
from hotset_core.keys import fold, lineage, normalise_key
from hotset_core.sizes import parse_size
from hotset_offline.simulation.model_costs import measure_models
from hotset_offline.simulation.replay import Trace
from hotset_offline.tables import ReadOptions, Table, headers, open_table
from hotset_offline.tables.values import as_text, encode, relabel, segment_keys, texts
from hotset_server.trace_format import is_recorded, recorded_key
from hotset_store.source import Source

MAX_REQUESTS = 50_000_000

_TABLE_NAME = re.compile(r"[^.~].*\.(csv|tsv|parquet|jsonl?|ndjson|xlsx)(\.\d+)?(\.gz)?", re.I)
_LARGEST = {"size": 2.0**44, "cost": 1e12, "count": 1e15}
_SECONDS = {"s": 1, "sec": 1, "ms": 1e-3, "us": 1e-6, "\N{MICRO SIGN}s": 1e-6}
_ISO = ("%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M", "%Y-%m-%d")


@dataclass(frozen=True)
class TraceFile:
    """A trace, and which of its columns are real. Without them, each size and cost is 1."""

    trace: Trace
    has_times: bool
    has_sizes: bool
    has_costs: bool
    notes: list[str]
    """What the user should know about how it was read."""


def group_files(paths: Sequence[str]) -> dict[str, list[str]]:
    """Each trace's name and its files, oldest first: `x.csv` brings its rotated parts along."""
    files = [
        file for path in paths for file in (_tables_in(path) if os.path.isdir(path) else [path])
    ]
    traces = {file: [*reversed(_rotated_parts(file)), file] for file in files}
    older = {part for parts in traces.values() for part in parts[:-1]}
    return {name: parts for name, parts in traces.items() if name not in older}


def _rotated_parts(file: str) -> list[str]:
    return list(takewhile(os.path.isfile, (f"{file}.{age}" for age in count(1))))


def _tables_in(folder: str) -> list[str]:
    names = sorted(filter(_TABLE_NAME.fullmatch, os.listdir(folder)))
    if not names:
        raise InvalidArgumentError(f"{folder} holds no CSV, TSV, Parquet, JSON or xlsx file")
    return [os.path.join(folder, name) for name in names]


def read_traffic(
    files: Sequence[str],
    options: ReadOptions | None = None,
    *,
    segment_by: Sequence[str] = (),
    models: Source | None = None,
) -> TraceFile:
    """One trace from its files. If it has no sizes of its own, `models` supplies them."""
    with open_table(files, options) as table:
        reader = _Reader(table, files[-1])
        if len(files) > 1:
            reader.note(f"read with its rotated parts, {len(files)} files in all")
        if not segment_by and models is not None and reader.column("key") is None:
            segment_by = models.segment_by
        return reader.read_ads(segment_by, models) if segment_by else reader.read_log(models)


class _Reader:
    def __init__(self, table: Table, name: str) -> None:
        self._table, self._name = table, name
        self._recorded = is_recorded(table.columns, name)
        self._window = table.read()
        self._notes: list[str] = []
        self._shared_bytes = 0
        self._kept = np.ones(len(self._window), np.bool_)
        malformed = np.zeros_like(self._kept)
        malformed[list(self._window.faults)] = True
        self._skip(malformed, "that are malformed")

    def note(self, text: str) -> None:
        self._notes.append(f"{self._name}: {text}")

    def column(self, name: str) -> str | None:
        return self._table.find(name) if headers.match(name, self._table.columns) else None

    def read_ads(self, segment_by: Sequence[str], models: Source | None) -> TraceFile:
        """One request for each row. A `size` or `cost` here would be the car's, so none is read."""
        keys = segment_keys(self._window.frame, [*map(self._table.require_segment, segment_by)])
        keys, sizes, costs = self._resolve(keys, models) if models else (keys, None, None)
        return self._traffic(keys, self._rows(), None, sizes, costs)

    def read_log(self, models: Source | None) -> TraceFile:
        try:
            cells = encode(self._window.frame[self._table.find("key")])
        except InvalidArgumentError as error:
            raise InvalidArgumentError(f"{error}\nA file of ads needs --segment-by.") from None
        decode = recorded_key if self._recorded else str
        keys = relabel(cells, lambda cell: fold(decode(cell)) or None)
        self._skip(keys.codes < 0, "that have no key")
        sizes, costs = self._amounts("size"), self._amounts("cost")
        if sizes is None and models is not None:
            keys, sizes, measured = self._resolve(keys, models)
            costs = measured if costs is None else costs

        rows, times = self._rows(), self._times()
        times = None if times is None else times[rows]
        if (counts := self._amounts("count")) is not None:
            rows, times = self._spread(rows, times, counts[rows])
        elif times is not None and (np.diff(times) < 0).any():
            self.note("its rows are not in order of time, so they were sorted")
            order = np.argsort(times, kind="stable")
            rows, times = rows[order], times[order]
        return self._traffic(keys, rows, times, sizes, costs)

    def _traffic(
        self,
        keys: Texts,
        rows: Rows,
        times: Floats | None,
        sizes: Floats | None,
        costs: Floats | None,
    ) -> TraceFile:
        if not len(rows):
            raise InvalidArgumentError("\n".join([f"{self._name} holds no requests", *self._notes]))
        keys, ones = keys[rows], np.ones(len(rows))
        trace = Trace(
            name=self._name,
            keys=keys.codes,
            names=keys.labels,
            sizes=np.ceil(ones if sizes is None else sizes[rows]).astype(np.int64),
            costs=ones if costs is None else costs[rows],
            times=np.arange(len(rows), dtype=np.float64) if times is None else times,
            shared_bytes=self._shared_bytes,
        )
        return TraceFile(
            trace,
            has_times=times is not None,
            has_sizes=sizes is not None,
            has_costs=costs is not None,
            notes=[*self._table.notes(), *self._notes],
        )

    def _rows(self) -> Rows:
        return np.flatnonzero(self._kept)

    def _skip(self, found: NDArray[np.bool_], which: str) -> None:
        if len(rows := np.flatnonzero(found & self._kept)):
            first = self._window.where(int(rows[0]))
            self.note(f"left out rows {which} ({len(rows):,}, the first at {first})")
            self._kept[rows] = False

    def _amounts(self, name: str) -> Floats | None:
        if (column := self.column(name)) is None:
            return None
        numbers = self._table.numbers(self._window, column)
        if np.isnan(numbers.values).all() and not numbers.unreadable.any():
            return None
        values = numbers.values * self._unit_factor(name, numbers.unit)
        sound = (values >= 0) & (values <= _LARGEST[name])
        sound &= (values == np.floor(values)) | (name != "count")
        if len(bad := np.flatnonzero(self._kept & ~sound)):
            cell = as_text(self._window.frame[column])[int(bad[0])]
            raise InvalidArgumentError(
                f"{self._window.where(int(bad[0]))}: {column} is {quoted(cell or '')}, which is "
                f"not a {'whole ' * (name == 'count')}number from 0 to {_LARGEST[name]:.2g}"
            )
        return values

    def _unit_factor(self, name: str, unit: str) -> float:
        if name == "count" or not unit:
            return 1
        if name == "size":
            try:
                return parse_size(f"1{unit}")
            except InvalidArgumentError:
                pass
        elif unit.lower() in _SECONDS:
            return _SECONDS[unit.lower()]
        raise InvalidArgumentError(
            f"{self._name}: {name} is in {quoted(unit)}; give sizes in bytes and costs in seconds"
        )

    def _times(self) -> Floats | None:
        if (column := self.column("time")) is None:
            return None
        if self._table.is_numeric(column):
            times = self._table.numbers(self._window, column).values
        else:
            times = iso_seconds(self._window.frame[column])
        if len(bad := np.flatnonzero(self._kept & ~np.isfinite(times))):
            self.note(
                f"{column} is neither seconds nor an ISO 8601 date at "
                f"{self._window.where(int(bad[0]))}, so rows are taken in the file's order"
            )
            return None
        return times

    def _spread(
        self, rows: Rows, times: Floats | None, counts: Floats
    ) -> tuple[Rows, Floats | None]:
        """Each row's requests, scattered at random until the next step of the clock."""
        if counts.sum() > MAX_REQUESTS:
            raise ResourceExhaustedError(
                f"{self._name} counts {counts.sum():,.0f} requests, past the limit of "
                f"{MAX_REQUESTS:,}; replay a part of it, or divide its counts"
            )
        starts = np.zeros(len(rows)) if times is None else times
        steps = np.diff(np.unique(starts))
        places = np.repeat(np.arange(len(rows)), counts.astype(np.int64))
        offsets = np.random.default_rng(0).random(len(places)) * (steps.min() if len(steps) else 1)
        moments = starts[places] + offsets
        order = np.argsort(moments, kind="stable")
        return rows[places[order]], None if times is None else moments[order]

    def _resolve(self, keys: Texts, models: Source) -> tuple[Texts, Floats, Floats]:
        """The model that a server would answer each row with, its size, and its time to load."""
        current = cache(models.current)

        def answering(key: str) -> str | None:
            try:
                candidates = lineage(normalise_key(key))
            except ResourceExhaustedError:
                return None
            return next(filter(current, candidates), None)

        keys = relabel(keys, answering)
        self._skip(keys.codes < 0, "that no model answers")
        measured = measure_models(models, list(filter(None, map(current, keys.labels))))
        self._shared_bytes = measured.shared_bytes
        # The last is for the rows that no model answers, whose code is -1.
        sizes, costs = np.array([[*measured.sizes, 0], [*measured.seconds, 0]])[:, keys.codes]
        return keys, sizes, costs


def iso_seconds(cells: pl.Series) -> Floats:
    """Seconds since 1970, or NaN. A time with no zone is taken as UTC."""
    text = pl.lit(texts(cells)).str.replace(" ", "T").str.replace(r"(Z| ?UTC)$", "+00:00")
    moments = pl.coalesce(
        text.str.to_datetime(form, strict=False, time_unit="us").dt.epoch("us") for form in _ISO
    )
    return pl.select(moments / 1e6).to_series().to_numpy()
