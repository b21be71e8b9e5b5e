"""Splitting delimited text into rows one at a time, for text that breaks the rules of CSV."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from hotset_offline.tables.source import MAX_ROW_BYTES

# Text-mode writers on Windows turn CR LF into CR CR LF.
_LINE = re.compile(r"[^\r\n]*(?:\r{0,2}\n|\r)|[^\r\n]+")

csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_BYTES))


class Record(NamedTuple):
    """One row of delimited text, split into cells."""

    cells: list[str]
    length: int
    """How many characters of the text it took up."""
    fault: str | None = None


def records(text: str, delimiter: str, width: int = 0, *, final: bool = True) -> Iterator[Record]:
    """Each row of `text`. Unless that is `final`, a last row that may go on is left out.

    A stray quote costs only its own line, never the rows after it.
    """
    lines = _LINE.findall(text)
    if not final and lines and not lines[-1].endswith("\n"):
        lines.pop()
    at = swallowed = 0
    while at < len(lines):
        if '"' not in lines[at]:
            yield Record(lines[at].rstrip("\r\n").split(delimiter), len(lines[at]))
            at += 1
            continue
        # Lines that a stray quote ran over stand alone, or each could run over the rest again.
        cells, taken = _quoted(
            lines, range(at, at + 1 if at < swallowed else len(lines)), delimiter
        )
        length = sum(map(len, lines[at : at + taken]))
        if cells is None and not final and at + taken == len(lines) and length < MAX_ROW_BYTES:
            return
        if cells is not None and (not width or len(cells) == width):
            yield Record(cells, length)
        else:
            yield _split_leniently(lines[at], delimiter)
            swallowed, taken = max(swallowed, at + taken - 1), 1
        at += taken


def _quoted(lines: list[str], span: range, delimiter: str) -> tuple[list[str] | None, int]:
    reader = csv.reader((lines[at] for at in span), delimiter=delimiter, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return None, reader.line_num


def _split_leniently(line: str, delimiter: str) -> Record:
    """One line, with quotes honoured only where they enclose a whole cell, spaces aside."""
    mark = re.escape(delimiter)
    cell = re.compile(rf'(?: *"((?:[^"]|"")*+)" *|([^{mark}]*)){mark}')
    found = cell.findall(line.rstrip("\r\n") + delimiter)
    cells = [bare or enclosed.replace('""', '"') for enclosed, bare in found]
    unclosed = any(bare.startswith('"') and bare.count('"') % 2 for _, bare in found)
    return Record(cells, len(line), "a quote is never closed" if unclosed else None)
