"""Rules that turn a raw cell into a model's input. Training and serving run the same code.

The vocabulary is in tables: `units` for units and multipliers, `dates` for month names, `cells`
for missing values, and `numerals` for the words that may stand around a number.
"""

from hotset_core.derive.cells import narrow, narrow_key
from hotset_core.derive.rules import (
    Derivation,
    Items,
    Keyword,
    Letters,
    Number,
    Quantity,
    Words,
    Year,
)

__all__ = [
    "Derivation",
    "Items",
    "Keyword",
    "Letters",
    "Number",
    "Quantity",
    "Words",
    "Year",
    "narrow",
    "narrow_key",
]
