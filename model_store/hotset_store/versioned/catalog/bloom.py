"""A Bloom filter over 64-bit hashes, probed by double hashing (Kirsch and Mitzenmacher)."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]
Part = bytes | memoryview

_MAX_PROBES = 16


class Bloom:
    """A Bloom filter, stored as a byte that gives the number of probes and then the bits."""

    def __init__(self, parts: Sequence[Part]) -> None:
        (part,) = self.parts = parts
        self._probes, self._bits = range(part[0]), part[1:]
        self._size = 8 * len(self._bits)

    @classmethod
    def of(cls, hashes: Hashes, nbytes: int) -> Self:
        """With no bytes to spend, it lets everything through."""
        bits = np.zeros(8 * nbytes, np.bool_)
        best = round(math.log(2) * len(bits) / max(len(hashes), 1))
        probes = min(max(best, 1), _MAX_PROBES) if nbytes else 0
        place, stride = hashes >> 8, (hashes & 0xFFFFFFFF) | 1
        for _ in range(probes):
            bits[place % len(bits)] = True
            place += stride
        return cls([bytes([probes]) + np.packbits(bits, bitorder="little").tobytes()])

    def admits(self, key: str, hashed: int) -> bool:
        place, stride = hashed >> 8, (hashed & 0xFFFFFFFF) | 1
        for _ in self._probes:
            bit = place % self._size
            if not self._bits[bit >> 3] >> (bit & 7) & 1:
                return False
            place += stride
        return True


def false_positive_rate(keys: int, nbytes: int) -> float:
    """What to expect of a filter of this size."""
    return math.exp(-(math.log(2) ** 2) * 8 * nbytes / max(keys, 1))
