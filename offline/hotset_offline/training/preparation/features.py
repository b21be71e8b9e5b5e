"""What to learn from each of a table's columns."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from hotset_core.batch import Floats, Rows, Texts
from hotset_core.derive.units import kind_of, parse_unit
from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError, quoted
from hotset_core.schema import Feature
from hotset_offline.tables import Table
from hotset_offline.tables.headers import loose
from hotset_offline.tables.options import setting_for
from hotset_offline.tables.styles import AmbiguousColumnError
from hotset_offline.tables.values import texts
from hotset_offline.tables.vocabulary import Topic
from hotset_offline.training.preparation import numeric, objections
from hotset_offline.training.preparation.candidates import Candidate, TextColumn, number_in
from hotset_offline.training.preparation.rows import RowFilter
from hotset_offline.training.preparation.selection import MIN_GAIN
from hotset_offline.training.reading import Omission

MAX_FEATURES = 1000

_SUSPECT_GAIN = 0.02
"""What an id, a postal code or a date must gain to be learned from after all."""

_YEARS_OF_DATES = 3
_VOID_SHARE = 0.1


@dataclass(frozen=True, slots=True)
class ColumnChoices:
    """What the user said about columns: `--features`, `--ignore`, `--numeric`, `--categorical`."""

    features: Sequence[str] = ()
    ignore: Sequence[str] = ()
    numeric: Sequence[str] = ()
    categorical: Sequence[str] = ()


class FeaturePlan:
    """The candidate inputs of every column but the target and the segment's own."""

    def __init__(
        self,
        table: Table,
        kept: RowFilter,
        target: str,
        segment_by: Sequence[str],
        choices: ColumnChoices,
    ) -> None:
        self.candidates: list[Candidate] = []
        self.titles: list[TextColumn] = []
        """Columns in which to look for keywords."""
        self._objections: dict[str, str] = {}
        """Why each of these columns is left out, unless one of its candidates proves to help."""
        self.unreadable: dict[str, list[Omission]] = {}
        self.notes: list[str] = []
        self._table, self._kept, self._target = table, kept, target
        self._named, ignored, self._numeric, self._categorical = (
            {*map(table.find, names)}
            for names in (choices.features, choices.ignore, choices.numeric, choices.categorical)
        )
        self._check_choices(segment_by)
        self._others = [name for name in table.columns if name != target and name not in segment_by]
        for name in self._others:
            if name in ignored or (self._named and name not in self._named):
                self._objections[name] = "in --ignore" if name in ignored else "not in --features"
        columns = sorted((name for name in self._others if name not in self._objections), key=loose)
        if len(columns) > MAX_FEATURES:
            raise ResourceExhaustedError(
                f"{table.name} has more than the limit of {MAX_FEATURES:,} features; "
                "choose some with --features"
            )
        table.survey(columns)
        self._target_cells = texts(kept.window.frame[target])
        for name in columns:
            self.candidates += self._candidates(kept.window.frame[name])

    def _check_choices(self, segment_by: Sequence[str]) -> None:
        if self._target in self._named | self._categorical:
            raise InvalidArgumentError(
                f"{quoted(self._target)} is the target, so it cannot be a feature"
            )
        for name in sorted(self._numeric):
            if name in self._categorical or name in segment_by:
                role = "in --categorical" if name in self._categorical else "a segment column"
                raise InvalidArgumentError(f"{quoted(name)} is in --numeric, but is also {role}")

    def _is_chosen(self, column: str) -> bool:
        return column in self._named | self._numeric | self._categorical

    def _candidates(self, cells: pl.Series) -> Iterable[Candidate]:
        name, trimmed = cells.name, texts(cells)
        if name in self._categorical:
            return [TextColumn(cells).category()]
        may_be_numeric = numeric.may_be_numeric(self._table, name)
        reason = objections.objection(trimmed, self._target_cells, numeric=may_be_numeric)
        if reason and not self._is_chosen(name):
            self._objections[name] = reason
            return self._despite(reason, cells)
        if reason == objections.DATED and objections.is_date(trimmed.drop_nulls()):
            return [TextColumn(cells).date()]
        is_told = name in self._numeric or setting_for(name, self._table.options.units)
        if (may_be_numeric or is_told) and (number := self._number(cells)):
            return [number]
        if not is_told:
            return self._from_text(TextColumn(cells))
        column = TextColumn(cells)
        if found := list(column.quantities()):
            return found
        raise self._voided(cells, "--numeric" if name in self._numeric else "--units")

    def _number(self, cells: pl.Series) -> Candidate | None:
        """The column as one number; None if that would lose much of what it says."""
        table, name = self._table, cells.name
        if not table.tally(name).counts and name in self._numeric:
            raise self._voided(cells, "--numeric")
        is_settled = name in self._numeric or table.is_numeric(name)
        try:
            numbers = table.numbers(self._kept.window, name)
        except AmbiguousColumnError:
            if is_settled:
                raise
            return None
        if numbers.unreadable.any():
            is_void = np.isfinite(numbers.values).sum() < _VOID_SHARE * numbers.unreadable.sum()
            flags = {"--units": table.options.units, "--decimal": table.options.decimal}
            for flag, settings in flags.items():
                if is_void and setting_for(name, settings) and table.is_numeric(name):
                    raise self._voided(cells, flag)
            hides_names = not is_settled and numeric.hides_names(cells, numbers)
            if is_void or hides_names or numeric.hides_numbers(cells, numbers):
                return None
        reason = f"{name} is not a number"
        self.unreadable[name] = self._kept.describe(numbers.unreadable, reason, name)
        rule = numeric.number_rule(table, cells, numbers)
        feature = Feature(name, "number", numbers.unit, derivation=rule)
        return Candidate(feature, numbers.values, number_in(numbers.unit))

    def _voided(self, cells: pl.Series, flag: str) -> InvalidArgumentError:
        example = texts(cells).drop_nulls().first()
        shown = f", such as {quoted(str(example))}," if example else ""
        return InvalidArgumentError(
            f"{self._table.name}: with {flag}, the cells of column {quoted(cells.name)}{shown}"
            " are not numbers. Correct the flag, or leave it out"
        )

    def _from_text(self, column: TextColumn) -> Iterator[Candidate]:
        name = column.name
        if column.is_measurement and (inputs := list(_measurements(column, self._kept.rows()))):
            yield from inputs
            return
        is_varied = column.is_varied or name in self._objections
        if name in self._named or (column.has_few_labels and not is_varied):
            yield column.category()
        else:
            self._objections.setdefault(name, "many values, and no effect on the target")
            if column.recurs:
                yield replace(column.category(), min_gain=MIN_GAIN, is_last_resort=True)
        if is_varied:
            yield from _on_trial(column.items(), MIN_GAIN)
        if is_varied and not column.is_prose:
            parts = [*column.leading_words(), *column.year(), *column.quantities()]
            yield from _on_trial(parts, MIN_GAIN)
            self.titles += [column] * (column.most_words > 1)

    def _despite(self, reason: str, cells: pl.Series) -> Iterable[Candidate]:
        """What may be learned from a column that is no use as it stands."""
        name = cells.name
        if reason == objections.FREE_TEXT:
            return self._from_text(TextColumn(cells))
        if reason == objections.DATED and not Topic.AD_TIME.names(name):
            # When a car was built matters. When a few weeks' ads were posted will not recur.
            date = TextColumn(cells).date()
            if Topic.REGISTRATION.names(name):
                return [date]
            return _on_trial([date] * (_span(date) >= _YEARS_OF_DATES), MIN_GAIN)
        if reason not in (objections.ID, objections.POSTAL_CODE):
            return ()
        if (codes := TextColumn(cells)).recurs:
            return _on_trial([codes.category()], _SUSPECT_GAIN)
        # "190Nm@2000rpm" has no space, but is no id.
        is_measured = not self._table.is_numeric(name) and codes.is_measurement
        with_units = (one for one in codes.quantities() if one.has_unit) if is_measured else ()
        return _on_trial(with_units, _SUSPECT_GAIN)

    def left_out(self, used: Container[str]) -> dict[str, str]:
        """The reason for each column that is not `used`, in the table's order."""
        unused = (name for name in self._table.columns if name in self._others and name not in used)
        return {name: self._objections.get(name, "constant") for name in unused}

    def drop_leaks(self, target: Floats, rows: Rows) -> None:
        """Leave out numbers that restate the target, and note those that follow it closely."""
        for candidate in list(self.candidates):
            name, values = candidate.column, candidate.values
            if isinstance(values, Texts):
                continue
            # An area may well be proportional to a price, and is then the best of features.
            feature = candidate.feature
            is_money = Topic.MONEY.names(name) or kind_of(parse_unit(feature.unit).base) == "money"
            may_go = (is_money or bool(feature.column)) and not self._is_chosen(name)
            if may_go and objections.restates(values[rows], target[rows]):
                self.candidates.remove(candidate)
                self._objections.setdefault(name, "the target in another unit")
                self.notes.append(
                    f"{quoted(feature.name)} is {self._target} times a constant, so it"
                    " is left out; name its column in --numeric to keep it"
                )
            elif objections.follows(name, values[rows], target[rows]):
                self.notes.append(
                    f"column {quoted(name)} follows {self._target} very closely. If it is not"
                    f" known before {self._target} is, it leaks the target: name it in --ignore"
                )


def _measurements(column: TextColumn, rows: Rows) -> Iterator[Candidate]:
    """Its numbers and its letters. If they have no unit they may be names, like "320d"."""
    years, numbers = list(column.year()), list(column.quantities())
    if years or numbers:
        yield from (one for one in [*(years or numbers), column.letters()] if _varies(one, rows))
        yield from _on_trial(numbers if years else (), MIN_GAIN)
        if column.recurs and not any(number.has_unit for number in numbers):
            yield from _on_trial([column.category()], MIN_GAIN)


def _on_trial(candidates: Iterable[Candidate], gain: float) -> list[Candidate]:
    return [replace(candidate, min_gain=gain) for candidate in candidates]


def _varies(candidate: Candidate, rows: Rows) -> bool:
    return len(np.unique(candidate.coded(rows)[0])) > 1


def _span(date: Candidate) -> float:
    years = np.asarray(date.values)
    years = years[~np.isnan(years)]
    return float(np.ptp(np.quantile(years, [0.05, 0.95]))) if len(years) else 0.0
