"""Writing a table's rows, as they were typed, with more columns after them."""

import gzip
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from io import BytesIO
from itertools import count
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from typing import IO, cast

import polars as pl

from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError, quoted
from hotset_offline.tables.source import literal_flag
from hotset_offline.tables.streams import naming
from hotset_offline.tables.table import Table
from hotset_offline.tables.values import as_text
from hotset_offline.tables.window import Window

_SHEET_ROWS = 2**20 - 1
_SHEET_COLUMNS = 2**14
_EXACT_INTEGERS = 10**15
_FORMULA_START = r"^\s*[-=+@\x{ff0b}\x{ff0d}\x{ff1d}\x{ff20}]"
_HARMLESS = r"^\s*[-+][0-9.,]+(?:[eE][-+]?[0-9]+)?%?\s*$|^[-/\s]+$"  # Signed numbers, and dashes.


class Layout:
    """The columns to write. An input column that an added one would hide is renamed."""

    def __init__(self, table: Table, added: pl.Schema, escape_formulas: bool = False) -> None:
        self.table = table
        self.escape_formulas = escape_formulas
        self.formulas = 0
        """How many cells of CSV or TSV so far a spreadsheet would run, were they not escaped."""
        kept: list[str] = []
        hidden = {name.casefold() for name in added}
        taken = hidden | {name.casefold() for name in table.columns}
        self.headings: list[str] = []
        """As they were typed, for formats in which they may be empty or repeat."""
        self.names: list[str] = []
        """All distinct."""
        for name, heading in table.headings.items():
            if heading.strip().casefold() in hidden:
                renamed = name
                while renamed.casefold() in taken:
                    renamed = f"previous_{renamed}"
                taken.add(renamed.casefold())
                kept.append(quoted(renamed))
                name = heading = renamed
            self.headings.append(heading)
            self.names.append(name)
        self.notes = [f"the input's own predictions are kept as {', '.join(kept)}"] if kept else []
        self.headings += added
        self.names += added
        types = [*table.schema.values(), *added.values()]
        self.schema = pl.Schema(zip(self.names, types, strict=True))

    def frame(self, window: Window, added: pl.DataFrame) -> pl.DataFrame:
        return pl.DataFrame(dict(zip(self.names, [*window.frame, *added], strict=True)))

    def delimited_cells(self, column: pl.Series) -> pl.Series:
        """A column for CSV or TSV. An apostrophe makes a spreadsheet show a formula as text."""
        if column.dtype.is_numeric():
            return column
        cells = as_text(column)
        # Comparing is far cheaper than matching, and clears most columns at once.
        if not ((cells < "0") | ((cells >= "=") & (cells < "A")) | (cells > "\uff00")).any():
            return cells
        runs = (cells.str.contains(_FORMULA_START) & ~cells.str.contains(_HARMLESS)).fill_null(
            False
        )
        self.formulas += int(runs.sum())
        return (
            ("'" + cells).zip_with(runs, cells).alias(cells.name) if self.escape_formulas else cells
        )

    def literals(self, window: Window) -> dict[str, pl.Series]:
        pairs = zip(self.names, map(window.literals, self.table.columns), strict=False)
        return {name: flags for name, flags in pairs if flags is not None}


Add = Callable[[Window, pl.DataFrame], None]
Writer = Callable[[Path, Layout], AbstractContextManager[Add]]


@contextmanager
def _opened(path: Path, compress: bool) -> Iterator[IO[bytes]]:
    with naming(path), path.open("wb") as file:
        if not compress:
            yield file
            return
        # Higher levels take several times as long as the scoring does.
        with gzip.GzipFile("", "wb", compresslevel=2, fileobj=file, mtime=0) as packed:
            yield cast(IO[bytes], packed)


@contextmanager
def _delimited(path: Path, layout: Layout, *, separator: str, compress: bool) -> Iterator[Add]:
    def write(frame: pl.DataFrame) -> None:
        for part in pl.DataFrame(map(layout.delimited_cells, frame)).iter_slices():
            encoded = BytesIO()
            part.write_csv(encoded, include_header=False, separator=separator)
            file.write(encoded.getbuffer())

    with _opened(path, compress) as file:
        write(pl.DataFrame([[heading or None] for heading in layout.headings]))
        yield lambda window, added: write(layout.frame(window, added))


def _json_objects(layout: Layout, window: Window, added: pl.DataFrame) -> Iterator[pl.Series]:
    literals, members = layout.literals(window), []
    for name in layout.names:
        spelt = pl.struct(v=pl.col(name)).struct.json_encode().str.slice(len('{"v":')).str.head(-1)
        if name in literals:
            spelt = pl.when(pl.col(literal_flag(name))).then(pl.col(name)).otherwise(spelt)
        members.append(pl.lit(json.dumps(name, ensure_ascii=False) + ":") + spelt)
    frame = layout.frame(window, added)
    frame = frame.with_columns(
        *(as_text(column) for column in frame if column.dtype == pl.Binary),
        *(flags.alias(literal_flag(name)) for name, flags in literals.items()),
    )
    for part in frame.iter_slices():
        yield part.select("{" + pl.concat_str(members, separator=",") + "}").to_series()


@contextmanager
def _json(path: Path, layout: Layout, *, lines: bool, compress: bool) -> Iterator[Add]:
    between, before = ("\n", "") if lines else (",\n", "\n")

    def add(window: Window, added: pl.DataFrame) -> None:
        nonlocal before
        for objects in _json_objects(layout, window, added):
            file.write((before + objects.str.join(between).item()).encode())
            before = between

    with _opened(path, compress) as file:
        file.write(b"" if lines else b"[")
        yield add
        file.write(before.encode() if lines else b"\n]\n")


@contextmanager
def _parquet(path: Path, layout: Layout) -> Iterator[Add]:
    """Polars cannot append to a file, so each window is set down and all are joined at the end."""
    with naming(path), TemporaryDirectory(dir=path.parent) as folder:
        parts = [Path(folder, "0.parquet")]
        layout.schema.to_frame().write_parquet(parts[0])

        def add(window: Window, added: pl.DataFrame) -> None:
            parts.append(Path(folder, f"{len(parts)}.parquet"))
            layout.frame(window, added).write_parquet(parts[-1], compression="lz4")

        yield add
        pl.scan_parquet(parts, glob=False, hive_partitioning=False).sink_parquet(path)


@contextmanager
def _workbook(path: Path, layout: Layout) -> Iterator[Add]:
    import xlsxwriter  # Slow to import.

    if layout.table.size()[0] > _SHEET_ROWS or len(layout.names) > _SHEET_COLUMNS:
        raise ResourceExhaustedError(
            f"a sheet holds at most {_SHEET_ROWS:,} rows of {_SHEET_COLUMNS:,} columns;"
            " write CSV or Parquet instead"
        )
    numbers = count()

    def write(cells: Iterable[object], where: Callable[[], str]) -> None:
        row = next(numbers)
        for column, cell in enumerate(cells):
            # Only `write_string` leaves alone text that looks like a formula or a link.
            put = sheet.write_string if isinstance(cell, str) else sheet.write
            if put(row, column, cell):
                raise ResourceExhaustedError(
                    f"{where()}: a cell is longer than a sheet's limit of 32,767 characters;"
                    " write CSV or Parquet instead"
                )

    def add(window: Window, added: pl.DataFrame) -> None:
        literals = layout.literals(window)
        frame = layout.frame(window, added)
        columns = [_sheet_cells(column, literals.get(column.name)) for column in frame]
        for index, cells in enumerate(zip(*columns, strict=True)):
            write(cells, partial(window.where, index))

    with naming(path), TemporaryDirectory(dir=path.parent) as folder:
        settings = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
        with path.open("wb") as file, xlsxwriter.Workbook(_ZipTarget(file), settings) as book:
            sheet = book.add_worksheet()
            sheet.freeze_panes(1, 0)
            write(layout.headings, lambda: "the header")
            yield add


class _ZipTarget:
    """A file that ignores calls once it is closed.

    After a failed write, XlsxWriter leaves its `ZipFile` open, and that writes again when freed.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def __getattr__(self, name: str) -> object:
        return (lambda *_: 0) if self._file.closed else getattr(self._file, name)


def _sheet_cells(column: pl.Series, literals: pl.Series | None) -> Iterator[object]:
    """Numbers and booleans that the input held as such stay so, if a sheet can hold them."""
    texts = as_text(column)
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        literals = texts.is_not_null()
    if literals is None:
        return iter(texts)
    return (
        _sheet_value(text) if flag else text for text, flag in zip(texts, literals, strict=True)
    )


def _sheet_value(literal: str) -> object:
    if literal in ("true", "false"):
        return literal == "true"
    try:
        return number if abs(number := float(literal)) < _EXACT_INTEGERS else literal
    except ValueError:
        return literal


_TEXT_WRITERS: dict[str, Callable[..., AbstractContextManager[Add]]] = {
    "csv": partial(_delimited, separator=","),
    "tsv": partial(_delimited, separator="\t"),
    "json": partial(_json, lines=False),
    "jsonl": partial(_json, lines=True),
}
_BINARY_WRITERS: dict[str, Writer] = {"parquet": _parquet, "xlsx": _workbook}
_ALIASES = {"": "csv", "txt": "csv", "tab": "tsv", "ndjson": "jsonl", "pq": "parquet"}
FORMATS = [*_TEXT_WRITERS, *_BINARY_WRITERS]


def writer_for(name: str, chosen: str | None = None) -> Writer:
    """The writer for the chosen format, or else for the one that the name ends in."""
    compress = name.lower().endswith(".gz")
    kind = (chosen or PurePath(name.lower().removesuffix(".gz")).suffix).lower().lstrip(".")
    kind = _ALIASES.get(kind, kind)
    if kind in _TEXT_WRITERS:
        return partial(_TEXT_WRITERS[kind], compress=compress)
    if kind in _BINARY_WRITERS and not compress:
        return _BINARY_WRITERS[kind]
    raise InvalidArgumentError(
        f"cannot write {quoted(kind + '.gz' * compress)}: the formats are {', '.join(FORMATS)},"
        " and the first four may end in .gz. Change the output's extension, or pass --format"
    )
