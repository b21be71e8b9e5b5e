"""What every format's reader gives: a header, and blocks of rows that can be read again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import polars as pl

from hotset_core.derive.cells import PADDING

# A block is a frame of cells, with bookkeeping in columns that no tidied heading can be named.
ROW = "\trow"
"""The row's number in its file, as a spreadsheet would show it."""
FAULT = "\tfault"
"""Why the row is malformed. Blocks without such a row may lack the column."""
FILE = "\tfile"

MAX_ROW_BYTES = 2**20


def literal_flag(column: str) -> str:
    """Names the column that marks which cells the file held as JSON would: unquoted.

    A spreadsheet's number 1.234 is beyond doubt, even if the cell below it is the text "1.234".
    """
    return f"\tliteral {column}"


@dataclass(frozen=True, slots=True, eq=False)
class Source:
    """One opened file: its column names, and a function that reads its rows in blocks."""

    name: str
    headings: dict[str, str]
    """Each column's name, and its heading as it was typed."""
    blocks: Callable[[], Iterator[pl.DataFrame]]
    types: dict[str, pl.DataType] | None = None
    """Set for formats whose columns have types. Elsewhere every cell is text."""
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)
    """Guesses that the user should hear of."""
    keeps_empty_rows: bool = False

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def without_empty_rows(block: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
    suspects, first = block, block[columns[0]]
    if first.dtype == pl.String:
        # Comparing is far cheaper than trimming, and clears nearly every row at once.
        suspects = block.filter(((first < "!") | (first > "~")).fill_null(True))
    for name in (FAULT, *columns) if FAULT in block else columns:
        cells = suspects[name]
        if cells.dtype == pl.String:
            cells = cells.str.strip_chars(PADDING).replace("", None)
        if (suspects := suspects.filter(cells.is_null())).is_empty():
            return block
    return block.filter(~pl.col(ROW).is_in(suspects[ROW].implode()))
