"""Refuses a request that is past a stated limit, and sizes what a request becomes."""

import numpy as np

from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError

_SHORT_TEXT_BYTES = 32


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ResourceExhaustedError(f"the request has {count:,} {what}; the limit is {limit:,}")


def check_release(number: int) -> int:
    if not 0 <= number < 2**64:
        raise InvalidArgumentError('"release" must be the number of a release, such as 3')
    return number


def widening_bytes(utf8: bytes | memoryview) -> int:
    """What text takes beyond its size, in the three copies that matching a label makes.

    One wide character makes Python store every character of its string in two or four bytes.
    """
    if len(utf8) < _SHORT_TEXT_BYTES:
        return 0
    octets = np.frombuffer(utf8, np.uint8)
    if (widest := octets.max()) < 0xC4:
        return 0
    characters = int(np.count_nonzero(octets & 0xC0 != 0x80))
    return 3 * max(characters * (4 if widest >= 0xF0 else 2) - len(utf8), 0)


def explanation_bytes(rows: int, features: int, cell_bytes: int) -> int:
    """The memory for an explained reply. A model may add a few features that were not sent."""
    return rows * (features + 4) * cell_bytes
