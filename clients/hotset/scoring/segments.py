"""Which segment each row of a table is in."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hotset_core.batch import Texts
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.keys import GLOBAL, normalise_key
from hotset_offline.tables import Table, Window, values

_WAYS = "name the columns that make up a key (--segment-by), one that holds whole keys"
_WAYS += " (--segment-column), or one segment for all rows (--segment)"


@dataclass(frozen=True, slots=True)
class Segmenting:
    """How a row's segment key is found. With no field set, it is by the store's own columns."""

    by: tuple[str, ...] = ()
    """The columns that keys are joined from. `name:1` is the first word of `name`."""
    column: str | None = None
    """A column of whole keys."""
    key: str | None = None
    """One key for every row."""

    def __post_init__(self) -> None:
        if bool(self.by) + (self.column is not None) + (self.key is not None) > 1:
            raise InvalidArgumentError("name the segment in one way only")

    def resolved(self, table: Table, recorded: Sequence[str]) -> Self:
        """The same choice, in the table's own column names. `recorded` are the store's."""
        if self.key is not None:
            return type(self)(key=normalise_key(self.key))
        if self.column is not None:
            return type(self)(column=table.require(self.column))
        if self.by:
            return type(self)(by=tuple(map(table.require_segment, self.by)))
        if not recorded:
            raise InvalidArgumentError(f"the store does not record its segment columns; {_WAYS}")
        try:
            return type(self)(by=tuple(map(table.require_segment, recorded)))
        except InvalidArgumentError as error:
            raise InvalidArgumentError(
                f"{error}\nThe store is segmented by {quoted(','.join(recorded))}."
                f" If this table is not, {_WAYS}"
            ) from None

    def keys(self, window: Window) -> Texts:
        if self.by:
            return values.segment_keys(window.frame, self.by)
        if self.column is None:
            return Texts([self.key or GLOBAL], np.zeros(len(window), np.int32))
        cells = values.texts(window.frame[self.column]).fill_null("")
        return values.encode(cells)
