"""Which of a table's columns are worth learning from."""

import re
from collections.abc import Sequence

import polars as pl

from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError, quoted
from hotset_offline.tables import Table
from hotset_offline.tables.values import texts

MAX_FEATURES = 1000

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_ID_WORDS = {"id", "uuid", "guid", "vin", "url", "ref", "reference", "phone"}
_PLACE_WORDS = {"zip", "zipcode", "postal", "postcode", "postalcode", "plz"}
_TIME_WORDS = {"date", "time", "timestamp", "created", "updated", "listed", "posted", "seen"}
_SPREADSHEET_DAY_IN_1982 = 30_000
_UNNAMED = re.compile(r"column_\d+|unnamed: \d+|index|#", re.IGNORECASE)
_SCORED = re.compile(r"prediction(_low|_high|_model|_error)?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"(?i)^((19|20)\d\d[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d\d(\d\d)?"
    rf"|\d\d?[-. ]+{_MONTH}[-., ]+\d\d(\d\d)?|{_MONTH}[. ]+\d\d?[, ]+\d{{4}})([T, ].*)?$"
)
_ENOUGH_TO_JUDGE = 20
_MAX_CATEGORIES = 20_000
_LONGEST_CATEGORY = 48


def choose_features(
    table: Table,
    frame: pl.DataFrame,
    target: str,
    segment_by: Sequence[str],
    wanted: Sequence[str] = (),
    ignore: Sequence[str] = (),
) -> tuple[list[str], dict[str, str]]:
    """The columns to learn from, besides the segment's own, and why each other is left out."""
    named, ignored = {*map(table.find, wanted)}, {*map(table.find, ignore)}
    if target in named:
        raise InvalidArgumentError(f"{quoted(target)} is the target, so it cannot be a feature")
    candidates = [name for name in table.columns if name != target and name not in segment_by]
    left_out = {name: "not in --features" for name in candidates if named and name not in named}
    left_out |= {name: "in --ignore" for name in candidates if name in ignored}
    candidates = [name for name in candidates if name not in left_out]
    if len(candidates) > MAX_FEATURES:
        raise ResourceExhaustedError(
            f"{table.name} has more than the limit of {MAX_FEATURES:,} features; "
            "choose some with --features"
        )

    table.survey([target, *candidates])
    for name in () if named else candidates:
        if reason := _objection(texts(frame[name]), texts(frame[target]), table.is_numeric(name)):
            left_out[name] = reason
    chosen = [table.find(name) for name in candidates if name not in left_out]
    if not chosen:
        reasons = "".join(f"; {quoted(name)}: {why}" for name, why in [*left_out.items()][:8])
        raise InvalidArgumentError(
            f"{table.name} has no column to learn from{reasons}. Name some with --features"
        )
    return chosen, left_out


def _objection(cells: pl.Series, target: pl.Series, numeric: bool) -> str | None:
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
    words = {word.lower() for word in _WORD.findall(cells.name)}
    if _is_date(filled, words):
        return "a date"
    if words & _PLACE_WORDS:
        return "a postal code"
    if words & _ID_WORDS or (numeric and _is_serial(filled)):
        return "an id"
    if not numeric and _is_free_text(filled):
        return "free text" if filled.str.contains(r"[ _]").sum() > len(filled) / 2 else "an id"
    return None


def _is_date(cells: pl.Series, words: set[str]) -> bool:
    """Written out, or as a count of days or seconds under a heading that says so."""
    dated = cells.str.contains(_DATE)
    if words & _TIME_WORDS:
        dated |= (cells.cast(pl.Float64, strict=False) > _SPREADSHEET_DAY_IN_1982).fill_null(False)
    return dated.sum() > 0.8 * len(cells)


def _is_serial(cells: pl.Series) -> bool:
    """Whether whole numbers name their rows. Being all different is not enough: mileages are."""
    numbers = cells.cast(pl.Int128, strict=False)
    distinct = numbers.unique().cast(pl.Float64).to_numpy()
    if numbers.has_nulls() or len(distinct) < 0.95 * len(cells):
        return False
    if _UNNAMED.fullmatch(cells.name):
        return True
    consecutive = distinct.max() - distinct.min() < 1.1 * len(distinct)
    long_codes = cells.str.len_chars().n_unique() == 1 and distinct.min() >= 10**7
    return len(cells) >= _ENOUGH_TO_JUDGE and bool(consecutive or long_codes)


def _is_free_text(cells: pl.Series) -> bool:
    counts = cells.unique_counts()
    if len(counts) < _ENOUGH_TO_JUDGE:
        return len(counts) == len(cells) >= _ENOUGH_TO_JUDGE // 2
    return len(counts) > min(
        len(cells) / 2, _MAX_CATEGORIES
    ) or cells.str.len_chars().sum() > _LONGEST_CATEGORY * len(cells)
