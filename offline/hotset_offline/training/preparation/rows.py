"""Which of a table's rows are ads to learn from."""

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Rows
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_offline.tables import Window
from hotset_offline.tables.values import as_text
from hotset_offline.training.reading import Omission

FEWEST_ROWS = 10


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
