"""A run of a table's rows, held in memory."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import polars as pl

from hotset_core.batch import Rows
from hotset_offline.tables.source import FAULT, FILE, ROW, literal_flag


class Window:
    """Consecutive rows of a table, with the file and row number of each."""

    def __init__(self, block: pl.DataFrame, columns: Sequence[str], files: Sequence[str]) -> None:
        self._block = block
        self._files = files
        self.frame = block.select(columns)
        """The cells as they were typed: text, unless the format has types of its own."""

    def __len__(self) -> int:
        return self._block.height

    def __getitem__(self, rows: Rows) -> "Window":
        return Window(self._block[rows], self.frame.columns, self._files)

    @cached_property
    def faults(self) -> dict[int, str]:
        """The malformed rows, by index, and what is wrong with each."""
        if FAULT not in self._block:
            return {}
        reasons = self._block[FAULT]
        return dict(zip(reasons.is_not_null().arg_true(), reasons.drop_nulls(), strict=True))

    def where(self, index: int) -> str:
        return f"{self._files[self._block[FILE][index]]}, row {self._block[ROW][index]}"

    def by_file(self) -> Iterator[tuple[int, slice]]:
        """The place among the table's files of each that has rows here, and those rows."""
        start = 0
        for rows, file in self._block[FILE].rle().struct.unnest().iter_rows():
            yield file, slice(start, start + rows)
            start += rows

    def literals(self, column: str) -> pl.Series | None:
        """Which cells of a text column the file held as numbers, booleans or nested values."""
        flags = self._block.get_column(literal_flag(column), default=None)
        return None if flags is None else flags.fill_null(False)
