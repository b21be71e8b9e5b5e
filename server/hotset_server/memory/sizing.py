"""How a memory limit is divided.

limit = the process's own needs (measured) + margin + headroom + the cache's budget
"""

import sys
from collections.abc import Iterable
from importlib.util import find_spec

from hotset_core.sizes import MIB

SCRATCH_BYTES = MIB
"""What one thread may use at a time while predicting."""

STREAM_MARGIN = 4 * MIB
"""The part of the margin that covers the buffers of open streams."""

TYPICAL_PROCESS_BYTES = 70 * MIB
"""For estimates made where there is no server to measure. One with HTTP on takes about 65 MiB."""

# The memory that importing each library adds, rounded up, and the libraries that it imports.
_IMPORTS = {
    "catboost": (56 * MIB, ("pandas", "scipy")),
    "joblib": (16 * MIB, ()),
    "lightgbm": (12 * MIB, ("sklearn", "pandas", "pyarrow")),
    "numpy": (0, ()),
    "pandas": (44 * MIB, ("pyarrow",)),
    "pyarrow": (56 * MIB, ()),
    "scipy": (68 * MIB, ()),
    "sklearn": (28 * MIB, ("joblib", "scipy", "pandas")),
    "skops": (48 * MIB, ("sklearn",)),
    "torch": (176 * MIB, ()),
    "xgboost": (12 * MIB, ("sklearn", "pandas")),
}
_UNKNOWN_IMPORT = (96 * MIB, ())


def margin(limit: int) -> int:
    """Kept for unclaimed memory: small messages, scratch space and Python's garbage."""
    return 12 * MIB + min(limit // 32, 64 * MIB)


def headroom(limit: int) -> int:
    """Kept out of the cache's budget, so that ordinary loads and batches evict nothing."""
    return min(4 * MIB + limit // 64, 256 * MIB)


def request_quota(limit: int) -> int:
    """The most that large requests may hold together. One alone may take more."""
    return limit // 16


def upload_window(limit: int) -> int:
    """How much of a large message may be on its way at once, and so arrive after a stall."""
    return min(max(limit // 512, MIB // 4), 4 * MIB)


def connection_quota(spare: int) -> int:
    """The most for open connections, of the `spare` memory that the process itself leaves."""
    return 2 * spare // 3


def stream_quota(spare: int) -> int:
    """The most for the buffers of open streams, beyond `STREAM_MARGIN`."""
    return spare // 3


def stalled_quota(spare: int) -> int:
    """What half-received requests and unread replies may hold before large requests wait."""
    return spare // 4


def import_bytes(libraries: Iterable[str], loaded: Iterable[str] = ()) -> int:
    """An upper estimate of what importing these adds to a process that has `loaded` already."""
    seen, waiting, total = {*loaded, *sys.stdlib_module_names}, list(libraries), 0
    while waiting:
        name = waiting.pop()
        if name not in seen and name.isidentifier() and (name in sys.modules or find_spec(name)):
            seen.add(name)
            size, others = _IMPORTS.get(name, _UNKNOWN_IMPORT)
            total += size
            waiting += others
    return total


def smallest_limit(process: int, cache_budget: int = 0, largest_peak: int = 0) -> int:
    """The least limit, in whole MiB, with room for this budget and a load of that peak."""
    limit = 0
    while True:
        needed = process + margin(limit) + cache_budget + max(headroom(limit), largest_peak)
        if needed <= limit:
            return limit
        limit = -(-needed // MIB) * MIB


def limit_for(cache_budget: int, largest_peak: int, libraries: Iterable[str] = ()) -> int:
    """The memory limit that would leave a typical server's cache this budget."""
    process = TYPICAL_PROCESS_BYTES + import_bytes(libraries)
    return smallest_limit(process, cache_budget, largest_peak)
