"""Formats that Python must parse cell by cell are parsed once, into blocks on disk."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import polars as pl

from hotset_offline.tables.source import FAULT, ROW, literal_flag
from hotset_offline.tables.streams import naming

_BLOCK_CELLS = 200_000


class Literal(str):
    """A number, boolean or nested value, spelt as in JSON."""

    __slots__ = ()


class Row(NamedTuple):
    """One parsed row, its number in the file, and why it is malformed if it is."""

    number: int
    cells: Sequence[str | None]
    fault: str | None = None


class Spool:
    """Parsed rows in temporary files. Columns are numbered, since later rows may add more."""

    def __init__(self, rows: Iterable[Row], folder: Path) -> None:
        self.width = 0
        self._paths: list[Path] = []
        for batch in _batches(rows):
            self.width = max(self.width, *(len(row.cells) for row in batch))
            self._paths.append(folder / f"{len(self._paths)}.arrow")
            with naming(self._paths[-1]):
                _block(batch).write_ipc(self._paths[-1], compression="lz4")

    def blocks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        names = {str(at): name for at, name in enumerate(columns)}
        names |= {literal_flag(at): literal_flag(name) for at, name in names.items()}
        for path in self._paths:
            block = pl.read_ipc(path.read_bytes()).rename(names, strict=False)
            yield block.with_columns(
                pl.lit(None, pl.String).alias(name) for name in columns if name not in block
            )


def _batches(rows: Iterable[Row]) -> Iterator[list[Row]]:
    batch: list[Row] = []
    width = 1
    for row in rows:
        batch.append(row)
        width = max(width, len(row.cells))
        if len(batch) * width >= _BLOCK_CELLS:
            yield batch
            batch = []
    if batch:
        yield batch


def _block(rows: list[Row]) -> pl.DataFrame:
    numbers, cells, faults = zip(*rows, strict=True)
    columns = [pl.Series(ROW, numbers, pl.Int64), _strings(FAULT, faults)]
    for at, column in enumerate(zip_longest(*cells)):
        columns.append(_strings(str(at), column))
        if any(flags := [type(cell) is Literal for cell in column]):
            columns.append(pl.Series(literal_flag(str(at)), flags))
    return pl.DataFrame(columns)


def _strings(name: str, cells: Sequence[str | None]) -> pl.Series:
    try:
        return pl.Series(name, cells, pl.String)
    except UnicodeEncodeError:  # JSON can spell half of a surrogate pair.
        escaped = [cell and cell.encode(errors="backslashreplace").decode() for cell in cells]
        return pl.Series(name, escaped, pl.String)
