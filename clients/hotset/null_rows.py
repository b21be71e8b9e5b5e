"""Finds the rows of a batch that say nothing about what is to be priced."""

import numpy as np

from hotset_core.batch import Batch, Rows, Texts
from hotset_core.derive.cells import is_missing


def null_rows(batch: Batch, rows: Rows) -> Rows:
    """Those of `rows` that have no value in any column."""
    # Numbers first, which leave few rows whose text has to be looked at.
    for column in sorted(batch.columns.values(), key=lambda column: isinstance(column, Texts)):
        if isinstance(cells := column[rows], Texts):
            rows = rows[np.array([*map(is_missing, cells.labels), True])[cells.codes]]
        else:
            rows = rows[np.isnan(cells)]
    return rows
