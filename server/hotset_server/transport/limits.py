"""Refuses a request that is past one of the stated limits."""

from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ResourceExhaustedError(f"the request has {count:,} {what}; the limit is {limit:,}")


def check_release(number: int) -> int:
    if not 0 <= number < 2**64:
        raise InvalidArgumentError('"release" must be the number of a release, such as 3')
    return number


def explanation_bytes(rows: int, features: int, cell_bytes: int) -> int:
    """The memory for an explained reply. A model may add a few features that were not sent."""
    return rows * (features + 4) * cell_bytes
