"""What cells mean as text: missing values, categories and segment keys."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from hotset_core.batch import Texts
from hotset_core.keys import join_key

PADDING = " \t\r\n\v\f\xa0\u2007\u2009\u202f\u200b\u3000\ufeff"

MISSING = frozenset(
    {"", "n/a", "n.a.", "n.a", "n/d", "k.a.", "н/д", "null", "(null)", "nan", "<na>", "\\n"}
    | {"-", "--", "---", "\u2013", "\u2014", "?", "(blank)"}
    | {"#n/a", "#na", "#nv", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"}
)
"""Missing in any column, in lower case."""

MISSING_NUMBER = MISSING | {"na", "none", "nil", "unknown", "missing", "not available", "."}
"""Missing among numbers. Among names these are kept, since a trim may be called "None"."""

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
    return relabel(
        encode(series), lambda label: None if label.strip(PADDING).lower() in MISSING else label
    )


def segment_keys(frame: pl.DataFrame, columns: Sequence[str]) -> Texts:
    """Each row's segment key, from one or more columns. No key is null."""
    keys, codes = [""], np.zeros(frame.height, np.int32)
    for depth, name in enumerate(columns):
        column = relabel(encode(frame[name]), _key_part)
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
