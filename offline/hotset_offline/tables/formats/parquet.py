"""Parquet, whose columns keep their types."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import polars as pl

from hotset_core.errors import InvalidArgumentError
from hotset_offline.tables import headers
from hotset_offline.tables.source import ROW, Source

MAGIC = b"PAR1"
_BLOCK_CELLS = 2_000_000


def open_parquet(path: Path, name: str) -> Source:
    with _decoding(name):
        scan = pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)
        schema = scan.collect_schema()
    if not schema:
        raise headers.EmptyFileError(f"{name} is empty")
    headings = headers.name_columns(schema.names(), name)
    rows = _BLOCK_CELLS // len(headings)

    def blocks() -> Iterator[pl.DataFrame]:
        for start in count(0, rows):
            with _decoding(name):
                block = scan.slice(start, rows).collect()
            block.columns = list(headings)
            yield block.with_columns(pl.int_range(start + 1, start + 1 + block.height).alias(ROW))
            if block.height < rows:
                return

    return Source(name, headings, blocks, dict(zip(headings, schema.dtypes(), strict=True)))


@contextmanager
def _decoding(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise InvalidArgumentError(f"{name} is damaged or cut off: {reason}") from None
