"""Counts the values that were priced with a warning, so that an operator sees inputs drift."""

import logging
from collections import Counter
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from hotset_core.batch import WARNING_KINDS, Prices, WarningKind, Warnings
from hotset_core.errors import quoted

_log = logging.getLogger(__name__)

# Each becomes a series of metrics. The totals count the rest too.
_MAX_FEATURES = 300


class WarningCount(NamedTuple):
    """How many values of one feature had one kind of warning."""

    kind: str
    feature: str
    values: int


class WarningCounts:
    """Totals for each kind of warning, and for each feature. `sent` holds the call's features."""

    def __init__(self) -> None:
        self.totals: Counter[WarningKind] = Counter()
        self._by_feature: dict[tuple[WarningKind, str], int] = {}
        self._unsent: set[str] = set()

    def add_row(self, warnings: Warnings, sent: Container[str]) -> None:
        for kind, features in zip(WARNING_KINDS, warnings, strict=True):
            for feature in features:
                self._add(kind, feature, 1, sent)

    def add_batch(self, prices: Prices, sent: Container[str]) -> None:
        for (kind, feature), flagged in prices.flags.items():
            self._add(kind, feature, int(np.count_nonzero(flagged)), sent)

    def by_feature(self) -> list[WarningCount]:
        return [WarningCount(*warning, values) for warning, values in self._by_feature.items()]

    def _add(self, kind: WarningKind, feature: str, values: int, sent: Container[str]) -> None:
        self.totals[kind] += values
        counts = self._by_feature
        if (kind, feature) not in counts and len(counts) == _MAX_FEATURES:
            return
        counts[kind, feature] = counts.get((kind, feature), 0) + values
        if kind == "missing" and feature not in sent and feature not in self._unsent:
            self._unsent.add(feature)
            _log.warning("callers do not send %s, so it is priced as missing", quoted(feature))
