"""How far a number may lie outside a model's training data before it is flagged."""

_MARGIN = 0.25


def widen(low: float, high: float, at_least: float = 0.0) -> tuple[float, float]:
    """The bounds to record for a feature whose training values ran from `low` to `high`.

    Each end moves out by a quarter of the span, or by `at_least`. Whole numbers get at least one
    more, as for the next model year. A feature that was never negative may not become so.
    """
    whole = float(low).is_integer() and float(high).is_integer()
    margin = max(_MARGIN * (high - low), at_least, float(whole)) or _MARGIN * abs(high)
    return (low - margin if low < 0 else max(low - margin, 0.0)), high + margin
