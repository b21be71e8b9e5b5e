"""Several files read as one table."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from os import PathLike, fspath

import numpy as np
import polars as pl

from hotset_core.derive import Derivation, Number
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_offline.tables import headers
from hotset_offline.tables.formats.detect import open_source
from hotset_offline.tables.numbers import ColumnReader, Numbers, literal_numbers
from hotset_offline.tables.numerals import NumberStyle, Tally
from hotset_offline.tables.options import ReadOptions
from hotset_offline.tables.source import FAULT, FILE, ROW, Source, literal_flag, without_empty_rows
from hotset_offline.tables.streams import Stream, open_stream
from hotset_offline.tables.styles import Evidence, is_numeric, own_unit
from hotset_offline.tables.values import as_text, word_of_column
from hotset_offline.tables.window import Window

_CELL_BYTES = 8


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
    """Files with no rows are skipped with a note, unless all are such."""
    sources, skipped = [], []
    for stream in streams if len(streams) > 1 else ():
        with suppress(headers.EmptyFileError):
            if _has_rows(source := open_source(stream, options, scratch)):
                sources.append(source)
                continue
        skipped.append(f"{stream.name}: skipped, since it has no rows")
    if not sources:
        return Table([open_source(stream, options, scratch) for stream in streams], options)
    return Table(sources, options, skipped)


def _has_rows(source: Source) -> bool:
    return any(without_empty_rows(block, [*source.headings]).height for block in source.blocks())


class Table:
    """Several files read as one table, any number of times.

    Columns are matched across files by name, and are null in a file that lacks them. Rows with
    nothing in them are skipped.
    """

    def __init__(
        self, sources: Sequence[Source], options: ReadOptions, notes: Sequence[str] = ()
    ) -> None:
        if not sources:
            raise InvalidArgumentError("there is no file to read")
        self.sources = sources
        self.name = sources[0].name + (" and the other files" if len(sources) > 1 else "")
        self.headings: dict[str, str] = {}
        self.options = options
        self._notes = notes
        self._names = [self._add_columns(source) for source in sources]
        self.columns = list(self.headings)
        self.schema = {column: self._common_type(column) for column in self.columns}
        self._tallies: list[dict[str, Tally]] = [{} for _ in sources]
        self._sizes: dict[int, Counter[str]] = {}
        self._parsed: dict[int, list[pl.DataFrame]] = {}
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

    def require_segment(self, name: str) -> str:
        """As `require`, but "title:2" may stand for the second word of the column "title"."""
        if headers.match(headers.tidy(name), self.columns) or not (word := word_of_column(name)):
            return self.require(name)
        return f"{self.require(word[0])}:{word[1]}"

    def of_cells(self, cells: pl.Series) -> "Table":
        """A table of one column, in which these cells stand in for those of the same name."""
        block, name = cells.to_frame().with_row_index(ROW).cast({ROW: pl.Int64}), cells.name
        source = replace(
            self.sources[0],
            headings={name: name},
            blocks=lambda: iter([block]),
            types=None,
            keeps_empty_rows=True,
        )
        return Table([source], self.options.only_for(name))

    def notes(self) -> list[str]:
        """What was guessed or converted so far that the user should hear of."""
        own = [f"{source.name}: {note}" for source in self.sources for note in source.notes]
        return [*self._notes, *own]

    def columns_of(self, file: int) -> list[str]:
        return list(self._names[file].values())

    def read(self) -> Window:
        """Every row. The table keeps them, so that tallies do not parse the files again."""
        self._parsed = {file: list(self._blocks(file)) for file in self._files()}
        return self._window([block for blocks in self._parsed.values() for block in blocks])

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
        return iter(self._parsed[file]) if file in self._parsed else self._parse(file)

    def _parse(self, file: int) -> Iterator[pl.DataFrame]:
        names = self._names[file]
        renames = names | {literal_flag(own): literal_flag(name) for own, name in names.items()}
        sizes = Counter[str]()
        for raw in self.sources[file].blocks():
            block = raw.rename(renames, strict=False)
            if not self.sources[file].keeps_empty_rows:
                block = without_empty_rows(block, list(names.values()))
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
                    tally.add(Tally.of(literal_numbers(cells, flags)))
                    cells = cells.filter(literal_numbers(cells, flags).is_null())
                tally.add(Tally.of(cells))
        known |= new
        return known

    def tally(self, column: str) -> Tally:
        """How the column's cells are written, in all files together."""
        total = Tally()
        for file in self._files():
            total.add(self._tally(file, column))
        return total

    def _tally(self, file: int, column: str) -> Tally:
        return self._survey(file, [column]).get(column, Tally())

    def is_numeric(self, column: str) -> bool:
        """Whether a column holds numbers, bar a few typos. This never raises for ambiguity."""
        return is_numeric(self.tally(column))

    def style(self, file: int, column: str, rule: Number | None = None) -> NumberStyle:
        """How one file writes a column's numbers, judged from all its rows. Raises if in doubt."""

        def neighbours() -> list[Tally]:
            tallies = self._survey(file, self.columns)
            return [tally for name, tally in tallies.items() if name != column]

        source, tally = self.sources[file], self._tally(file, column)
        return Evidence(
            source.name,
            column,
            tally,
            self.options,
            source.delimiter,
            neighbours,
            source.note,
            rule,
        ).style()

    def numbers(
        self,
        window: Window,
        column: str,
        unit: str | None = None,
        derivation: Derivation | None = None,
    ) -> Numbers:
        """A window's column as numbers, with each file read in its own style.

        `unit` is a model's, which they are converted to; "" if it has none, in which case the
        files must agree on theirs. With None, there is no model yet and the column's own is used.
        `derivation` is how that model's training read the column.
        """
        rule = derivation if isinstance(derivation, Number) else Number()
        if not unit:
            own = own_unit(column, self._styles(column, rule), self.tally(column), unit is None)
            unit = own if unit is None else ""
        rule, flags = replace(rule, unit=unit), window.literals(column)
        values, (unreadable, excused) = np.empty(len(window)), np.empty((2, len(window)), np.bool_)
        for file, rows in window.by_file():
            source, style = self.sources[file], self.style(file, column, rule)
            tally = self._tally(file, column)
            reader = ColumnReader(source.name, column, style, tally, rule, source.note)
            part = reader.read(window.frame[column][rows], None if flags is None else flags[rows])
            values[rows], unreadable[rows], excused[rows] = (
                part.values,
                part.unreadable,
                part.excused,
            )
        return Numbers(values, unreadable, excused, unit)

    def _styles(self, column: str, rule: Number) -> list[NumberStyle]:
        return [self.style(file, column, rule) for file in self._files()]
