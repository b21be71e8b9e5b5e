"""What cells mean as text: missing values, categories and segment keys."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from hotset_core.batch import Texts
from hotset_core.derive.cells import MISSING, PADDING, is_missing, words
from hotset_core.keys import join_key

_WORD_OF_COLUMN = re.compile(r"(.+):([1-9][0-9]?)")
_DECIMAL_COMMA = re.compile(r"-?[0-9]+,[0-9]{1,2}")


def as_text(series: pl.Series) -> pl.Series:
    """A column of any type as strings."""
    if series.dtype.is_float():
        series = series.fill_nan(None)
    if series.dtype.is_nested():
        wrapped = series.to_frame("v").select(pl.struct("v").struct.json_encode()).to_series()
        return wrapped.str.slice(len('{"v":')).str.head(-1).replace("null", None).alias(series.name)
    if series.dtype == pl.Binary:
        return series.bin.encode("hex")
    if series.dtype == pl.Duration:
        return series.dt.to_string()
    return series.cast(pl.String)


def texts(series: pl.Series) -> pl.Series:
    """The cells trimmed, with null for `N/A` and its kin."""
    cells = as_text(series).str.strip_chars(PADDING)
    distinct = cells.unique()
    missing = distinct.filter(distinct.str.to_lowercase().is_in(MISSING))
    return cells.set(cells.is_in(missing.implode()).fill_null(False), None)


def encode(series: pl.Series) -> Texts:
    """The cells as they are, dictionary-encoded in order of first appearance."""
    cells = as_text(series)
    labels = cells.drop_nulls().unique(maintain_order=True)
    codes = cells.cast(pl.Enum(labels)).to_physical().cast(pl.Int32).fill_null(-1)
    return Texts(labels.to_list(), codes.to_numpy())


def relabel(column: Texts, rename: Callable[[str], str | None]) -> Texts:
    """The column with each distinct label renamed once. Labels that become equal merge."""
    renamed = Texts.of([*map(rename, column.labels), None])
    return Texts(renamed.labels, renamed.codes[column.codes])


def categories(series: pl.Series) -> Texts:
    """The cells for a model to match. They stay untrimmed, so that an exact match can win."""
    return relabel(encode(series), lambda label: None if is_missing(label) else label)


def word_of_column(name: str) -> tuple[str, int] | None:
    """The column and the place of its word, counted from 1, in a name such as "title:2"."""
    found = _WORD_OF_COLUMN.fullmatch(name.strip())
    return (found[1], int(found[2])) if found else None


def segment_cells(frame: pl.DataFrame, name: str) -> Texts:
    """A column's cells; or, for "title:2", the second word of each of the cells of "title"."""
    if name in frame or not (word := word_of_column(name)):
        return encode(frame[name])
    column, place = word
    return relabel(categories(frame[column]), lambda cell: "".join(words(cell)[place - 1 : place]))


def segment_keys(frame: pl.DataFrame, columns: Sequence[str]) -> Texts:
    """Each row's segment key, from one or more columns. No key is null."""
    keys, codes = [""], np.zeros(frame.height, np.int32)
    for depth, name in enumerate(columns):
        column = relabel(segment_cells(frame, name), _key_part)
        parts = ["", *column.labels]
        pairs = pl.Series(codes.astype(np.int64) * len(parts) + (column.codes + 1))
        distinct = pairs.unique(maintain_order=True)
        codes = pairs.replace_strict(distinct, np.arange(len(distinct), dtype=np.int32)).to_numpy()
        keys = [
            keys[pair // len(parts)] + "/" * bool(depth) + parts[pair % len(parts)]
            for pair in distinct.to_list()
        ]
    return Texts(keys, codes.astype(np.int32, copy=False))


def _key_part(label: str) -> str | None:
    text = label.strip(PADDING)
    if text.lower() in MISSING:
        return None
    return join_key([text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text])
