"""Pricing a pandas or Polars frame. Neither pandas nor pyarrow is imported for it."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl

from hotset.request_options import RequestOptions
from hotset.scoring.batch_builder import BatchBuilder, Unreadable
from hotset.scoring.files import WINDOW_ROWS
from hotset.scoring.pricer import Pricer
from hotset.scoring.results import ResultColumns
from hotset.scoring.segments import Segmenting
from hotset_core.batch import Prices
from hotset_core.errors import InvalidArgumentError
from hotset_offline.tables import ReadOptions, Table, headers
from hotset_offline.tables.source import ROW, Source, literal_flag
from hotset_offline.tables.styles import AmbiguousColumnError

Frame = TypeVar("Frame")

_NAME = "the frame"


def predict_frame(
    pricer: Pricer,
    frame: Frame,
    *,
    segment: str | None = None,
    segment_column: str | None = None,
    fallback: bool = True,
    release: int | None = None,
    explain: bool = False,
    warnings: bool = False,
    unreadable: Unreadable = "fail",
) -> Frame:
    """The prediction columns, all by one release, in a frame of the same kind, order and index.

    Rows are segmented by the store's own columns, unless `segment` gives one key for them all
    or `segment_column` names a column of whole keys. A row that fails has a `prediction_error`.
    """
    table, options = (
        Table([_source(frame)], ReadOptions()),
        RequestOptions(fallback, release, explain),
    )
    store = pricer.describe(release=release)
    options = replace(options, release=store.release)
    segmenting = Segmenting(column=segment_column, key=segment).resolved(table, store.segment_by)
    builder = BatchBuilder(pricer, table, segmenting, store.release, unreadable)
    try:
        parts = [builder.build(rows).price(pricer, options) for rows in table.windows(WINDOW_ROWS)]
    except AmbiguousColumnError as error:
        raise InvalidArgumentError(f"{error.doubt}. Convert it to numbers first") from None
    explained = {name for part in parts for name in part.contributions} if explain else None
    columns = ResultColumns(warnings=warnings, explained=explained)
    priced = pl.concat(map(columns.of, parts or [Prices.blank(0)]), rechunk=True)
    return cast(Frame, priced if isinstance(frame, pl.DataFrame) else _to_pandas(priced, frame))


def _source(frame: Any) -> Source:
    if isinstance(frame, pl.DataFrame):
        headings = headers.name_columns(frame.columns, _NAME)
        block = frame.rename(dict(zip(frame.columns, headings, strict=True)))
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        given = [*frame.items(), *((name, frame.index.get_level_values(name)) for name in levels)]
        headings = headers.name_columns([str(label) for label, _ in given], _NAME)
        block = pl.DataFrame(
            [
                series
                for name, (_, column) in zip(headings, given, strict=True)
                for series in _from_pandas(name, column)
            ]
        )
    else:
        raise InvalidArgumentError(
            f"expected a pandas or Polars DataFrame, not {type(frame).__name__}"
        )
    if not headings:
        raise InvalidArgumentError(f"{_NAME} has no columns")
    types = {name: block.schema[name] for name in headings}
    numbered = block.with_columns(pl.int_range(block.height).alias(ROW))
    return Source(_NAME, headings, lambda: iter([numbered]), types, keeps_empty_rows=True)


def _from_pandas(name: str, column: Any) -> Iterator[pl.Series]:
    """The column; and if it holds objects, which of them are numbers."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        yield pl.Series(name, column.to_numpy(), nan_to_null=True)
        return
    try:
        codes, labels = column.factorize()
    except TypeError:  # Lists and dicts cannot be hashed.
        codes, labels = column.map(str, na_action="ignore").factorize()
    narrow = np.asarray(labels[:1]).dtype == np.float32  # `tolist` would make 1.6 into 1.60000002.
    distinct = [*(np.asarray(labels) if narrow else labels.tolist()), None]  # Null's code is -1.
    spelt = [None if label is None else str(label) for label in distinct]
    yield pl.Series(name, spelt, pl.String).gather(codes)
    if any(numeric := [isinstance(label, Real | Decimal) for label in distinct]):
        yield pl.Series(literal_flag(name), numeric).gather(codes)


def _to_pandas(priced: pl.DataFrame, like: Any) -> Any:
    columns = {column.name: column.to_numpy(writable=True) for column in priced}
    return type(like)(columns, index=like.index)
