"""Two ways to search a sorted array of 64-bit hashes: by halving, and by a learned model."""

from bisect import bisect_left

import numpy as np

from hotset_store.versioned.catalog.bloom import Hashes

_HASHES_IN_A_PIECE = 256
_FIRST_REACH = 8


class BinarySearch:
    """Tests membership of a sorted array by binary search."""

    def __init__(self, hashes: Hashes) -> None:
        self._hashes = hashes.data

    def __contains__(self, hashed: int) -> bool:
        at = bisect_left(self._hashes, hashed)
        return at < len(self._hashes) and self._hashes[at] == hashed


class LearnedIndex:
    """Kraska et al., 2018: a model guesses the position, and a doubling search corrects it.

    The model is a linear spline through the array's cumulative distribution.
    """

    def __init__(self, hashes: Hashes) -> None:
        bits = max((len(hashes) // _HASHES_IN_A_PIECE).bit_length(), 1)
        self._shift = 64 - bits
        self._mask = (1 << self._shift) - 1
        knots = np.arange(1 << bits, dtype=np.uint64) << self._shift
        self._ranks = np.append(np.searchsorted(hashes, knots), len(hashes)).data
        self._hashes = hashes.data
        self.model_bytes = self._ranks.nbytes

    def __contains__(self, hashed: int) -> bool:
        hashes, piece = self._hashes, hashed >> self._shift
        start, stop = self._ranks[piece], self._ranks[piece + 1]
        guess = start + ((hashed & self._mask) * (stop - start) >> self._shift)
        reach = _FIRST_REACH
        while True:
            low = guess - reach if guess - reach > start else start
            high = guess + reach if guess + reach < stop else stop
            at = bisect_left(hashes, hashed, low, high)
            if at < high and hashes[at] == hashed:
                return True
            if (at > low or low == start) and (at < high or high == stop):
                return False
            reach *= 2
