"""What became of a job's rows, kept in bounded memory."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from hotset_core.batch import Prices
from hotset_offline.tables import Window

_TRACKED = 1000
_REPORTED = 10

# Messages that differ only in the offending value have one cause.
_VALUE = re.compile(r'\b(is|for|segment) "[^"]*"')


@dataclass(slots=True)
class Summary:
    """The counts that a scoring run reports."""

    rows: int = 0
    priced: int = 0
    fallback: int = 0
    """How many of the priced rows were priced by a fallback model."""
    failed: int = 0
    resumed: int = 0
    """How many rows an earlier run had dealt with."""
    empty_rows_skipped: int = 0
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    _causes: Counter[str] = field(default_factory=Counter)
    _first: dict[str, tuple[str, str]] = field(default_factory=dict)
    _unseen: Counter[tuple[str, str]] = field(default_factory=Counter)

    def add(self, window: Window, prices: Prices) -> None:
        self.rows += len(window)
        counts = np.bincount(prices.codes, minlength=len(prices.outcomes)).tolist()
        for count, outcome in zip(counts, prices.outcomes, strict=True):
            if not outcome.error:
                self.priced += count
                self.fallback += count * outcome.fallback
        if self.priced + self.failed < self.rows:
            self._add_failures(window, prices)
        self._unseen = Counter(dict((self._unseen + prices.unseen).most_common(_TRACKED)))

    def _add_failures(self, window: Window, prices: Prices) -> None:
        failing = np.array([bool(outcome.error) for outcome in prices.outcomes])
        rows = np.flatnonzero(failing[prices.codes])
        self.failed += len(rows)
        codes, firsts, counts = np.unique(prices.codes[rows], return_index=True, return_counts=True)
        for at in np.argsort(firsts):
            error = prices.outcomes[codes[at]].error
            cause = _VALUE.sub(r"\1", error)
            if cause not in self._first and len(self._first) < _TRACKED:
                self._first[cause] = error, window.where(int(rows[firsts[at]]))
            if cause in self._first:
                self._causes[cause] += int(counts[at])

    def causes(self) -> list[tuple[int, str, str]]:
        """For the commonest causes: how many rows, and the message and place of the first."""
        return [(rows, *self._first[cause]) for cause, rows in self._causes.most_common(_REPORTED)]

    def unseen(self) -> list[tuple[int, str, str]]:
        """The commonest categories that a row's model was not trained on: rows, feature, value."""
        ranked = sorted(self._unseen.items(), key=lambda item: (-item[1], item[0]))
        return [(rows, *category) for category, rows in ranked[:_REPORTED]]
