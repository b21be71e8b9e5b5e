"""One file's cells of a column as numbers in a model's unit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_core.derive import Number, units
from hotset_core.derive.cells import outline
from hotset_core.derive.units import Unit
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_offline.tables.numerals import NumberStyle, Tally, parse_numbers
from hotset_offline.tables.values import as_text


@dataclass(frozen=True, slots=True)
class Numbers:
    """A column parsed as numbers."""

    values: Floats
    """NaN where the cell is missing, unreadable or excused."""
    unreadable: NDArray[np.bool_]
    excused: NDArray[np.bool_]
    """Cells that cannot be read, but are like those that the model's training took as missing."""
    unit: str


@dataclass(frozen=True, slots=True)
class ColumnReader:
    """Converts cells that are written in `style` to what `rule` describes."""

    where: str
    column: str
    style: NumberStyle
    tally: Tally
    rule: Number
    note: Callable[[str], None]

    def read(self, cells: pl.Series, literals: pl.Series | None) -> Numbers:
        style, wanted = self.style, units.parse_unit(self.rule.unit)
        if not units.kind_of(style.unit) or self._is_all_junk():
            # Bare numbers are taken to be in the model's unit, and an unknown word for a typo.
            style = replace(style, unit=wanted.base)
        for note in self._conversions(style, wanted):
            self.note(f"in column {quoted(self.column)}, {note}")
        wanted = Unit(wanted.multiplier, wanted.base or style.unit)

        values, unreadable, bare = parse_numbers(cells, style, wanted)
        if literals is not None:
            exact = literal_numbers(cells, literals).to_numpy()
            sure = np.isfinite(exact)
            values[sure], unreadable[sure], bare[sure] = exact[sure], False, True
        self._convert_bare(values, bare, style, wanted)

        excused = np.zeros(len(values), np.bool_)
        if unreadable.any():
            junk = as_text(cells).filter(unreadable)
            known = [cell for cell in junk.unique() if self.rule.excuses(cell)]
            excused[unreadable] = junk.is_in(known).to_numpy()
        return Numbers(values, unreadable & ~excused, excused, self.rule.unit)

    def _is_all_junk(self) -> bool:
        """Whether the file has only cells that training met as junk, in another unit perhaps."""
        examples = (self.tally.examples.get(form) for form in self.tally.counts)
        return bool(self.rule.junk) and all(
            cell and outline(cell) in self.rule.junk for cell in examples
        )

    def _convert_bare(
        self, values: Floats, bare: NDArray[np.bool_], style: NumberStyle, wanted: Unit
    ) -> None:
        multiplier = wanted.multiplier if style.multiplier is None else style.multiplier
        written = Unit(multiplier, style.unit)
        if (ratio := units.factor(written.base, wanted.base)) is None:
            raise InvalidArgumentError(
                f"{self.where}: column {quoted(self.column)} is in {written.base},"
                f" which cannot be converted to the models' {wanted}"
            )
        if written != wanted:
            values[bare] *= ratio * 10.0**written.exponent
            values[bare] /= 10.0**wanted.exponent
        limit = self.rule.in_full_above
        if limit and style.multiplier is None and (in_full := bare & (values > limit)).any():
            values[in_full] /= 10.0**wanted.exponent
            self.note(
                f"in column {quoted(self.column)}, bare numbers over {limit:g} were taken as"
                f" written in full, and any others as in {wanted}; --units overrules that"
            )

    def _conversions(self, style: NumberStyle, wanted: Unit) -> Iterator[str]:
        for unit in self.tally.units() or [style.unit]:
            differs = units.meant(unit, units.kind_of(wanted.base)) != wanted.base
            if differs and units.has_rivals(unit) and units.factor(unit, wanted.base):
                converted = f"converted to {wanted.base}"
                fate = converted if wanted.base else "taken as they are, with no unit to match"
                yield f"numbers in {unit} were {fate}"


def literal_numbers(cells: pl.Series, flags: pl.Series) -> pl.Series:
    """The cells that the file held as numbers, and null for the others."""
    return cells.set(~flags, None).cast(pl.Float64, strict=False)
