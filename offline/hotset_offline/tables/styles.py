"""Deciding how a column writes its numbers, from a tally of the whole of it."""

import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from hotset_core.derive import Number, units
from hotset_core.derive.numerals import EITHER, OTHER_MARK, Shape
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_offline.tables.numerals import NumberStyle, Tally
from hotset_offline.tables.options import EVERY_COLUMN, ReadOptions, setting_for
from hotset_offline.tables.vocabulary import Topic, kind_named_by

_TYPO_SHARE = 0.02
"""Up to this share of a column, cells that disagree with the rest are taken for typos."""

_MAX_TYPOS = 3

_FOREIGN_SHARE = 0.1
"""Up to this share of a column, cells in another currency are unreadable, and no error."""

_ENOUGH_CELLS = 20
_NEVER_FRACTIONAL = ("cc", "rpm")

_SURE = (Shape.DECIMAL, Shape.THREE_PLACES, Shape.GROUPED)


class AmbiguousColumnError(InvalidArgumentError):
    """A column can be read in two ways. The message names the flag that chooses one."""

    def __init__(self, doubt: str, remedy: str) -> None:
        super().__init__(f"{doubt}. {remedy}")
        self.doubt = doubt


def is_numeric(tally: Tally) -> bool:
    """Whether a column that nothing else is known about holds numbers rather than names."""
    unit = _commonest_unit(tally)
    cells = tally.counts.total()
    words = tally.count(Shape.TEXT) + sum(
        count
        for other, count in tally.units().items()
        if other != unit and not units.kind_of(other)
    )
    # A few words repeated among a few numbers are a category; among many numbers, they are typos.
    return cells > 0 and words <= max(_TYPO_SHARE * cells, min(0.2 * cells, tally.variety))


def _commonest_unit(tally: Tally) -> str:
    """An unknown word is a unit only if nearly every cell has it: "5 doors", but not "3er"."""
    for unit, count in tally.units().most_common():
        if units.kind_of(unit) or count >= 0.9 * tally.counts.total():
            return unit
    return ""


@dataclass(frozen=True, slots=True)
class Evidence:
    """All that one file has to say about one of its columns."""

    where: str
    column: str
    tally: Tally
    options: ReadOptions
    delimiter: str
    neighbours: Callable[[], Iterable[Tally]]
    """Tallies of the file's other columns. They cost a pass over it, so are asked for last."""
    note: Callable[[str], None]
    rule: Number | None = None
    """How the training file of the model that wants the column wrote it."""

    def style(self) -> NumberStyle:
        if told := setting_for(self.column, self.options.units):
            multiplier, unit = units.parse_unit(told)
            return NumberStyle(self._decimal(unit), unit, multiplier)
        unit = _commonest_unit(self.tally)
        kind = units.kind_of(unit)
        marked = {
            other: count
            for other, count in self.tally.units().most_common()
            if other == unit or (kind and units.kind_of(other) == kind)
        }
        if len(marked) > 1:
            self._check_mixture(marked)
        # A few cells in miles may well be marked because the bare numbers are not in miles.
        is_usual = sum(marked.values()) > self.tally.counts.total() / 2
        return NumberStyle(self._decimal(unit), unit if is_usual else "")

    def _check_mixture(self, marked: dict[str, int]) -> None:
        """Two units of a kind can be read together unless the bare numbers' unit is unclear."""
        unit, rival, *_ = marked
        numbers = self.tally.counts.total() - self.tally.count(Shape.TEXT)
        if units.factor(rival, unit):
            bare = numbers - self.tally.units().total()
            is_clear = bare <= _TYPO_SHARE * numbers or marked[unit] > numbers / 2
        else:
            is_clear = marked[unit] >= (1 - _FOREIGN_SHARE) * numbers
        if not is_clear:
            raise mixed_units(f"{self.where}: column", self.column, unit, rival)

    def _decimal(self, unit: str) -> str:
        if told := setting_for(self.column, self.options.decimal):
            return told
        if not self.tally.count(*EITHER):
            return ""
        mark = self._shown() or self.options.decimal.get(EVERY_COLUMN)
        mark = mark or self._as_in_training() or self._implied(unit)
        if not mark:
            raise self._ambiguous()
        return mark

    def _shown(self) -> str | None:
        """The decimal mark that the column's own unmistakable cells prove."""
        tally = self.tally
        mark = max(".,", key=lambda mark: tally.count(*_SURE, mark=mark))
        proof, doubtful = tally.count(*_SURE, mark=mark), tally.count(*EITHER, mark=mark)
        if not proof or self._contradictory():
            return None
        if proof >= doubtful:
            return mark
        # One typo, "12,34" among "12,345" and "74,000", must not shrink the rest a thousandfold.
        few = proof <= _MAX_TYPOS and (self._looks_grouped() or mark == self.delimiter)
        suspect = few or tally.count(Shape.EITHER_ROUND) > _TYPO_SHARE * doubtful
        if suspect and not tally.count(Shape.THREE_PLACES, Shape.GROUPED, mark=mark):
            return None
        return mark if proof >= _TYPO_SHARE * doubtful else None

    def _as_in_training(self) -> str | None:
        if self.rule and set(self.tally.doubtful_marks()) <= set(self.rule.doubtful):
            return self.rule.decimal
        return None

    def _contradictory(self) -> bool:
        fewer = min(self.tally.count(*_SURE, mark=mark) for mark in ".,")
        return fewer > _TYPO_SHARE * self.tally.counts.total()

    def _looks_grouped(self) -> bool:
        return bool(self.tally.count(Shape.EITHER_ROUND, Shape.HUNDREDS))

    def _implied(self, unit: str) -> str | None:
        """The decimal mark that the column's unit and the rest of the file imply."""
        tally = self.tally
        mark = tally.doubtful_marks()
        if len(mark) > 1 or self._contradictory():
            return None
        as_grouping = OTHER_MARK[mark]
        # Decimals are either padded or trimmed, so 74.000 beside 500 can only be grouped.
        if (
            tally.count(Shape.EITHER_ROUND)
            and tally.count(Shape.HUNDREDS)
            and not tally.count(*_SURE)
        ):
            return as_grouping
        others = [other for other in self.neighbours() if is_numeric(other)]
        shown = {each for each in ".," for other in others if _shows(other, each)}
        if shown == {as_grouping}:
            return as_grouping
        if shown == {mark} and any(_has_fixed_places(other, mark) for other in others):
            return mark
        if unit in _NEVER_FRACTIONAL:
            return as_grouping
        is_large = self._looks_grouped() or tally.count(Shape.EITHER_LARGE)
        if is_large and self._kind(unit) in ("money", "distance"):
            return as_grouping
        # A workbook or a JSON file has no delimiter to go by.
        if not shown and (
            mark == self.delimiter or (is_large and mark == "," and not self.delimiter)
        ):
            return as_grouping
        if self._looks_grouped():
            return None
        # 1.598 beside 2, in a file that commas separate.
        beside_whole = tally.count(Shape.WHOLE) and not tally.count(Shape.EITHER_LARGE)
        if shown == {mark} or (not shown and self.delimiter == as_grouping and beside_whole):
            if tally.count(Shape.EITHER_LARGE):
                self.note(
                    f'in column {quoted(self.column)}, "{mark}" was read as the decimal mark, as in'
                    f" other columns; if it marks thousands, pass {self._flag(as_grouping)}"
                )
            return mark
        return None

    def _kind(self, unit: str) -> str | None:
        """What the column measures. Its heading counts only if many cells are in doubt."""
        many = self.tally.count(*EITHER) >= _ENOUGH_CELLS and not self.tally.count(*_SURE)
        if self.tally.sole_multiplier():
            return None  # "2.125 Lakh" and "1.250 triệu" are both usual.
        return units.kind_of(unit) or (kind_named_by(self.column) if many else None)

    def _flag(self, mark: str) -> str:
        return "--decimal " + shlex.quote(f"{self.column}={mark}")

    def _ambiguous(self) -> InvalidArgumentError:
        form, cell = next(item for item in self.tally.examples.items() if item[0].shape in EITHER)
        decimal, grouping = self._flag(form.mark), self._flag(OTHER_MARK[form.mark])
        return AmbiguousColumnError(
            f"{self.where}: column {quoted(self.column)} is ambiguous: in {quoted(cell.strip())},"
            f' "{form.mark}" may mark decimals or thousands',
            f"Pass {decimal} if it marks decimals, or {grouping} if it marks thousands",
        )


def _shows(tally: Tally, mark: str) -> bool:
    return tally.count(*_SURE, mark=mark) > _TYPO_SHARE * tally.count(*_SURE, *EITHER)


def _has_fixed_places(tally: Tally, mark: str) -> bool:
    """Whether a column was written to three places throughout, as by a "%.3f" format."""
    return bool(tally.count(Shape.THREE_PLACES, mark=mark)) and not tally.count(Shape.DECIMAL)


def own_unit(column: str, styles: Sequence[NumberStyle], tally: Tally, convert: bool) -> str:
    """The unit to read a column in, from each file's style. Files may differ only if `convert`."""
    unit, *rivals = list(dict.fromkeys(style.unit for style in styles if style.unit)) or [""]
    for rival in rivals:
        if not (convert and units.factor(rival, unit)):
            raise mixed_units("from file to file, column", column, unit, rival)
    if (told := styles[0].multiplier) is not None:
        return str(units.Unit(told, unit))
    if not unit and tally.sole_multiplier() == "mil" and Topic.SCANDINAVIAN_DISTANCE.names(column):
        return units.SCANDINAVIAN_MILE
    for kind in (kind_named_by(column), *map(units.kind_of, tally.units())):
        unit = units.meant(unit, kind)
    return str(units.Unit(tally.sole_multiplier(), unit))


def mixed_units(where: str, column: str, unit: str, rival: str) -> InvalidArgumentError:
    effect = "convert it all" if units.factor(rival, unit) else f"read only what is in {unit}"
    return AmbiguousColumnError(
        f"{where} {quoted(column)} mixes {unit} and {rival}",
        f"Pass --units {shlex.quote(f'{column}={unit}')} to {effect}",
    )
