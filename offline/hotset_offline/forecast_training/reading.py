"""Any of the three kinds of log, read in pieces."""

import os
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.keys import fold
from hotset_offline.forecast_training.log import Log, tally
from hotset_offline.forecast_training.pagecounts import is_pagecounts, read_pagecounts
from hotset_offline.simulation.traces import group_files, iso_seconds
from hotset_offline.tables import ReadOptions, Table, Window, headers, open_table
from hotset_offline.tables.values import as_text, encode, relabel
from hotset_server.trace_format import is_recorded, recorded_key

_ROWS = 500_000
_LATEST = 1e11  # The year 5138 in seconds, or 1973 in milliseconds.
_SERIAL_DATES = range(36_000, 55_000)  # As days, a spreadsheet's years 1998 to 2050.
_MAX_COUNT = 1e15
_COUNT_NAMES = ("count", "counts", "views", "requests", "hits")


def read_log(
    paths: Sequence[str],
    bucket: int,
    options: ReadOptions | None = None,
    domains: Sequence[str] = (),
    note: Callable[[str], None] = lambda _: None,
) -> Log:
    """All the files as one log. A folder stands for the logs in it."""
    hourly = [file for path in paths for file in _pagecounts_at(path)]
    others = [path for path in paths if not _pagecounts_at(path)]
    if hourly and others:
        raise InvalidArgumentError(
            f"{hourly[0]} is named as Wikipedia's pagecounts are, and {others[0]} is not; "
            "give logs of one kind"
        )
    if hourly:
        return read_pagecounts(hourly, bucket, domains, note)
    if domains:
        raise InvalidArgumentError("--domain is for pagecounts files, and these are tables")
    files = [file for parts in group_files(paths).values() for file in parts]
    log = tally((frame for file in files for frame in _frames(file, options, note)), bucket)
    if log.start in _SERIAL_DATES and log.start + len(log) * bucket in _SERIAL_DATES:
        note("Times are read as seconds. If they are a spreadsheet's days, save them as dates.")
    return log


def _pagecounts_at(path: str) -> list[str]:
    inside = [os.path.join(path, name) for name in os.listdir(path)] if os.path.isdir(path) else []
    return sorted(filter(is_pagecounts, inside or [path]))


def _frames(
    file: str, options: ReadOptions | None, note: Callable[[str], None]
) -> Iterator[pl.DataFrame]:
    with open_table([file], options) as table:
        recorded = is_recorded(table.columns, file)
        decode = recorded_key if recorded else str
        time, key = table.find("time"), table.find("key")
        count = next((table.find(n) for n in _COUNT_NAMES if headers.match(n, table.columns)), None)
        if count is None and not recorded:
            note(f"{file} has no count column, so each row is one request.")
        skipped, first = 0, ""
        for window in table.windows(_ROWS):
            keys = relabel(encode(window.frame[key]), lambda cell: fold(decode(cell)) or None)
            kept = keys.codes >= 0
            kept[list(window.faults)] = False
            if not kept.all():
                skipped += int((~kept).sum())
                first = first or window.where(int(kept.argmin()))
            yield pl.DataFrame(
                {
                    "time": _times(table, window, time, kept),
                    "key": pl.Series(keys.labels, dtype=pl.String).gather(keys.codes[kept]),
                    "count": _counts(table, window, count, kept),
                }
            )
        for text in table.notes():
            note(text)
        if skipped:
            note(f"Left out {skipped:,} rows that are malformed or have no key, first at {first}.")


def _times(table: Table, window: Window, column: str, kept: NDArray[np.bool_]) -> Floats:
    numeric = table.is_numeric(column)
    times = table.numbers(window, column).values if numeric else iso_seconds(window.frame[column])
    wanted = "seconds since 1970, or an ISO 8601 time such as 2025-03-01T14:00:00"
    _check(window, column, kept & ~(np.abs(times) < _LATEST), wanted)
    return times[kept]


def _counts(table: Table, window: Window, column: str | None, kept: NDArray[np.bool_]) -> Floats:
    if column is None:
        return np.ones(kept.sum())
    counts = table.numbers(window, column).values
    whole = (counts >= 0) & (counts <= _MAX_COUNT) & (counts == np.floor(counts))
    _check(window, column, kept & ~whole, "a whole number of requests")
    return counts[kept]


def _check(window: Window, column: str, bad: NDArray[np.bool_], wanted: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        cell = quoted(as_text(window.frame[column])[row] or "")
        raise InvalidArgumentError(f"{window.where(row)}: {column} is {cell}; give {wanted}")
