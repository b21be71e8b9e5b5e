"""Why a column should not be learned from as it stands."""

import re

import numpy as np
import polars as pl

from hotset_core.batch import Floats
from hotset_core.derive import narrow
from hotset_core.derive.dates import DATE
from hotset_offline.tables.vocabulary import Topic

DATED, FREE_TEXT = "a date", "free text"
ID, POSTAL_CODE = "an id", "a postal code"

_SPREADSHEET_DAY_IN_1982 = 30_000
_UNNAMED = re.compile(r"column_\d+|unnamed: \d+|index|#", re.IGNORECASE)
_SCORED = re.compile(r"prediction(_\w+)?|contribution_.+")
_DATE = re.compile(DATE)
_ENOUGH_TO_JUDGE = 20
_SAMPLED_CELLS = 200
_MANY_ROWS = 100
_LONGEST_DATE = 64
_MAX_CATEGORIES = 20_000
_LONGEST_CATEGORY = 48
_SAME_RATIO = 0.01
_SUSPECT_CORRELATION, _SUSPECT_PRICE_CORRELATION = 0.98, 0.8


def objection(cells: pl.Series, target: pl.Series, *, numeric: bool) -> str | None:
    """`cells` and `target` are trimmed text, with null for a missing value."""
    filled = cells.drop_nulls()
    if filled.is_empty():
        return "empty"
    rare = len(cells) - cells.unique_counts().to_numpy().max()
    if rare <= min(5, len(cells) // 1000):
        return "nearly constant" if rare else "constant"
    if cells.equals(target):
        return "a copy of the target"
    if _SCORED.fullmatch(cells.name):
        return "an earlier prediction"
    if is_date(filled) or _is_day_count(filled):
        return DATED
    if Topic.POSTAL_CODE.names(cells.name):
        return POSTAL_CODE
    if Topic.ID.names(cells.name) or (numeric and _is_serial(filled)):
        return ID
    if not numeric and _is_free_text(filled):
        is_worded = filled.str.contains(r"[\s_\x{2e80}-\x{d7af}]").sum() > len(filled) / 2
        return FREE_TEXT if is_worded else ID
    return None


def is_date(cells: pl.Series) -> bool:
    # Every date has a digit, and something that a plain number has not.
    if (cells.str.contains(r"\d") & cells.str.contains(r"[^\d.]|\..*\.|^0\d\.")).sum() < len(
        cells
    ) / 2:
        return False
    sample = cells.sort().gather_every(len(cells) // _SAMPLED_CELLS + 1)
    dated = sum(bool(_DATE.fullmatch(narrow(cell[:_LONGEST_DATE]).lower())) for cell in sample)
    return dated > 0.8 * len(sample)


def _is_day_count(cells: pl.Series) -> bool:
    """Whether these are days or seconds since an epoch, under a heading that says so."""
    if not Topic.TIME.names(cells.name) or Topic.REGISTRATION.names(cells.name):
        return False
    return (cells.cast(pl.Float64, strict=False) > _SPREADSHEET_DAY_IN_1982).sum() > 0.8 * len(
        cells
    )


def _is_serial(cells: pl.Series) -> bool:
    """Whether whole numbers name their rows. Being all different is not enough: mileages are."""
    numbers = cells.cast(pl.Int128, strict=False)
    distinct = numbers.unique().cast(pl.Float64).to_numpy()
    if numbers.has_nulls() or Topic.MONEY.names(cells.name):
        return False
    if len(distinct) < 0.95 * len(cells):
        # The index of frames that were joined starts again with each.
        return bool(
            _UNNAMED.fullmatch(cells.name) and len(distinct) > _MANY_ROWS and not distinct.min()
        )
    if _UNNAMED.fullmatch(cells.name):
        return True
    consecutive = distinct.max() - distinct.min() < 1.1 * len(distinct)
    long_codes = cells.str.len_chars().n_unique() == 1 and distinct.min() >= 10**6
    return len(cells) >= _ENOUGH_TO_JUDGE and bool(consecutive or long_codes)


def _is_free_text(cells: pl.Series) -> bool:
    counts = cells.unique_counts()
    if len(counts) < _ENOUGH_TO_JUDGE:
        return len(counts) == len(cells) >= _ENOUGH_TO_JUDGE // 2
    is_long = cells.str.len_chars().sum() > _LONGEST_CATEGORY * len(cells)
    return is_long or len(counts) > min(len(cells) / 2, _MAX_CATEGORIES)


def restates(values: Floats, target: Floats) -> bool:
    """Whether numbers are the target times a constant, as a price in another currency is."""
    both = (values > 0) & (target > 0)
    if both.sum() < _ENOUGH_TO_JUDGE:
        return False
    ratios = np.log(values[both] / target[both])
    varies = np.log(target[both]).std() > 10 * _SAME_RATIO
    return bool(varies and (np.abs(ratios - np.median(ratios)) < _SAME_RATIO).mean() > 0.9)


def follows(column: str, values: Floats, target: Floats) -> bool:
    """Whether numbers rise with the target so closely that they may be computed from it."""
    both = np.isfinite(values)
    if both.sum() < _ENOUGH_TO_JUDGE:
        return False
    pairs = pl.DataFrame({"a": values[both], "b": target[both]})
    correlation = pairs.select(pl.corr("a", "b", method="spearman")).item()
    is_price = Topic.MONEY.names(column)
    return bool(correlation > (_SUSPECT_PRICE_CORRELATION if is_price else _SUSPECT_CORRELATION))
