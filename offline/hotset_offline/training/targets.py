"""Which target values are believable, and the scale that they are learned on."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows

_SIGNED_SHARE = 0.05
_FENCE_FACTOR = 25
_FENCE_SPREADS = 2.3
_ENOUGH_PEERS = 5


def is_signed(values: Floats) -> bool:
    """Whether negative values are part of what is measured, as in a margin, rather than slips."""
    negative = values[values < 0]
    # One negative value, however often it comes, is a placeholder such as -1.
    return len(negative) > _SIGNED_SHARE * len(values) and len(np.unique(negative)) > 2


def absurd(
    values: Floats, groups: Iterable[Rows], *, logarithmic: bool
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The values far below, and those far above, the rest of the last group that holds them.

    Groups come broadest first, so that a supercar is judged among supercars.
    """
    scaled = np.log(values) if logarithmic else values
    low, high = np.full(len(values), -np.inf), np.full(len(values), np.inf)
    for rows in groups:
        if len(rows) >= _ENOUGH_PEERS:
            first, third = np.quantile(scaled[rows], [0.25, 0.75])
            if logarithmic:
                margin = max(np.log(_FENCE_FACTOR), _FENCE_SPREADS * (third - first))
            else:
                margin = _FENCE_FACTOR * (third - first) or np.inf
            low[rows], high[rows] = first - margin, third + margin
    return scaled < low, scaled > high
