"""Reads example rows from a CSV or Parquet file, with the types that pandas would give them."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from itertools import chain, islice
from typing import Any

from hotset_core.errors import InvalidArgumentError
from hotset_core.schema import parse_decimal
from hotset_core.text import marked_encoding
from hotset_store.formats.compression import opened
from hotset_store.formats.example import (
    BOOLEAN,
    FLOAT,
    INTEGER,
    MAX_ROWS,
    ColumnType,
    Example,
    check_names,
    example_of,
    text_type,
)

_DELIMITERS = ",;\t|"
_NULLS = {"", "NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "None", "<NA>", "#N/A"}
_WHOLE = re.compile(r"[+-]?(?:0|[1-9][0-9]{0,17})")
_PADDED = re.compile(r"0[0-9]+")


def read_example(path: str, rows: int = MAX_ROWS) -> Example:
    """The file's first rows. Raises InvalidArgumentError, naming it, if it cannot be read."""
    try:
        return _read_parquet(path, rows) if _is_parquet(path) else _read_csv(path, rows)
    except OSError as error:
        fault = error.strerror or str(error)
    except UnicodeError:
        fault = "it is neither Parquet nor UTF-8 text; save it as one of those"
    except Exception as error:  # Each Parquet library has errors of its own.
        fault = str(error).partition("\n")[0]
    raise InvalidArgumentError(f"cannot read the example {path}: {fault}")


def libraries_for(path: str) -> tuple[str, ...]:
    """What reading the file imports."""
    if not _is_parquet(path):
        return ()
    return ("pandas", "pyarrow") if find_spec("pandas") and find_spec("pyarrow") else ("polars",)


def _is_parquet(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def _read_parquet(path: str, rows: int) -> Example:
    if libraries_for(path) == ("polars",):
        head = import_module("polars").read_parquet(path, n_rows=rows + 1, glob=False)
    else:
        with import_module("pyarrow.parquet").ParquetFile(path) as file:
            first = list(islice(file.iter_batches(rows + 1), 1))
            head = import_module("pyarrow").Table.from_batches(first, file.schema_arrow).to_pandas()
    # It does not say which library wrote it, and stores a categorical of numbers as numbers.
    found = example_of(head[:rows])
    return replace(found, exact=False, polars=False, table=None, complete=len(head) <= rows)


def _read_csv(path: str, rows: int) -> Example:
    with (
        opened(path) as raw,
        io.TextIOWrapper(raw, marked_encoding(raw.peek(2)), newline="") as file,
    ):
        lines = list(islice(_lines(file), rows + 2))
    if len(lines) < 2:
        raise InvalidArgumentError("it needs a header and at least one row")
    (_, header), body = lines[0], lines[1 : rows + 1]
    for number, cells in body:
        if len(cells) != len(header):
            raise InvalidArgumentError(
                f"line {number} has {len(cells)} cells, and the header has {len(header)}"
            )
    # A column with no name is the index that pandas writes.
    kept = [(index, name) for index, name in enumerate(header) if name.strip()]
    check_names([name for _, name in kept])
    typed = {name: _typed([cells[index] for _, cells in body]) for index, name in kept}
    types, values = ({name: both[part] for name, both in typed.items()} for part in (0, 1))
    return Example(types, values, exact=False, complete=len(lines) <= rows + 1)  # type: ignore[arg-type]


def _lines(file: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    """The lines that are not blank, with their numbers."""
    start = list(islice(file, 8))
    header = next((line for line in start if line.strip()), "")
    delimiter = max(_DELIMITERS, key=header.count)
    reader = csv.reader(chain(start, file), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader if "".join(cells).strip())


def _typed(cells: list[str]) -> tuple[ColumnType, list[Any]]:
    texts = [None if cell.strip() in _NULLS else cell for cell in cells]
    found = {text.strip() for text in texts if text is not None}

    def each(read: Any) -> list[Any]:
        return [None if text is None else read(text.strip()) for text in texts]

    if found and all(text.lower() in ("true", "false") for text in found):
        return BOOLEAN, each(lambda text: text.lower() == "true")
    if found and all(map(_WHOLE.fullmatch, found)):
        return INTEGER, each(int)
    if all(parse_decimal(text) is not None and not _PADDED.fullmatch(text) for text in found):
        return FLOAT, each(float)
    return text_type(texts), texts
