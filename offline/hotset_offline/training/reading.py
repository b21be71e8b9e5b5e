"""How a table was read for training. These fields are part of `hotset train --json`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Omission:
    """Rows or cells that were set aside for one reason, and the first of them."""

    reason: str
    rows: int
    example: str


@dataclass(frozen=True)
class ColumnReading:
    """What one column was read as, with one of its cells and what that became."""

    column: str
    read_as: str
    example: str
    value: str


@dataclass(frozen=True)
class Reading:
    """Which of a table's rows and columns were learned from, and how."""

    target: str
    target_unit: str
    """Prices are given in this, multiplier included. Empty if the file named none."""
    segment_by: list[str]
    rows_read: int
    rows_used: int
    rows_left_out: list[Omission]
    cells_unreadable: list[Omission]
    """Feature cells that were taken as missing. Their rows are used."""
    features: dict[str, str]
    """Each column that is learned from, and whether mainly as a number or as a category."""
    columns: list[ColumnReading]
    """The target, then each of `features`."""
    columns_left_out: dict[str, str]
    """Each other column, and why it is no feature."""
    notes: list[str]
    """Guesses and doubts that the user should hear of."""
