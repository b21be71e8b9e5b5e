"""Wikipedia's hourly files: `domain title views bytes` on each line, the hour in the name."""

import bz2
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.sizes import MIB
from hotset_core.text import marked_encoding
from hotset_offline.forecast_training.log import Log, tally

_HOUR = 3600
_NAME = re.compile(r"(?<!\d)(\d{8}-\d\d)(\d{4})?(\.txt)?(\.gz|\.bz2)?$", re.IGNORECASE)
_LINE = r"^[^ ]+ [^ ]+ [0-9]{1,15} [0-9]+$"
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}
_CHUNK = 8 * MIB
_MALFORMED_SHARE = 0.01  # The published files have a few lines with no title, or a space in it.


def is_pagecounts(path: str) -> bool:
    return _NAME.search(Path(path).name) is not None


def read_pagecounts(
    paths: Sequence[str], bucket: int, domains: Sequence[str], note: Callable[[str], None]
) -> Log:
    if bucket % _HOUR:
        raise InvalidArgumentError("pagecounts are hourly, so --bucket must be whole hours")
    files: dict[int, str] = {}
    for path in paths:
        if (time := _hour_of(path)) in files:
            raise InvalidArgumentError(f"{files[time]} and {path} are the same hour; give one")
        files[time] = path

    logged: set[int] = set()

    def frames() -> Iterator[pl.DataFrame]:
        for time, path in files.items():
            for lines in _parsed(path, note):
                logged.add(time)
                wanted = lines.filter(pl.col("domain").is_in(domains)) if domains else lines
                key = pl.format("{} {}", "domain", "title")
                yield wanted.select(pl.col("count").cast(int), key=key, time=pl.lit(time, pl.Int64))

    log = tally(frames(), bucket)
    # A bucket that lacks any of its hours is a gap, and the rest of it goes unused.
    buckets = [(time - log.start) // bucket for time in logged if time >= log.start]
    covered = np.bincount(buckets)[: len(log)] == bucket // _HOUR
    if not (kept := covered[log.buckets]).any():
        raise InvalidArgumentError("no bucket has all of its hours; use a shorter --bucket")
    return replace(
        log,
        keys=np.unique(log.keys[kept], return_inverse=True)[1],
        buckets=log.buckets[kept],
        counts=log.counts[kept],
        active=log.active & covered,
        covered=covered,
    )


def _hour_of(path: str) -> int:
    found = _NAME.search(Path(path).name)
    assert found is not None
    try:
        stamp = datetime.strptime(found[1] + (found[2] or "0000"), "%Y%m%d-%H%M%S")
    except ValueError:
        raise InvalidArgumentError(f"{path}: the name holds no real date and hour") from None
    # Many published files are stamped a few seconds off the hour.
    return round(stamp.replace(tzinfo=UTC).timestamp() / _HOUR) * _HOUR


def _parsed(path: str, note: Callable[[str], None]) -> Iterator[pl.DataFrame]:
    read = good = bad = 0
    example = ""
    for chunk in _chunks(path):
        lines = pl.Series(chunk.replace("\t", " ").removesuffix("\n").split("\n")).str.strip_chars()
        sound = lines.str.contains(_LINE)
        malformed = (~sound & (lines != "")).arg_true()
        if len(malformed) and not example:
            example = f"line {read + malformed[0] + 1} is {quoted(lines[malformed[0]])}"
        fields = lines.filter(sound).str.splitn(" ", 4).struct.unnest()
        fields.columns = ["domain", "title", "count", "bytes"]
        read, good, bad = read + len(lines), good + len(fields), bad + len(malformed)
        if bad > _MALFORMED_SHARE * read and (bad > 1 or not good):
            raise InvalidArgumentError(f"{path}: {example}, not `domain title views bytes`")
        if len(fields):
            yield fields
    if bad:
        note(f"{path}: skipped {bad:,} of {read:,} lines; {example}")


def _chunks(path: str) -> Iterator[str]:
    """Whole lines. Titles are bytes in any encoding, and need only stay distinct."""
    with open(path, "rb") as file:
        magic = file.peek(3)
        stream = _UNPACKERS.get(magic[:3], lambda plain: plain)(file)
        encoding = marked_encoding(magic)
        with io.TextIOWrapper(stream, encoding, "backslashreplace") as text:
            try:
                while chunk := text.read(_CHUNK):
                    yield chunk + text.readline(_CHUNK)
            except (EOFError, OSError, zlib.error) as error:
                raise InvalidArgumentError(f"{path} is damaged or cut short: {error}") from None
