"""Several files read as one table."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from os import PathLike, fspath

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_offline.tables import headers, units
from hotset_offline.tables.formats.detect import open_source
from hotset_offline.tables.numerals import NumberStyle, Tally, parse_numbers
from hotset_offline.tables.options import ReadOptions
from hotset_offline.tables.source import FAULT, FILE, ROW, Source, literal_flag
from hotset_offline.tables.streams import Stream, open_stream
from hotset_offline.tables.styles import Evidence, is_numeric, mixed_units
from hotset_offline.tables.values import PADDING, as_text
from hotset_offline.tables.window import Window

_CELL_BYTES = 8


@dataclass(frozen=True, slots=True)
class Numbers:
    """A column parsed as numbers."""

    values: Floats
    """NaN where the cell is missing or unreadable."""
    unreadable: NDArray[np.bool_]
    unit: str


@contextmanager
def open_table(
    paths: Sequence[str | PathLike[str]], options: ReadOptions | None = None
) -> Iterator["Table"]:
    """Open files of any supported format as one table. The path "-" is standard input."""
    options = options or ReadOptions()
    with ExitStack() as scratch:
        streams = [open_stream(fspath(path), scratch) for path in paths]
        yield read_streams(streams, options, scratch)


def read_streams(streams: Sequence[Stream], options: ReadOptions, scratch: ExitStack) -> "Table":
    return Table([open_source(stream, options, scratch) for stream in streams], options)


class Table:
    """Several files read as one table, any number of times.

    Columns are matched across files by name, and are null in a file that lacks them. Rows with
    nothing in them are skipped.
    """

    def __init__(self, sources: Sequence[Source], options: ReadOptions) -> None:
        if not sources:
            raise InvalidArgumentError("there is no file to read")
        self.sources = sources
        self.name = sources[0].name + (" and the other files" if len(sources) > 1 else "")
        self.headings: dict[str, str] = {}
        self._options = options
        self._names = [self._add_columns(source) for source in sources]
        self.columns = list(self.headings)
        self.schema = {column: self._common_type(column) for column in self.columns}
        self._tallies: list[dict[str, Tally]] = [{} for _ in sources]
        self._sizes: dict[int, Counter[str]] = {}
        for column in filter(None, [*options.decimal, *options.units]):
            self.find(column)

    def _add_columns(self, source: Source) -> dict[str, str]:
        """Add a file's new columns to the table, and map all its names to the table's."""
        free: dict[str, list[str]] = {}
        for known in self.headings:
            if known not in source.headings:
                free.setdefault(headers.loose(known), []).append(known)
        names = {}
        for name, heading in source.headings.items():
            alike = [] if name in self.headings else free.get(headers.loose(name), [])
            names[name] = alike.pop() if len(alike) == 1 else name
            self.headings.setdefault(names[name], heading)
        return names

    def _common_type(self, column: str) -> pl.DataType:
        types = {
            source.types[own] if source.types else pl.String()
            for source, names in zip(self.sources, self._names, strict=True)
            for own, name in names.items()
            if name == column
        }
        return types.pop() if len(types) == 1 else pl.String()

    def find(self, name: str) -> str:
        """The column that a user means by `name`, whatever its case and spacing."""
        column = headers.find(headers.tidy(name), self.columns, self.name)
        if sum(headers.tidy(heading) == column for heading in self.headings.values()) > 1:
            raise InvalidArgumentError(
                f"{self.name}: more than one column is headed {quoted(column)}; rename the others"
            )
        return column

    def require(self, name: str) -> str:
        """As `find`, for a column that every file must have."""
        column = self.find(name)
        for file, source in enumerate(self.sources):
            headers.find(column, self.columns_of(file), source.name)
        return column

    def notes(self) -> list[str]:
        """What was guessed or converted so far that the user should hear of."""
        return [f"{source.name}: {note}" for source in self.sources for note in source.notes]

    def columns_of(self, file: int) -> list[str]:
        return list(self._names[file].values())

    def read(self) -> Window:
        return self._window([block for file in self._files() for block in self._blocks(file)])

    def windows(self, rows: int) -> Iterator[Window]:
        """At most `rows` at a time. The files that share a window have the same columns."""
        held: list[pl.DataFrame] = []
        room = rows
        for file in self._files():
            if held and set(self.columns_of(file)) != set(self.columns_of(file - 1)):
                yield self._window(held)
                held, room = [], rows
            for block in self._blocks(file):
                while block.height:
                    held.append(block.head(room))
                    block, room = block.slice(room), room - held[-1].height
                    if not room:
                        yield self._window(held)
                        held, room = [], rows
        if held:
            yield self._window(held)

    def _files(self) -> range:
        return range(len(self.sources))

    def _window(self, blocks: list[pl.DataFrame]) -> Window:
        blank = pl.DataFrame(schema=self.schema | {FILE: pl.Int32(), ROW: pl.Int64()})
        files = [source.name for source in self.sources]
        return Window(pl.concat([blank, *blocks], how="diagonal"), self.columns, files)

    def _blocks(self, file: int) -> Iterator[pl.DataFrame]:
        names = self._names[file]
        renames = names | {literal_flag(own): literal_flag(name) for own, name in names.items()}
        sizes = Counter[str]()
        for raw in self.sources[file].blocks():
            block = raw.rename(renames, strict=False)
            if not self.sources[file].keeps_empty_rows:
                block = _without_empty_rows(block, list(names.values()))
            sizes.update(rows=block.height, empty=raw.height - block.height)
            for cells in block.select(names.values()):
                if cells.dtype != self.schema[cells.name]:
                    unquoted = cells.is_not_null() & cells.dtype.is_numeric()
                    block = block.with_columns(
                        as_text(cells), unquoted.alias(literal_flag(cells.name))
                    )
            yield block.with_columns(pl.lit(file, pl.Int32).alias(FILE))
        self._sizes[file] = sizes

    def size(self) -> tuple[int, int]:
        """How many rows there are, and how many empty ones besides."""
        for file in self._files():
            if file not in self._sizes:
                for _ in self._blocks(file):
                    pass
        total = sum(self._sizes.values(), Counter[str]())
        return total["rows"], total["empty"]

    def row_bytes(self) -> int:
        """About how much memory a row takes, going by the first ones."""
        block = next(self._blocks(0), pl.DataFrame())
        return int(block.estimated_size() / max(block.height, 1)) + _CELL_BYTES * len(self.columns)

    def survey(self, columns: Iterable[str]) -> None:
        """Tally these columns in one pass, to spare `numbers` a pass for each."""
        wanted = list(columns)
        for file in self._files():
            self._survey(file, wanted)

    def _survey(self, file: int, columns: Iterable[str]) -> dict[str, Tally]:
        known, present = self._tallies[file], set(self.columns_of(file))
        new = {name: Tally() for name in columns if name in present and name not in known}
        for block in self._blocks(file) if new else ():
            sound = block.filter(pl.col(FAULT).is_null()) if FAULT in block else block
            for name, tally in new.items():
                cells = sound[name]
                if (flags := sound.get_column(literal_flag(name), default=None)) is not None:
                    tally.add(Tally.of(_literal_numbers(cells, flags)))
                    cells = cells.filter(_literal_numbers(cells, flags).is_null())
                tally.add(Tally.of(cells))
        known |= new
        return known

    def is_numeric(self, column: str) -> bool:
        """Whether a column holds numbers, bar a few slips. This never raises for ambiguity."""
        total = Tally()
        for file in self._files():
            total.add(self._survey(file, [column]).get(column, Tally()))
        return is_numeric(total)

    def style(self, file: int, column: str) -> NumberStyle:
        """How one file writes a column's numbers, judged from all its rows. Raises if in doubt."""

        def neighbours() -> list[Tally]:
            tallies = self._survey(file, self.columns)
            return [tally for name, tally in tallies.items() if name != column]

        source, tally = self.sources[file], self._survey(file, [column]).get(column, Tally())
        return Evidence(
            source.name, column, tally, self._options, source.delimiter, neighbours, source.note
        ).style()

    def numbers(self, window: Window, column: str, unit: str | None = None) -> Numbers:
        """A window's column as numbers, with each file read in its own style.

        `unit` is a model's, which they are converted to; "" if it has none, in which case the
        files must agree on theirs. With None, there is no model yet and any unit will do.
        """
        if not unit:
            written = self._common_unit(column)
            unit = written if unit is None else ""
        values, unreadable = np.empty(len(window)), np.empty(len(window), np.bool_)
        flags = window.literals(column)
        for file, rows in window.by_file():
            style, cells = self.style(file, column), window.frame[column][rows]
            if style.unit != unit and not units.kind_of(style.unit):
                # Bare numbers are taken to be in the model's unit, and an unknown word for a slip.
                style = replace(style, unit=unit)
            values[rows], unreadable[rows] = parse_numbers(cells, style)
            if flags is not None:
                exact = _literal_numbers(cells, flags[rows]).to_numpy()
                sure = np.isfinite(exact)
                values[rows][sure], unreadable[rows][sure] = exact[sure], False
            source, tally = self.sources[file], self._tallies[file].get(column, Tally())
            values[rows] *= _conversion(source, column, style.unit, unit)
            for note in _unit_notes(column, tally.units() or [style.unit], unit):
                source.note(note)
        return Numbers(values, unreadable, unit)

    def _common_unit(self, column: str) -> str:
        written = (self.style(file, column).unit for file in self._files())
        unit, *rivals = list(dict.fromkeys(filter(None, written))) or [""]
        if rivals:
            raise mixed_units("from file to file, column", column, unit, rivals[0])
        return unit


def _conversion(source: Source, column: str, written: str, wanted: str) -> float:
    factor = units.factor(written, wanted)
    if factor is None:
        raise InvalidArgumentError(
            f"{source.name}: column {quoted(column)} is in {written},"
            f" which cannot be converted to the models' {wanted}"
        )
    return factor


def _unit_notes(column: str, written: Iterable[str], wanted: str) -> Iterator[str]:
    for unit in written:
        if unit != wanted and units.has_rivals(unit) and units.factor(unit, wanted):
            fate = (
                f"converted to {wanted}" if wanted else "taken as they are, with no unit to match"
            )
            yield f"in column {quoted(column)}, numbers in {unit} were {fate}"


def _literal_numbers(cells: pl.Series, flags: pl.Series) -> pl.Series:
    return cells.set(~flags, None).cast(pl.Float64, strict=False)


def _without_empty_rows(block: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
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
