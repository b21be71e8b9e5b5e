"""The range of each number that a model records, so that a value far outside it is flagged."""

import numpy as np

from hotset_core.batch import Floats, Rows
from hotset_offline.training.dataset import Dataset
from hotset_store.convert.ranges import widen

_TRIMMED_SHARE = 0.01
_FENCE_SPANS = 3.0


class Ranges:
    """Works out a segment's ranges from its own rows and the spread of the whole table."""

    def __init__(self, dataset: Dataset) -> None:
        self._matrix = dataset.matrix
        self._table_spans = {
            column: _central_span(cells)
            for column, feature in enumerate(dataset.features)
            if feature.kind == "number"
            and (feature.derivation is None or feature.derivation.warns)
            and len(cells := _filled(dataset.matrix[:, column]))
        }

    def of(self, rows: Rows, depth: int) -> dict[int, tuple[float, float]]:
        """By the feature's place in a model of these rows, which lacks `depth` parts of the key."""
        ranges = {}
        for column, table_span in self._table_spans.items():
            cells = _filled(self._matrix[rows, column])
            if not len(cells):
                cells = _filled(self._matrix[:, column])
            # A few rows span too little to judge by, so the table's spread sets the least margin.
            ranges[column - depth] = widen(*_extent(cells, table_span), at_least=table_span / 2)
        return ranges


def _central_span(cells: Floats) -> float:
    low, high = np.quantile(cells, [0.05, 0.95], method="nearest").tolist()
    return float(high - low)


def _extent(cells: Floats, table_span: float) -> tuple[float, float]:
    """The lowest and highest values but for slips, such as a year of 9999 in the training data."""
    cells = np.sort(cells)
    trimmed = min(1 + int(_TRIMMED_SHARE * len(cells)), (len(cells) - 1) // 2)
    low, high = cells.item(trimmed), cells.item(-1 - trimmed)
    if fence := _FENCE_SPANS * max(high - low, table_span):
        # A few negative values among positive ones are placeholders.
        floor = low - fence if low < 0 else max(low - fence, 0)
        cells = cells[(floor <= cells) & (cells <= high + fence)]
    return cells.item(0), cells.item(-1)


def _filled(cells: Floats) -> Floats:
    return cells[~np.isnan(cells)]
