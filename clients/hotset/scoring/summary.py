"""What became of a job's rows, kept in bounded memory."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from hotset.scoring.prepared import PreparedWindow
from hotset_core.batch import Prices, WarningKind
from hotset_offline.tables import Window
from hotset_offline.tables.totals import labelled_totals

_MAX_TRACKED = 1000
_MAX_REPORTED = 10

# Messages that differ only in the offending value have one cause.
_VALUE = re.compile(r'\b(is|for|segment) "[^"]*"')

_UNKNOWN_RELEASE = (
    "the unfinished run recorded no release, so the prices taken over from it may be by other"
    " models; prediction_model names each row's"
)


@dataclass(slots=True)
class ScoreSummary:
    """The counts that a scoring run reports."""

    rows: int = 0
    priced: int = 0
    fallback: int = 0
    """How many of the priced rows were priced by a fallback model."""
    failed: int = 0
    resumed: int = 0
    """How many rows an earlier run had dealt with."""
    empty_rows_skipped: int = 0
    release: int | None = None
    out_of_range: int = 0
    """Priced rows with a number far outside their model's training data."""
    all_null: int = 0
    """Priced rows with no value for any feature."""
    unreadable: int = 0
    """Priced rows with an unreadable cell that was taken as missing."""
    failed_as_unreadable: int = 0
    formulas: int = 0
    """Cells of CSV or TSV output that a spreadsheet would run, unless they are escaped."""
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    _has_totals: bool = False
    _causes: Counter[str] = field(default_factory=Counter)
    _first: dict[str, tuple[str, str]] = field(default_factory=dict)
    _unseen: Counter[tuple[str, str]] = field(default_factory=Counter)
    _warnings: Counter[tuple[WarningKind, str]] = field(default_factory=Counter)

    def add(self, window: Window, prepared: PreparedWindow, *, resumed: bool) -> None:
        prices = prepared.prices
        self.rows += len(window)
        self.resumed += len(window) * resumed
        if prices.release != self.release and _UNKNOWN_RELEASE not in self.notes:
            self.notes.append(_UNKNOWN_RELEASE)
        counts = np.bincount(prices.codes, minlength=len(prices.outcomes)).tolist()
        for count, outcome in zip(counts, prices.outcomes, strict=True):
            if not outcome.error:
                self.priced += count
                self.fallback += count * outcome.fallback
        if self.priced + self.failed < self.rows:
            self._add_failures(window, prices)
        self._unseen = Counter(dict((self._unseen + prices.unseen).most_common(_MAX_TRACKED)))
        self._add_warnings(prepared)
        self._note_totals(window, prepared)

    def _note_totals(self, window: Window, prepared: PreparedWindow) -> None:
        """It is only a guess, so the rows keep their prices."""
        if self._has_totals:
            return
        priced = labelled_totals(window, prepared.segments) & ~np.isnan(prepared.prices.value)
        if priced.any():
            self._has_totals = True
            where = window.where(int(priced.argmax()))
            self.notes.append(f"{where} looks like a totals row, and was priced like any other")

    def _add_warnings(self, prepared: PreparedWindow) -> None:
        prices = prepared.prices
        out_of_range, unreadable = np.zeros((2, len(prices.value)), np.bool_)
        for (kind, feature), flagged in prices.flags.items():
            self._warnings += Counter({(kind, feature): int(flagged.sum())})
            if kind == "out_of_range":
                out_of_range |= flagged
        for feature, rows in prepared.taken_as_missing:
            # Not every row's model takes the feature.
            if (missing := prices.flags.get(("missing", feature))) is not None:
                unreadable[rows] |= missing[rows]
        self.out_of_range += int(out_of_range.sum())
        self.unreadable += int(unreadable.sum())
        self.all_null += int((prepared.all_null & ~np.isnan(prices.value)).sum())
        self.failed_as_unreadable += prepared.failed_as_unreadable

    def _add_failures(self, window: Window, prices: Prices) -> None:
        failing = np.array([bool(outcome.error) for outcome in prices.outcomes])
        rows = np.flatnonzero(failing[prices.codes])
        self.failed += len(rows)
        codes, firsts, counts = np.unique(prices.codes[rows], return_index=True, return_counts=True)
        for at in np.argsort(firsts):
            error = prices.outcomes[codes[at]].error
            cause = _VALUE.sub(r"\1", error)
            if cause not in self._first and len(self._first) < _MAX_TRACKED:
                self._first[cause] = error, window.where(int(rows[firsts[at]]))
            if cause in self._first:
                self._causes[cause] += int(counts[at])

    def causes(self) -> list[tuple[int, str, str]]:
        """For the commonest causes: how many rows, and the message and place of the first."""
        return [
            (rows, *self._first[cause]) for cause, rows in self._causes.most_common(_MAX_REPORTED)
        ]

    def unseen(self) -> list[tuple[int, str, str]]:
        """The commonest categories that a row's model was not trained on: rows, feature, value."""
        ranked = sorted(self._unseen.items(), key=lambda item: (-item[1], item[0]))
        return [(rows, *category) for category, rows in ranked[:_MAX_REPORTED]]

    def warnings(self, kind: WarningKind) -> list[tuple[int, str]]:
        """How many priced rows had this kind of warning about each feature, the most first."""
        found = [(rows, name) for (met, name), rows in self._warnings.items() if met == kind]
        return sorted(found, key=lambda item: (-item[0], item[1]))
