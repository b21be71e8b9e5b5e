"""Finds the rows of a table that sum up its other rows."""

import re

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Texts
from hotset_offline.tables.values import as_text
from hotset_offline.tables.window import Window

_TOTAL = re.compile(
    r"(?:.* )?(?:(?:sub)?totals?|sum|average|mean|summe|gesamt\w*|totale|totaal|totalt|razem|suma"
    r"|celkem|toplam|итого|всего|разом|合计|总计|合計|総計|합계)\W*",
    re.IGNORECASE,
)
_LAST_ROWS = 5
_ROUNDING = 1e-3
_FEWEST_SUMMED = 10


def labelled_totals(window: Window, keys: Texts) -> NDArray[np.bool_]:
    """Rows with "Total" or the like and an empty cell, if so keyed or among a file's last."""
    keyed = [any(map(_TOTAL.fullmatch, key.split("/"))) for key in keys.labels]
    found = np.array(keyed, np.bool_)[keys.codes]
    for _, rows in window.by_file():
        found[max(rows.start, rows.stop - _LAST_ROWS) : rows.stop] = True
    suspects = np.flatnonzero(found)
    cells = zip(*map(as_text, window.frame[suspects]), strict=True)
    found[suspects] = [_is_labelled_total([(cell or "").strip() for cell in row]) for row in cells]
    return found


def summed_totals(window: Window, target: Floats) -> NDArray[np.bool_]:
    """Rows whose target is the sum of those above them, among each file's last."""
    found = np.zeros(len(window), np.bool_)
    for _, rows in window.by_file():
        for row in range(max(rows.stop - _LAST_ROWS, rows.start + _FEWEST_SUMMED), rows.stop):
            above = target[rows.start : row]
            is_sum = abs(np.nansum(above) - target[row]) <= _ROUNDING * target[row]
            found[row] = is_sum and target[row] > np.nanmax(above, initial=0)
    return found


def _is_labelled_total(cells: list[str]) -> bool:
    """The label is the row's only text, or its first cell and a short one."""
    texts = [cell for cell in cells if any(map(str.isalpha, cell)) and not cell[0].isdigit()]
    if not texts or len(texts[0].split()) > 3 or not _TOTAL.fullmatch(texts[0]):
        return False
    return "" in cells and all(any(map(str.isdigit, cell)) for cell in texts[1:])
