"""Refuses a request that is past one of the stated limits."""

from hotset_core.errors import ResourceExhaustedError


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ResourceExhaustedError(f"the request has {count:,} {what}; the limit is {limit:,}")
