"""The records of a packed body. `body.h` declares the same ones for the compiled kernel."""

from enum import IntEnum

import numpy as np

HEAD = np.dtype(
    [
        ("features", "<u4"),
        ("link", "<u2"),
        ("symmetric", "<u2"),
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

TAIL = np.dtype([("terms", "<u4"), ("gaps", "<u4"), ("intercept", "<f8"), ("power", "<f8")])
"""What format 2 adds, at the next multiple of 8: it heads the ranges and the interval's scale."""

BOUNDS = np.dtype([("low", "<f8"), ("high", "<f8"), ("least", "<f8")])
"""A feature's range, and the least encoded value that is neither null nor unseen."""

GAP = np.dtype([("first", "<u2"), ("second", "<u2"), ("weight", "<f4")])

TAIL_SECTIONS = {"bounds": BOUNDS, "spread": SLOT, "gaps": GAP}
"""What follows the tail: one for each feature, then as many as its `terms` and its `gaps`."""

# A slot's kind is CATEGORY, or a mix of the flags.
MISSING_RIGHT, ZERO_IS_MISSING, CATEGORY, SENTINEL_LEFT, SENTINEL_RIGHT = 1, 2, 4, 8, 16

SENTINEL = SENTINEL_LEFT | SENTINEL_RIGHT
"""With either, two numbers follow the thresholds, and all values between them go that way."""

LINE_NUMBERS = 5
"""A numeric term is weight, centre, low, high, and what it adds for a missing value."""

MAX_COUNT = 2**16 - 1
"""The most features and slots in a model, and thresholds, words or codes in a slot."""

MAX_SPLITS = 2**14 - 1
"""The most in one tree, so that every step fits 16 bits."""

MAX_SYMMETRIC_DEPTH = 14

MAX_EXPLAINED_DEPTH = 512
"""Explaining takes memory for each level of the deepest tree."""

ZERO = float(np.float32(1e-35))
"""LightGBM takes anything no larger than this for zero."""


class Link(IntEnum):
    """What turns the sum of the terms and trees into a prediction."""

    IDENTITY = 0
    EXP = 1
    EXPM1 = 2
    SIGNED_SQUARE = 3
