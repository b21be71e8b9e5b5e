"""A whole column of numbers: a tally of how its cells are written, and their values.

`hotset_core.derive.numerals` holds the grammar. It runs once for each template, which is a cell
with its digits masked, and Polars then converts the digits of every cell.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_core.derive import units
from hotset_core.derive.cells import is_missing_number
from hotset_core.derive.numerals import EITHER, GAPS, OTHER_MARK, Numeral, Shape, parse_numeral
from hotset_core.derive.rules import TRUTH
from hotset_core.derive.units import BARE, Unit
from hotset_offline.tables.values import as_text

_PLAIN = r"^[0-9]+(?:\.[0-9]+)?$"
_ONE_RUN = rf"^(?<before>\D*)(?<digits>[0-9](?:[.,{GAPS}]?[0-9])*)(?<after>\D*)$"
_SAMPLED_ROWS = 100


class Form(NamedTuple):
    """How one cell writes its number."""

    shape: Shape
    mark: str = ""
    """The cell's decimal mark; or its only mark, if that could be either."""
    unit: Unit = BARE


@dataclass(frozen=True, slots=True)
class NumberStyle:
    """How one file writes a column's numbers."""

    decimal: str = ""
    """The column's decimal mark. Empty if no cell is in doubt, so each speaks for itself."""
    unit: str = ""
    """The base unit of cells that name none."""
    multiplier: str | None = None
    """That of bare numbers, if the user gave their unit."""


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
        distinct = cells.value_counts()
        if distinct.height > 2 * _SAMPLED_ROWS and _is_prose(cells):
            return cls(Counter({Form(Shape.TEXT): len(cells)}))
        return cls._by_template(distinct)

    @classmethod
    def _bare(cls, counts: dict[Shape, int], numbers: pl.Series) -> Self:
        forms = Counter({Form(shape): count for shape, count in counts.items() if count})
        return cls(forms, variety=numbers.n_unique())

    @classmethod
    def _by_template(cls, distinct: pl.DataFrame) -> Self:
        templates = (
            _with_templates(distinct)
            .group_by("template")
            .agg(pl.col("count").sum(), pl.col("cell").min(), pl.len())
        )
        tally = cls()
        for _, count, example, variety in templates.sort("cell").iter_rows():
            if form := _form(example):
                tally.counts[form] += count
                tally.examples.setdefault(form, example)
                tally.variety += variety * (form.shape != Shape.TEXT)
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
        """How many cells name each base unit."""
        written = Counter[str]()
        for form, count in self.counts.items():
            written[form.unit.base] += count
        del written[""]
        return written

    def doubtful_marks(self) -> str:
        """The marks of cells such as 1.234, which could be read in two ways."""
        return "".join(mark for mark in ".," if self.count(*EITHER, mark=mark))

    def sole_multiplier(self) -> str:
        """The multiplier of a column written wholly in one. "45k" is always read as 45000."""
        written = [form.unit for form, _ in self.counts.most_common() if form.shape != Shape.TEXT]
        is_sole = len({unit.exponent for unit in written}) == 1
        return written[0].multiplier if is_sole and written[0].multiplier != "k" else ""


def _form(cell: str) -> Form | None:
    """None for a missing value."""
    if not (numeral := parse_numeral(cell)):
        return None if is_missing_number(cell) else Form(Shape.TEXT)
    term = max(numeral.terms, key=lambda term: (term.shape in EITHER, term.mark))
    return Form(term.shape, term.mark, numeral.unit)


def _is_prose(cells: pl.Series) -> bool:
    """Whether nearly all of a sample is text, which spares parsing every title and link."""
    sample = cells.gather_every(len(cells) // _SAMPLED_ROWS + 1)
    return sum(_form(cell) == Form(Shape.TEXT) for cell in sample) > 0.95 * len(sample)


def _with_templates(distinct: pl.DataFrame) -> pl.DataFrame:
    """Beside each `cell`, its `template`, and its `digits` if it has exactly one run of them."""
    parts = distinct["cell"].str.extract_groups(_ONE_RUN).struct.unnest()
    # Only a digit's being zero matters to how a number is read.
    masked = parts["digits"].str.replace_many(list("23456789"), ["1"] * 8)
    template = (parts["before"] + masked + parts["after"]).fill_null(distinct["cell"])
    return distinct.with_columns(template=template, digits=parts["digits"])


class Parsed(NamedTuple):
    """A column's cells as numbers."""

    values: Floats
    """NaN where there is none."""
    unreadable: NDArray[np.bool_]
    """The cells that are neither a number nor missing."""
    bare: NDArray[np.bool_]
    """The cells with no unit or multiplier. They alone have not been converted."""


def parse_numbers(series: pl.Series, style: NumberStyle, wanted: Unit) -> Parsed:
    unreadable, bare = np.zeros(len(series), np.bool_), np.ones(len(series), np.bool_)
    if series.dtype == pl.Float32:
        # As the shortest decimal that rounds to it: 1.6, and not 1.600000023841858.
        values = series.cast(pl.String).cast(pl.Float64).to_numpy()
    elif series.dtype.is_numeric() or series.dtype == pl.Boolean:
        values = series.cast(pl.Float64).to_numpy()
    elif style.decimal != "," and (cells := as_text(series)).str.contains(_PLAIN).all():
        values = cells.cast(pl.Float64).to_numpy()
    else:
        cells = as_text(series).alias("cell")
        read = _evaluate(cells.drop_nulls().unique().to_frame(), style, wanted)
        rows = cells.to_frame().join(read, on="cell", how="left", maintain_order="left")
        values = rows["value"].to_numpy()
        unreadable = rows["unreadable"].fill_null(False).to_numpy()
        bare = rows["bare"].fill_null(True).to_numpy(writable=True)
    infinite = np.isinf(values)
    return Parsed(np.where(infinite, np.nan, values), unreadable | infinite, bare)


class _Plan(NamedTuple):
    """How to read every cell of one template."""

    template: str
    bare: bool = True
    missing: bool = False
    value: float | None = None
    """Set if the template is one cell. Otherwise the rest says how to convert the digits."""
    mark: str | None = None
    exponent: str = ""
    factor: float = 1.0


_PLAN_TYPES = (pl.String, pl.Boolean, pl.Boolean, pl.Float64, pl.String, pl.String, pl.Float64)


def _evaluate(distinct: pl.DataFrame, style: NumberStyle, wanted: Unit) -> pl.DataFrame:
    # The point of ".5" would be left out of its digits, so such a cell is its own template.
    alone = pl.col("template").str.contains(r"(?:^|[^\p{L}0-9])[.,][0-9]|^\D*,[0-9]")
    cells = _with_templates(distinct).with_columns(
        template=pl.when(alone).then("cell").otherwise("template"),
        digits=pl.when(~alone).then("digits"),
    )
    samples = cells.unique("template").select("template", "cell", pl.col("digits").is_not_null())
    plans = pl.DataFrame(
        [_plan(key, cell, digits, style, wanted) for key, cell, digits in samples.iter_rows()],
        list(zip(_Plan._fields, _PLAN_TYPES, strict=True)),
        orient="row",
    )

    def read_with(mark: str) -> pl.Expr:
        dropped = [OTHER_MARK[mark], *GAPS]
        plain = pl.col("digits").str.replace_many([mark, *dropped], [".", *[""] * len(dropped)])
        number = (plain + pl.col("exponent")).cast(pl.Float64, strict=False)
        return pl.when(pl.col("mark") == mark).then(number * pl.col("factor"))

    value = pl.coalesce("value", *map(read_with, plans["mark"].drop_nulls().unique()))
    return cells.join(plans, on="template").select(
        "cell", "bare", value=value, unreadable=value.is_null() & ~pl.col("missing")
    )


def _plan(template: str, cell: str, has_digits: bool, style: NumberStyle, wanted: Unit) -> _Plan:
    if not (numeral := parse_numeral(cell)):
        return _Plan(template, missing=is_missing_number(cell), value=TRUTH.get(cell.lower()))
    bare = numeral.unit == BARE
    if not bare:
        unit = Unit(numeral.unit.multiplier, numeral.unit.base or style.unit)
        numeral = Numeral(numeral.terms, unit, numeral.weight)
    if not has_digits:
        return _Plan(template, bare, value=numeral.value(style.decimal, wanted))
    if not (conversion := units.conversion(numeral.unit, wanted)):
        return _Plan(template)
    mark, (exponent, factor) = numeral.terms[0].decimal_mark(style.decimal), conversion
    return _Plan(template, bare, False, None, mark, f"e{exponent}", numeral.weight * factor)
