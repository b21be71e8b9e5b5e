"""The inputs that a model could derive from each column, with their values in every row."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from hotset_core.batch import Floats, Rows, Texts
from hotset_core.derive import (
    Derivation,
    Items,
    Keyword,
    Letters,
    Quantity,
    Words,
    Year,
    narrow,
    units,
)
from hotset_core.derive.cells import words
from hotset_core.derive.numerals import quantities
from hotset_core.schema import Feature, fold_category
from hotset_offline.tables.values import categories, relabel

_LEADING_WORDS = 4
_BARE_NUMBERS = 2
_LONGEST_TITLE = 200
_COMMON_SHARE = 0.1
_MAX_PATTERNS = 30
_ROWS_WITH_A_LABEL = 3
_SAMPLED_CELLS = 300
_MAX_LABELS = 20_000
_LEADING_NUMBER = re.compile(r"\s*\d|[^\d:]+: ?\d")  # Perhaps after a label, as in "Seats: 5".
_FEW_LABELS, _MANY_LABELS, _ROWS_TO_LEARN_A_LABEL = 40, 200, 15


@dataclass(frozen=True, eq=False)
class Candidate:
    """One possible input of the models, and its value in each of the table's rows."""

    feature: Feature
    values: Floats | Texts
    read_as: str
    min_gain: float | None = None
    """If set, it is used only if it removes this share of what the other inputs leave."""
    is_last_resort: bool = False
    """Set to use it anyway if it bears on the target at all, and its column gives nothing else."""

    @property
    def column(self) -> str:
        return self.feature.column or self.feature.name

    @property
    def has_unit(self) -> bool:
        return isinstance(rule := self.feature.derivation, Quantity) and bool(rule.unit)

    @property
    def is_category(self) -> bool:
        return isinstance(self.values, Texts)

    def coded(self, rows: Rows) -> tuple[Floats, list[str]]:
        """Those rows as floats, NaN for a missing value; and the label that each code stands for.

        Commonest label first: a split's bit set is as long as the largest code in it.
        """
        if not isinstance(self.values, Texts):
            return self.values[rows], []
        labels, codes = self.values.labels, self.values.codes[rows]
        counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:].tolist()
        # To an input that warns of nothing, a rare label is as good as an unseen one.
        derivation = self.feature.derivation
        fewest = _ROWS_WITH_A_LABEL if derivation and not derivation.warns else 1
        used = [code for code, count in enumerate(counts) if count >= fewest]
        order = sorted(used, key=lambda code: (-counts[code], labels[code]))
        index = np.full(len(labels) + 1, np.nan)
        index[order] = np.arange(len(order))
        return index[codes], [labels[code] for code in order]


def number_in(unit: str) -> str:
    return f"number in {unit}" if unit else "number"


def as_labels(cells: Texts) -> Texts:
    """The cells as the labels that a model stores."""
    return relabel(cells, lambda label: fold_category(narrow(label)) or None)


class TextColumn:
    """A column of text, and what can be derived from it. Rules run once on each distinct cell."""

    def __init__(self, series: pl.Series) -> None:
        self.name = series.name
        self.cells = categories(series)
        self.counts = np.bincount(self.cells.codes + 1, minlength=len(self.cells.labels) + 1)[1:]
        self.filled = int(self.counts.sum())

    @cached_property
    def sample(self) -> list[str]:
        """Cells spread evenly over the filled rows, whatever order those are in."""
        labels = self.cells.labels
        order = pl.Series(labels, dtype=pl.String).arg_sort().to_numpy()
        places = np.arange(0, self.filled, self.filled // _SAMPLED_CELLS + 1)
        return [
            labels[code] for code in order[self.counts[order].cumsum().searchsorted(places + 1)]
        ]

    @property
    def has_few_labels(self) -> bool:
        return len(self.counts) <= _FEW_LABELS

    @property
    def is_varied(self) -> bool:
        """Whether it has so many labels that their words may teach more than they do."""
        enough = min(_MANY_LABELS, self.filled / _ROWS_TO_LEARN_A_LABEL)
        return not self.has_few_labels and len(self.counts) > enough

    @property
    def recurs(self) -> bool:
        """Whether its cells repeat enough to be learned as labels."""
        return len(self.counts) <= min(self.filled / 2, _MAX_LABELS)

    @property
    def is_prose(self) -> bool:
        """Whether its cells are too long to be worth splitting into words."""
        return sum(map(len, self.sample)) > _LONGEST_TITLE * len(self.sample)

    @cached_property
    def words(self) -> list[list[str]]:
        return [words(label) for label in self.cells.labels]

    @cached_property
    def is_measurement(self) -> bool:
        """Whether its cells are numbers in a few fixed wordings, like "2.0T" or "4 cyl, 2.2 L"."""
        patterns = Counter(map(Letters().apply, self.sample)).most_common(_MAX_PATTERNS)
        numbered = sum(
            bool(_LEADING_NUMBER.match(cell)) or any(unit for _, unit in quantities(cell))
            for cell in self.sample
        )
        fixed = sum(count for _, count in patterns) >= 0.95 * len(self.sample)
        return fixed and numbered > len(self.sample) / 2

    @cached_property
    def _has_years(self) -> bool:
        return sum(Year().apply(cell) is not None for cell in self.sample) > len(self.sample) / 2

    def category(self) -> Candidate:
        return Candidate(Feature(self.name, "category"), as_labels(self.cells), "category")

    def date(self) -> Candidate:
        rule = Year(months=True)
        return self._numbers("year", rule, map(rule.apply, self.cells.labels), "date, as a year")

    def year(self) -> Iterator[Candidate]:
        if self._has_years:
            rule = Year(warns=self.is_measurement)
            yield self._numbers("year", rule, map(rule.apply, self.cells.labels), "year")

    def items(self) -> Iterator[Candidate]:
        rule = Items(warns=False)
        if sum(rule.apply(cell) != 1 for cell in self.sample) > len(self.sample) / 2:
            yield self._numbers("items", rule, map(rule.apply, self.cells.labels), "item count")

    def letters(self) -> Candidate:
        rule = Letters()
        return self._labels("letters", rule, map(rule.pick, self.cells.labels), "its letters")

    @cached_property
    def most_words(self) -> int:
        """How many words its longer cells have."""
        return sorted(len(words(cell)) for cell in self.sample)[len(self.sample) * 9 // 10]

    def leading_words(self) -> Iterator[Candidate]:
        for count in range(1, min(self.most_words - 1, _LEADING_WORDS) + 1):
            rule = Words(count=count, warns=count <= 2)
            read_as = f"first {count} words" if count > 1 else "first word"
            yield self._labels(f"1-{count}", rule, map(rule.pick, self.words), read_as)

    def keyword(self, word: str) -> Candidate:
        found = (float(word in cell) for cell in self.words)
        return self._numbers(f"has {word}", Keyword(word=word, warns=False), found, f'"{word}"')

    def quantities(self) -> Iterator[Candidate]:
        """Its one number, if most cells have one; else a number for each kind of unit."""
        sampled = [found for cell in self.sample if (found := list(quantities(cell)))]
        common = _COMMON_SHARE * len(self.sample)
        named = Counter(unit for found in sampled for unit in dict.fromkeys(u for _, u in found))
        by_kind: dict[str | None, str] = {}
        for unit, _ in named.most_common():
            by_kind.setdefault(units.kind_of(unit), unit)
        by_kind.pop(None, None)
        if self.is_measurement and sum(len(found) > 1 for found in sampled) < common:
            rules = {"number": Quantity(unit=next(iter(by_kind.values()), ""), any_unit=True)}
        else:
            rules = {unit: Quantity(unit=unit) for unit in by_kind.values()}
            rules |= {f"number {at + 1}": Quantity(place=at) for at in range(_BARE_NUMBERS)}
        parsed = None
        for name, rule in rules.items():
            cells = sum(rule.pick(found) is not None for found in sampled)
            if cells >= common:
                parsed = parsed or [list(quantities(label)) for label in self.cells.labels]
                rule = replace(rule, warns=self.is_measurement and cells >= 0.9 * len(self.sample))
                read_as = number_in(rule.unit) if rule.unit else name
                yield self._numbers(name, rule, map(rule.pick, parsed), read_as)

    def _numbers(
        self, name: str, rule: Derivation, results: Iterable[object], read_as: str
    ) -> Candidate:
        feature = Feature(f"{self.name}:{name}", "number", column=self.name, derivation=rule)
        return Candidate(feature, np.array([*results, None], np.float64)[self.cells.codes], read_as)

    def _labels(
        self, name: str, rule: Derivation, results: Iterable[str | None], read_as: str
    ) -> Candidate:
        feature = Feature(f"{self.name}:{name}", "category", column=self.name, derivation=rule)
        derived = as_labels(Texts.of([*results, None]))
        return Candidate(feature, Texts(derived.labels, derived.codes[self.cells.codes]), read_as)
