"""What the clients return."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Prediction:
    """The price of one row, and the model that gave it."""

    value: float
    low: float | None
    """With `high`, the 80% interval; None if the model has none."""
    high: float | None
    model: str
    """The segment whose model answered; "*" is the global one."""
    version: int
    fallback: bool
    """True if that is not the segment that was asked for."""
