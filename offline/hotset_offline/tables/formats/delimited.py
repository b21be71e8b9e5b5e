"""CSV and its relatives. Polars parses every chunk that is well formed; `records` the others."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice

import numpy as np
import polars as pl

from hotset_core.errors import ResourceExhaustedError
from hotset_offline.tables import headers
from hotset_offline.tables.encodings import Text
from hotset_offline.tables.formats.records import Record, records
from hotset_offline.tables.options import ReadOptions
from hotset_offline.tables.source import FAULT, MAX_ROW_BYTES, ROW, Source

_DELIMITERS = "\t;|,"
_DECLARED = re.compile(r'"?sep=([\t -~])"?[\r\n]', re.IGNORECASE)
_LINES_IN_A_ROW = 50
"""Quoted cells may hold line breaks. The first rows are taken to average no more than this."""
_QUOTE, _CR, _LF = b'"\r\n'


def open_delimited(text: Text, options: ReadOptions) -> Source:
    name, head = text.stream.name, text.head(MAX_ROW_BYTES)
    if len(head) == MAX_ROW_BYTES and "\n" not in head and "\r" not in head:
        raise _too_long(name, 1)
    count = max(headers.HEAD_ROWS, options.header_row or 0)
    # Splitting a megabyte into lines would take longer than reading many a whole file.
    head = "".join(head.splitlines(keepends=True)[: _LINES_IN_A_ROW * count])
    declared = _DECLARED.match(head)
    delimiter = options.delimiter or (declared[1] if declared else _sniff(head, count))
    first = list(islice(records(head, delimiter), count))
    rows = [[] if declared and not at else record.cells for at, record in enumerate(first)]
    header, skipped = headers.find_header(rows, name, options.header_row, options.columns)
    headings = headers.name_columns(header, name)
    body = _Body(
        text,
        delimiter,
        columns=list(headings),
        named=max(at for at, cell in enumerate(header, 1) if cell and cell.strip()),
        start=sum(record.length for record in first[:skipped]),
        first_row=skipped + 1,
    )
    return Source(name, headings, body.blocks, delimiter=delimiter)


def _sniff(head: str, count: int) -> str:
    """The delimiter that cuts the most rows into one number of cells; of those, the most cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        found = islice(records(head, delimiter), count)
        widths = [len(record.cells) for record in found if headers.filled(record.cells)]
        cut = list(dropwhile(lambda width: width == 1, widths))
        if cut != widths and cut.count(1) >= len(cut) / 2:
            return 0, 0  # A list of one column, in which a few cells hold this mark.
        counts = Counter(width for width in cut if width > 1)
        return max(((rows, width) for width, rows in counts.items()), default=(0, 0))

    merits = {mark: merit(mark) for mark in _DELIMITERS if mark in head}
    return max((mark for mark in merits if any(merits[mark])), key=merits.__getitem__, default=",")


def _too_long(name: str, row: int) -> ResourceExhaustedError:
    return ResourceExhaustedError(
        f"{name}, row {row} is longer than the limit of {MAX_ROW_BYTES:,} characters"
    )


@dataclass(frozen=True, slots=True)
class _Body:
    """The rows below the header."""

    text: Text
    delimiter: str
    columns: list[str]
    named: int
    """Rows need not reach the columns after this many, which have no heading."""
    start: int
    first_row: int

    def blocks(self) -> Iterator[pl.DataFrame]:
        row, skip, rest = self.first_row, self.start, ""
        for chunk in self.text.chunks():
            text, skip = rest + chunk[skip:], max(skip - len(chunk), 0)
            block, rest = self._parse_quickly(text) or self._parse_carefully(text, final=False)
            yield _numbered(block, row)
            row += block.height
            if len(rest) > 2 * MAX_ROW_BYTES:
                raise _too_long(self.text.stream.name, row)
        if rest:
            yield _numbered(self._parse_carefully(rest, final=True)[0], row)

    def _parse_quickly(self, text: str) -> tuple[pl.DataFrame, str] | None:
        data = text.encode()
        end = _well_formed_end(data, ord(self.delimiter), len(self.columns))
        if not end:
            return None
        block = pl.read_csv(
            # Polars takes liberties with a first line: it may be blank, or look compressed.
            self.delimiter.join("a" * len(self.columns)).encode() + b"\n" + data[:end],
            has_header=False,
            separator=self.delimiter,
            schema=dict.fromkeys(self.columns, pl.String),
        )
        return block.slice(1), data[end:].decode()

    def _parse_carefully(self, text: str, *, final: bool) -> tuple[pl.DataFrame, str]:
        found = list(records(text, self.delimiter, len(self.columns), final=final))
        schema = dict.fromkeys([*self.columns, FAULT], pl.String)
        block = pl.DataFrame([self._fitted(record) for record in found], schema, orient="row")
        used = sum(record.length for record in found)
        return block.select(pl.all().replace("", None)), text[used:]

    def _fitted(self, record: Record) -> list[str | None]:
        """The row's cells, as many as the header has, and then its fault."""
        cells, width, fault = record.cells, len(self.columns), record.fault
        surplus = bool(headers.filled(cells[width:]))
        if surplus or (len(cells) < self.named and headers.filled(cells)):
            counted = f"{len(cells)} cell" + "s" * (len(cells) != 1)
            fault = fault or f"the row has {counted}, but the header has {width}"
        if surplus:
            cells = [*cells[: width - 1], self.delimiter.join(cells[width - 1 :])]
        return [*cells[:width], *[None] * (width - len(cells)), fault]


def _numbered(block: pl.DataFrame, first: int) -> pl.DataFrame:
    return block.with_columns(pl.int_range(first, first + block.height).alias(ROW))


def _well_formed_end(data: bytes, delimiter: int, width: int) -> int:
    """Where the last whole row ends, if all rows up to it are strict CSV of this width; else 0.

    Polars pads a short row and guesses at a stray quote, both without a word.
    """
    raw = np.frombuffer(data, np.uint8)
    is_end = raw == _LF
    is_break = is_end | (raw == delimiter)
    is_quote = raw == _QUOTE
    if _QUOTE in data:
        is_break &= ~np.logical_xor.accumulate(is_quote)
    breaks = np.flatnonzero(is_break)
    ends = np.flatnonzero(is_end[breaks])
    if not len(ends) or (np.diff(ends, prepend=-1) != width).any():
        return 0
    end = int(breaks[ends[-1]]) + 1
    quotes = np.flatnonzero(is_quote[:end])
    opening, closing = quotes[0::2], quotes[1::2]
    sound = (
        np.isin(raw[opening[opening > 0] - 1], (delimiter, _LF, _QUOTE)).all()
        and np.isin(raw[closing + 1], (delimiter, _CR, _LF, _QUOTE)).all()
        and (_CR not in data or is_end[np.flatnonzero(raw[:end] == _CR) + 1].all())
    )
    return end if sound else 0
