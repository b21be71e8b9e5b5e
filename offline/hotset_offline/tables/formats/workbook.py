"""One sheet of an xlsx workbook."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from datetime import datetime, time
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import openpyxl

from hotset_core.errors import HotsetError, InvalidArgumentError, ResourceExhaustedError, quoted
from hotset_offline.tables import headers
from hotset_offline.tables.formats.spool import Literal, Row, Spool
from hotset_offline.tables.options import ReadOptions
from hotset_offline.tables.source import Source
from hotset_offline.tables.streams import CHUNK_BYTES, scratch_folder

MAX_SHARED_BYTES = 2**29
"""Limits what is not a sheet, such as the table of strings, since that is held in memory."""

_FORMULA = re.compile(rb"[<:]f[ >]")
_ZERO_PADDED = re.compile("0{2,}")


def open_workbook(path: Path, name: str, options: ReadOptions, scratch: ExitStack) -> Source:
    try:
        with ExitStack() as opened, warnings.catch_warnings(action="ignore"):
            return _read(_Workbook(path, name, opened), options, scratch_folder(scratch))
    except (HotsetError, OSError):
        raise
    except BadZipFile as error:
        raise InvalidArgumentError(f"{name} is damaged or cut off: {error}") from None
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InvalidArgumentError(f"{name} is not a readable xlsx workbook: {error!r}") from None


def _read(book: "_Workbook", options: ReadOptions, folder: Path) -> Source:
    sheet = book.named(options.sheet) if options.sheet else book.first_table()
    rows = book.rows(sheet)
    first = list(islice(rows, max(headers.HEAD_ROWS, options.header_row or 0)))
    cells = [row.cells for row in first]
    found, skipped = headers.find_header(cells, book.name, options.header_row, options.columns)
    spool = Spool(chain(first[skipped:], rows), folder)
    header = [cell and str(cell) for cell in found]
    headings = headers.name_columns(header + [None] * (spool.width - len(header)), book.name)
    chosen = not options.sheet and len(book.sheets) > 1
    notes = [f"read sheet {quoted(sheet)} alone; --sheet names another"] * chosen
    return Source(book.name, headings, partial(spool.blocks, list(headings)), notes=notes)


class _Workbook:
    def __init__(self, path: Path, name: str, opened: ExitStack) -> None:
        def load(*, data_only: bool) -> Any:
            file = opened.enter_context(path.open("rb"))
            book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
            return opened.enter_context(closing(book))

        with ZipFile(path) as archive:
            _check_contents(archive, name)
            has_formulas = _has_formulas(archive)
        self.name = name
        self._values = load(data_only=True)
        self._formulas = load(data_only=False) if has_formulas else None
        self.sheets: list[str] = [
            sheet.title for sheet in self._values.worksheets if sheet.sheet_state == "visible"
        ]

    def named(self, wanted: str) -> str:
        if found := headers.match(wanted, self._values.sheetnames):
            return found[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.sheets):
            return self.sheets[int(wanted) - 1]
        raise InvalidArgumentError(
            f"{self.name} has no sheet {quoted(wanted)};"
            f" it has {', '.join(map(quoted, self.sheets))}"
        )

    def first_table(self) -> str:
        """Passes over empty sheets and cover pages."""
        for sheet in self.sheets:
            head = islice(self.rows(sheet), headers.HEAD_ROWS)
            if sum(len(headers.filled(row.cells)) > 1 for row in head) > 1:
                return sheet
        return self.sheets[0]

    def rows(self, sheet: str) -> Iterator[Row]:
        formulas = _cells(self._formulas[sheet]) if self._formulas else None
        for number, row in enumerate(_cells(self._values[sheet]), 1):
            cells = [_text(cell) for cell in row]
            # A formula that was never calculated has no value, which is not a missing one.
            for at, cell in enumerate(next(formulas) if formulas else ()):
                if cells[at] is None and cell.data_type == "f" and row[at].data_type != "str":
                    cells[at] = getattr(cell.value, "text", cell.value)
            while cells and cells[-1] is None:
                cells.pop()
            yield Row(number, cells)


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Many writers state them wrongly, which would drop rows.
    yield from sheet.iter_rows()


def _check_contents(archive: ZipFile, name: str) -> None:
    if "[Content_Types].xml" not in archive.namelist():
        raise InvalidArgumentError(
            f"{name} is a zip archive but no xlsx workbook; unzip it, or save it as xlsx or CSV"
        )
    held = (
        entry.file_size
        for entry in archive.infolist()
        if entry.filename.endswith(".xml") and "worksheets/" not in entry.filename
    )
    if sum(held) > MAX_SHARED_BYTES:
        raise ResourceExhaustedError(
            f"{name} holds more than the limit of {MAX_SHARED_BYTES >> 20} MiB of text;"
            " save it as CSV"
        )


def _has_formulas(archive: ZipFile) -> bool:
    for entry in archive.namelist():
        if "worksheets/" in entry:
            with archive.open(entry) as file:
                chunk = b""
                while more := file.read(CHUNK_BYTES):
                    if _FORMULA.search(chunk := chunk[-2:] + more):
                        return True
    return False


def _text(cell: Any) -> str | None:
    value = cell.value
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool):
        return Literal(str(value).lower())
    if isinstance(value, int) and _ZERO_PADDED.fullmatch(cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, int | float):
        return Literal(value)
    if isinstance(value, datetime) and value.time() == time.min:
        return str(value.date())
    return str(value)
