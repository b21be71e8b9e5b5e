"""The records of a packed body. `body.h` declares the same ones for the compiled kernel."""

from enum import IntEnum

import numpy as np

HEAD = np.dtype(
    [
        ("features", "<u4"),
        ("link", "<u4"),
        ("terms", "<u4"),
        ("slots", "<u4"),
        ("numbers", "<u4"),
        ("cells", "<u4"),
        ("trees", "<u4"),
        ("words", "<u4"),
        ("intercept", "<f8"),
        ("low", "<f8"),
        ("high", "<f8"),
    ]
)

SLOT = np.dtype(
    [("feature", "<u2"), ("kind", "<u2"), ("codes", "<u4"), ("start", "<u4"), ("count", "<u4")]
)
"""One way to read one feature: a term of the linear part, or what some splits test."""

SPLIT = np.dtype([("slot", "<u2"), ("test", "<u2"), ("left", "<i2"), ("right", "<i2")])
"""A cell that is no leaf. A step forwards reaches another split; one backwards, a leaf."""

SECTIONS = {
    "terms": SLOT,
    "slots": SLOT,
    "numbers": np.dtype("<f8"),
    "cells": np.dtype("<f8"),
    "trees": np.dtype("<u4"),
    "words": np.dtype("<u2"),
}
"""What follows the head, in order. The head counts each under the same name."""

# A slot's kind is CATEGORY, or any mix of the two flags.
MISSING_RIGHT, ZERO_IS_MISSING, CATEGORY = 1, 2, 4

LINE_NUMBERS = 5
"""A numeric term is weight, centre, low, high, and what it adds for a missing value."""

MAX_COUNT = 2**16 - 1
"""The most features and slots in a model, and thresholds, words or codes in a slot."""

MAX_SPLITS = 2**14 - 1
"""The most in one tree, so that every step fits 16 bits."""

ZERO = float(np.float32(1e-35))
"""LightGBM takes anything no larger than this for zero."""


class Link(IntEnum):
    """What turns the sum of the terms and trees into a prediction."""

    IDENTITY = 0
    EXP = 1
    EXPM1 = 2
    SIGNED_SQUARE = 3
