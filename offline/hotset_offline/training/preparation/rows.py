"""Which of a table's rows are ads to learn from."""

import re

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows, Texts
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_offline.tables import Window
from hotset_offline.tables.values import as_text
from hotset_offline.training.reading import Omission

FEWEST_ROWS = 10

_TOTAL = re.compile(
    r"(?:.* )?(?:(?:sub)?totals?|sum|average|mean|summe|gesamt\w*|totale|totaal|totalt|razem|suma"
    r"|celkem|toplam|итого|всего|разом|合计|总计|合計|総計|합계)\W*",
    re.IGNORECASE,
)
_LAST_ROWS = 5
_ROUNDING = 1e-3


class RowFilter:
    """The rows still in use, and why each of the others is not."""

    def __init__(self, window: Window) -> None:
        self.window = window
        self.omissions: list[Omission] = []
        self._kept = np.ones(len(window), np.bool_)
        if faults := window.faults:
            first = min(faults)
            example = f"{window.where(first)}: {faults[first]}"
            self.omissions.append(Omission("the row is malformed", len(faults), example))
            self._kept[list(faults)] = False

    def rows(self) -> Rows:
        return np.flatnonzero(self._kept)

    def describe(self, found: NDArray[np.bool_], reason: str, column: str = "") -> list[Omission]:
        rows = np.flatnonzero(found & self._kept)
        if not len(rows):
            return []
        example = self.window.where(first := int(rows[0]))
        if column:
            example += f": {quoted(as_text(self.window.frame[column].slice(first, 1)).item())}"
        return [Omission(reason, len(rows), example)]

    def drop(self, found: NDArray[np.bool_], reason: str, column: str = "") -> None:
        self.omissions += self.describe(found, reason, column)
        self._kept &= ~found

    def require(self, count: int, source: str, which: str = "") -> None:
        if count < FEWEST_ROWS:
            causes = "".join(f"; in {o.rows:,}, {o.reason} ({o.example})" for o in self.omissions)
            raise InvalidArgumentError(
                f"{source}: training takes at least {FEWEST_ROWS} {which}usable rows, "
                f"and there are {count} of {len(self.window):,}{causes}"
            )


def totals(window: Window, keys: Texts, target: Floats) -> NDArray[np.bool_]:
    """Rows that sum up others, among each file's last ones and those keyed "Total" or the like.

    Such a row has the sum of the rows above it as its target, or that word and an empty cell.
    """
    keyed = [any(map(_TOTAL.fullmatch, key.split("/"))) for key in keys.labels]
    suspects, found = np.array(keyed)[keys.codes], np.zeros(len(window), np.bool_)
    for _, rows in window.by_file():
        first = max(rows.start, rows.stop - _LAST_ROWS)
        suspects[first : rows.stop] = True
        for row in range(max(first, rows.start + FEWEST_ROWS), rows.stop):
            above = target[rows.start : row]
            is_sum = abs(np.nansum(above) - target[row]) <= _ROUNDING * target[row]
            found[row] = is_sum and target[row] > np.nanmax(above, initial=0)
    cells = zip(*map(as_text, window.frame[np.flatnonzero(suspects)]), strict=True)
    found[suspects] |= [_is_labelled_total([(cell or "").strip() for cell in row]) for row in cells]
    return found


def _is_labelled_total(cells: list[str]) -> bool:
    """The label is the row's only text, or its first cell and a short one."""
    texts = [cell for cell in cells if any(map(str.isalpha, cell)) and not cell[0].isdigit()]
    if not texts or len(texts[0].split()) > 3 or not _TOTAL.fullmatch(texts[0]):
        return False
    return "" in cells and all(any(map(str.isdigit, cell)) for cell in texts[1:])
