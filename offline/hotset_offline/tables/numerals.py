"""Numbers as people write them: what each cell could be, and its value in a given style."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_offline.tables import units
from hotset_offline.tables.values import MISSING_NUMBER, PADDING, as_text


class Shape(StrEnum):
    """What a cell's digits and marks give away. The examples have "." as their mark."""

    WHOLE = auto()  # 7, 42000, 20 100
    HUNDREDS = auto()  # 500: as a column that groups its thousands would write it
    DECIMAL = auto()  # 1.5, 1.2345
    THREE_PLACES = auto()  # 0.999, 1234.567
    GROUPED = auto()  # 1,234.5 and 1,234,567: the other mark can only be grouping
    EITHER = auto()  # 1.598
    EITHER_LARGE = auto()  # 12.345
    EITHER_ROUND = auto()  # 12.500
    TEXT = auto()


EITHER = (Shape.EITHER, Shape.EITHER_LARGE, Shape.EITHER_ROUND)
OTHER_MARK = {".": ",", ",": "."}

_GAP = r"[ \xa0\u2009\u202f'\u2019]"
_EXPONENT = r"(?:[eE][-+]?[0-9]+)"
_DRESSED = (
    r"^(?<minus>[-\u2212])?\+?\s*(?<before>\p{L}{0,3}\p{Sc}|\p{L}{1,4}\.?)?\s*(?<late>[-\u2212])?"
    rf"(?<digits>[.,]?[0-9](?:[0-9.,]|{_GAP}[0-9])*{_EXPONENT}?)(?<thousands>[kK]\b)?\s*"
    r"(?<after>[\p{L}\p{Sc}%][\p{L}\p{Sc}./ ²³]{0,15}(?:[23]|100 ?km)?)?$"
)
_DASH_FOR_CENTS = r"([0-9])[.,][-\u2013]{1,2}"
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = r"^[0-9]+(?:\.[0-9]+)?$"


def _shape_patterns(mark: str) -> list[tuple[Shape, str]]:
    point, group = f"[{mark}]", f"[{OTHER_MARK[mark]}]"
    whole = r"(?:[0-9]+|[0-9]{1,3}(?: [0-9]{3})+)"
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?:(?:{group}[0-9]{{3}})*|(?:{group}[0-9]{{2}})+){group}[0-9]{{3}}"
    )
    return [
        (Shape.EITHER_ROUND, rf"[1-9][0-9]{{0,2}}{point}[0-9]{{2}}0"),
        (Shape.EITHER, rf"[1-9]{point}[0-9]{{3}}"),
        (Shape.EITHER_LARGE, rf"[1-9][0-9]{{1,2}}{point}[0-9]{{3}}"),
        (Shape.THREE_PLACES, rf"{whole}?{point}[0-9]{{3}}"),
        (Shape.DECIMAL, rf"(?:{whole}{point}[0-9]*|{point}[0-9]+){_EXPONENT}?"),
        (Shape.GROUPED, rf"{grouped}(?:{point}[0-9]*)?"),
    ]


# The first pattern that fits wins, so those that are in doubt come before those that are not.
_SHAPES = [
    (Shape.HUNDREDS, "", r"[1-9][0-9]{2}"),
    (Shape.WHOLE, "", rf"[0-9]+{_EXPONENT}?|[0-9]{{1,3}}(?: [0-9]{{3}})+"),
    *(
        (shape, mark, pattern)
        for pair in zip(_shape_patterns("."), _shape_patterns(","), strict=True)
        for mark, (shape, pattern) in zip(".,", pair, strict=True)
    ),
]


class Form(NamedTuple):
    """How one cell writes its number."""

    shape: Shape
    mark: str
    """The cell's decimal mark; or its only mark, if that could be either."""
    unit: str


@dataclass(frozen=True, slots=True)
class NumberStyle:
    """How one file writes a column's numbers."""

    decimal: str = ""
    """The column's decimal mark. Empty if no cell is in doubt, so each speaks for itself."""
    unit: str = ""


@dataclass(slots=True)
class Tally:
    """How many of a column's cells have each form. Tallies of its windows add up."""

    counts: Counter[Form] = field(default_factory=Counter)
    examples: dict[Form, str] = field(default_factory=dict)
    variety: int = 0
    """The most distinct numbers in any one window."""

    @classmethod
    def of(cls, series: pl.Series) -> Self:
        if series.dtype.is_numeric():
            present = series.cast(pl.Float64).drop_nans().drop_nulls()
            return cls._bare({Shape.WHOLE: len(present)}, present)
        cells = as_text(series).alias("cell").drop_nulls()
        if not (whole := cells.cast(pl.UInt64, strict=False)).has_nulls():
            hundreds = int((whole.is_between(100, 999) & (cells.str.len_bytes() == 3)).sum())
            counts = {Shape.HUNDREDS: hundreds, Shape.WHOLE: len(whole) - hundreds}
            return cls._bare(counts, whole)
        return cls._dissected(cells.value_counts())

    @classmethod
    def _bare(cls, counts: dict[Shape, int], numbers: pl.Series) -> Self:
        forms = Counter({Form(shape, "", ""): count for shape, count in counts.items() if count})
        return cls(forms, variety=numbers.n_unique())

    @classmethod
    def _dissected(cls, distinct: pl.DataFrame) -> Self:
        forms = (
            _dissect(distinct)
            .filter(~pl.col("missing"))
            .group_by("form", "unit")
            .agg(pl.col("count").sum(), pl.col("cell").min(), pl.len())
        )
        tally = cls()
        for index, unit, count, example, variety in forms.sort("form", "unit").iter_rows():
            known = index is not None
            shape, mark, _ = _SHAPES[index] if known else (Shape.TEXT, "", "")
            form = Form(shape, mark, unit if known else "")
            tally.counts[form] += count
            tally.examples.setdefault(form, example)
            tally.variety += variety * known
        return tally

    def add(self, other: "Tally") -> None:
        self.counts += other.counts
        self.examples = other.examples | self.examples
        self.variety = max(self.variety, other.variety)

    def count(self, *shapes: Shape, mark: str | None = None) -> int:
        return sum(
            count
            for form, count in self.counts.items()
            if form.shape in shapes and mark in (None, form.mark)
        )

    def units(self) -> Counter[str]:
        written = Counter[str]()
        for form, count in self.counts.items():
            written[form.unit] += count
        del written[""]
        return written


def parse_numbers(series: pl.Series, style: NumberStyle) -> tuple[Floats, NDArray[np.bool_]]:
    """The values, NaN where there is none; and which cells are neither a number nor missing."""
    if series.dtype.is_numeric() or series.dtype == pl.Boolean:
        values = series.cast(pl.Float64).to_numpy()
        unreadable = np.zeros(len(values), np.bool_)
    elif style.decimal != "," and (cells := as_text(series)).str.contains(_PLAIN).all():
        values = cells.cast(pl.Float64).to_numpy()
        unreadable = np.zeros(len(values), np.bool_)
    else:
        cells = as_text(series).alias("cell")
        read = _evaluate(_dissect(cells.drop_nulls().unique().to_frame()), style)
        rows = cells.to_frame().join(read, on="cell", how="left", maintain_order="left")
        values = rows["value"].to_numpy()
        unreadable = rows["unreadable"].fill_null(False).to_numpy()
    infinite = np.isinf(values)
    return np.where(infinite, np.nan, values), unreadable | infinite


def _dissect(distinct: pl.DataFrame) -> pl.DataFrame:
    """Beside each `cell`: `digits`, `form` (an index of _SHAPES), `unit`, `scale`, `missing`."""
    plain = distinct["cell"].str.contains(_PLAIN)
    bare = distinct.filter(plain).with_columns(
        digits="cell", unit=pl.lit(""), scale=1.0, missing=False
    )
    parts = bare if plain.all() else pl.concat([bare, _undress(distinct.filter(~plain))])
    # Only a digit's being zero matters to a shape, which leaves few strings to try patterns on.
    parts = parts.with_columns(
        outline=pl.col("digits").str.replace_many(list("23456789"), ["1"] * 8)
    )
    fits = [
        pl.when(pl.col("outline").str.contains(f"^(?:{pattern})$")).then(index)
        for index, (_, _, pattern) in enumerate(_SHAPES)
    ]
    forms = parts.select(pl.col("outline").unique()).with_columns(form=pl.coalesce(fits))
    return parts.join(forms, on="outline", how="left")


def _undress(distinct: pl.DataFrame) -> pl.DataFrame:
    trimmed = distinct["cell"].str.strip_chars(PADDING)
    parts = trimmed.str.replace(_DASH_FOR_CENTS, "$1").str.extract_groups(_DRESSED).struct.unnest()
    before, after = (_canonical_units(parts[side]) for side in ("before", "after"))
    # Few units go before a number: "A4" and "L200" are names.
    leading = [unit for unit in before.unique() if unit == "km" or units.kind_of(unit) == "money"]
    sound = (before == "") | (before.is_in(leading) & ((after == "") | (after == before)))
    sign = pl.when(pl.coalesce("minus", "late").is_null()).then(1.0).otherwise(-1.0)
    return distinct.hstack(
        parts.select(
            digits=pl.when(sound).then(pl.col("digits").str.replace_all(_GAP, " ")),
            unit=pl.when(before == "").then(after).otherwise(before),
            scale=sign * pl.when(pl.col("thousands").is_null()).then(1.0).otherwise(1000.0),
            missing=trimmed.str.to_lowercase().is_in(MISSING_NUMBER),
        )
    )


def _canonical_units(written: pl.Series) -> pl.Series:
    written = written.fill_null("")
    return written.replace({unit: units.canonical(unit) for unit in written.unique()})


def _evaluate(parts: pl.DataFrame, style: NumberStyle) -> pl.DataFrame:
    def read_with(mark: str) -> pl.Expr:
        fitting = [
            index
            for index, (shape, own, _) in enumerate(_SHAPES)
            if (style.decimal == mark if shape in EITHER else own in ("", mark))
        ]
        digits = pl.col("digits").str.replace_many([OTHER_MARK[mark], " ", mark], ["", "", "."])
        return pl.when(pl.col("form").is_in(fitting)).then(digits.cast(pl.Float64, strict=False))

    factors = {unit: units.factor(unit, style.unit) for unit in parts["unit"].unique()}
    value = (
        pl.coalesce([read_with(mark) for mark in style.decimal or ".,"])
        * pl.col("scale")
        * pl.col("unit").replace_strict(factors, return_dtype=pl.Float64)
    )
    value = value.fill_null(pl.col("cell").str.to_lowercase().replace_strict(_TRUTH, default=None))
    return parts.select("cell", value=value, unreadable=value.is_null() & ~pl.col("missing"))
