"""From Shapley values of a model's sum to amounts in the units of its target."""

from collections.abc import Sequence

import numpy as np

from hotset_core.batch import Floats
from hotset_core.errors import InvalidArgumentError
from hotset_store.model.inputs import Input
from hotset_store.model.interface import Explanation
from hotset_store.packed.layout import Link
from hotset_store.packed.reference import LINKS

# Past this, subtracting from the base would leave the price fewer than seven digits.
_MAX_LOG_FALL = 20


def in_target_units(
    link: Link, base: float, amounts: Floats, inputs: Sequence[Input]
) -> Explanation:
    """Share `link(sum) - link(base)` among the columns in proportion to their amounts.

    Each amount is multiplied by the link's average slope between the base and the row's sum.
    So it keeps its sign, and they add up to the price even where they cancel in the sum.
    """
    with np.errstate(all="ignore"):
        rise = amounts.sum(axis=0)
        if link in (Link.EXP, Link.EXPM1) and len(rise) and (rise < -_MAX_LOG_FALL).all():
            raise InvalidArgumentError(
                "these prices cannot be explained: they are too small a part of the model's base "
                "to add up; if it is a linear model, import it with example rows"
            )
        amounts *= _average_slope(link, base, rise)
        bases = LINKS[link](np.full(amounts.shape[1], base))
        failed = ~np.isfinite(bases + amounts.sum(axis=0))
    bases[failed] = amounts[:, failed] = np.nan
    contributions: dict[str, Floats] = {}
    for wanted, line in zip(inputs, amounts, strict=True):
        if (total := contributions.setdefault(wanted.sent_as, line)) is not line:
            total += line
    return Explanation(bases, contributions)


def _average_slope(link: Link, start: float, rise: Floats) -> Floats | float:
    """`(link(start + rise) - link(start)) / rise`, in forms that are exact for a tiny rise."""
    if link == Link.IDENTITY:
        return 1.0
    if link == Link.SIGNED_SQUARE:
        end = start + rise
        span = np.abs(end) + abs(start)
        return np.where(end * start >= 0, span, (end**2 + start**2) / span)
    span = np.abs(rise)
    slope: Floats = np.exp(start + np.maximum(rise, 0))
    return slope * np.where(span == 0, 1, -np.expm1(-span) / span)
