"""What the clients return."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Prediction:
    """The price of one row, and the model that gave it. Equality goes by the first six fields."""

    value: float
    low: float | None
    """With `high`, the 80% interval; None if the model has none."""
    high: float | None
    model: str
    """The segment whose model answered; "*" is the global one."""
    version: int
    fallback: bool
    """True if that is not the segment that was asked for."""
    unseen: tuple[str, ...] = field(default=(), compare=False)
    """Features whose category the model was not trained on."""
    out_of_range: tuple[str, ...] = field(default=(), compare=False)
    """Features whose number is far outside the model's training data."""
    missing: tuple[str, ...] = field(default=(), compare=False)
    """Features that were priced as missing: null, or optional and not sent."""
    release: int | None = field(default=None, compare=False)
    """The release that answered; None for a plain folder."""
    base: float | None = field(default=None, compare=False)
    """Set by `explain=True`: the price before any feature is taken into account."""
    contributions: Mapping[str, float] = field(default_factory=dict, compare=False)
    """What each feature added or took. With `base`, they add up to `value`."""
