"""Which target values are believable, and the scale that they are learned on."""

import re

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Texts
from hotset_core.derive.cells import MAX_NUMERAL
from hotset_core.derive.numerals import parse_numeral
from hotset_core.derive.units import kind_of, parse_unit
from hotset_offline.tables import Table, Window
from hotset_offline.tables.numbers import Numbers
from hotset_offline.tables.totals import labelled_totals, summed_totals
from hotset_offline.tables.values import as_text
from hotset_offline.training.preparation.rows import RowFilter

Bounds = tuple[float | None, float | None]

_SIGNED_SHARE = 0.05
_FENCE_FACTOR = 10
_UPPER_FENCE_FACTOR = 20
_UNFAMILIAR_FENCE_FACTOR = 500
_PLACEHOLDER = re.compile(r"([1-9])\1{4,}\d|12345\d*")
_FENCE_DEVIATIONS = 9
_SIGNED_FENCE_SPREADS = 25


def read_target(table: Table, window: Window, name: str) -> Numbers:
    """The target column. If most cells go on after their number, each is cut off there."""
    numbers = table.numbers(window, name)
    if numbers.unreadable.sum() <= np.isfinite(numbers.values).sum():
        return numbers
    cells = as_text(window.frame[name])
    cut = cells.replace({cell: _leading_number(cell) for cell in cells.drop_nulls().unique()})
    shortened = table.of_cells(cut)
    return shortened.numbers(shortened.read(), name)


def _leading_number(cell: str) -> str:
    """The "Rs. 5.5 Lakh" of "Rs. 5.5 Lakh Make an offer"; or the cell, if it starts with none."""
    words = cell[:MAX_NUMERAL].split()
    starts = (" ".join(words[:count]).rstrip(",;") for count in range(len(words), 0, -1))
    return next((start for start in starts if _is_known(start)), cell)


def _is_known(text: str) -> bool:
    numeral = parse_numeral(text)
    return bool(numeral and (not numeral.unit.base or kind_of(numeral.unit.base)))


def scale_notes(name: str, written: str) -> list[str]:
    unit = parse_unit(written)
    if not unit.multiplier:
        return []
    return [
        f"every {name} is written in {unit.multiplier}, and so are the predictions:"
        f" 1 stands for {10**unit.exponent:,}"
    ]


def drop_unusable(
    kept: RowFilter, name: str, numbers: Numbers, keys: Texts, bounds: Bounds
) -> None:
    """Drop the rows whose target is no number, is out of bounds, or is a sum of the others."""
    values, (lowest, highest) = numbers.values, bounds
    totals = labelled_totals(kept.window, keys) | summed_totals(kept.window, values)
    kept.drop(totals, "it is a totals row")
    kept.drop(numbers.unreadable, f"{name} is not a number", name)
    kept.drop(np.isnan(values), f"{name} is missing")
    if highest is not None:
        kept.drop(values > highest, f"{name} is over --max-target", name)
    if lowest is not None:
        kept.drop(values < lowest, f"{name} is under --min-target", name)
    elif not _is_signed(values[kept.rows()]):
        kept.drop(values <= 0, f"{name} is zero or negative", name)


def _is_signed(values: Floats) -> bool:
    """Whether negative values are part of what is measured, as in a margin, rather than typos."""
    negative = values[values < 0]
    # One negative value, however often it comes, is a placeholder such as -1.
    return len(negative) > _SIGNED_SHARE * len(values) and len(np.unique(negative)) > 2


def usual_spread(target: Floats, *, logarithmic: bool) -> float:
    """A residual that is large but believable, on the scale that the target is learned on."""
    return 1.0 if logarithmic else float(np.ptp(np.quantile(target, [0.25, 0.75]))) or np.inf


def absurd(
    target: Floats, residuals: Floats, familiar: NDArray[np.bool_], *, logarithmic: bool
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The rows far below, and those far above, what their other columns predict.

    A row is `familiar` if it has peers in every column that matters. One that is not may be the
    table's only supercar or classic, so it may be much dearer, unless its price is like 999,999.
    """
    if not logarithmic:
        fence = _SIGNED_FENCE_SPREADS * usual_spread(target, logarithmic=False)
        return residuals < -fence, residuals > fence
    fence = max(np.log(_FENCE_FACTOR), _FENCE_DEVIATIONS * np.median(np.abs(residuals)))
    high = residuals > fence
    prices = (f"{price:.0f}" for price in np.exp(target[high]))
    is_placeholder = np.array([bool(_PLACEHOLDER.fullmatch(price)) for price in prices], np.bool_)
    factors = np.where(familiar[high], _UPPER_FENCE_FACTOR, _UNFAMILIAR_FENCE_FACTOR)
    high[high] = is_placeholder | (residuals[high] > np.log(factors))
    return residuals < -fence, high
