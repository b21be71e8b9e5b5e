"""What a user may say about a file. Whatever is left unsaid is detected."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hotset_offline.tables.headers import loose

EVERY_COLUMN = ""


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """The reading flags that the user passed."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Mapping[str, str] = field(default_factory=dict)
    """Column to decimal mark. The mark of `EVERY_COLUMN` settles any that is in doubt."""
    units: Mapping[str, str] = field(default_factory=dict)
    """Column to the unit of its bare numbers, into which its other units are converted."""
    sheet: str | None = None
    header_row: int | None = None
    """Counted from 1, as a spreadsheet does."""
    columns: tuple[str, ...] = ()
    """Names for files that have no header, or in place of the one that `header_row` points at."""

    def only_for(self, column: str) -> "ReadOptions":
        """Without what was said about other columns."""
        decimal, units = (
            {name: value for name, value in told.items() if loose(name) in ("", loose(column))}
            for told in (self.decimal, self.units)
        )
        return replace(self, decimal=decimal, units=units)


def setting_for(column: str, settings: Mapping[str, str]) -> str | None:
    wanted = loose(column)
    return next((value for name, value in settings.items() if name and loose(name) == wanted), None)
