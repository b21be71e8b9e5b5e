"""Models whose answers are known: `price + x`, with an interval of one either side."""

import math
from functools import cache

import numpy as np

from hotset_store.model.inputs import Input
from hotset_store.packed.blueprint import Blueprint, Line, blank_nodes
from hotset_store.packed.writer import pack
from hotset_store.versioned import open_store

_SPLITS_IN_A_TREE = 1023


def model(price, size=0, feature="x"):
    """A packed model, padded to about `size` bytes with trees that add nothing."""
    line = Line(0, 1.0, 0.0, -math.inf, math.inf, 0.0)
    blueprint = Blueprint(float(price), [line], _padding(size), interval=(-1.0, 1.0))
    return pack([Input(feature)], blueprint, "a test")


def store_of(path, prices, size=0):
    """A store with a model for each key of `prices`."""
    store = open_store(path, create=True)
    store.publish_many((key, model(price, size)) for key, price in prices.items())
    return store


def file_of(path, key):
    return path / open_store(path).current(key).file


def flip_a_byte(file, at=-9):
    data = bytearray(file.read_bytes())
    data[at] ^= 1
    file.write_bytes(data)


@cache
def _padding(size):
    tree = blank_nodes(2 * _SPLITS_IN_A_TREE + 1)
    places = np.arange(_SPLITS_IN_A_TREE)
    tree["left"][places], tree["right"][places] = places + 1, places + 2
    return np.tile(tree, size // (8 * len(tree)))
