"""This process's resident size, and making the C allocator give freed memory back."""

import ctypes
import sys

import psutil

from hotset_core.sizes import MIB

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_PR_SET_THP_DISABLE = 41

_libc = ctypes.CDLL(None) if sys.platform == "linux" else None
_process = psutil.Process()


def resident_bytes() -> int:
    """The process's resident set size (RSS)."""
    return _process.memory_info().rss


def peak_resident_bytes() -> int:
    """The peak RSS (`VmHWM`) on Linux, and the current RSS elsewhere."""
    if sys.platform == "linux":
        # getrusage would report the peak of the process that started this one, if higher.
        with open("/proc/self/status", "rb") as status:
            for line in status:
                if line.startswith(b"VmHWM:"):
                    return int(line.split()[1]) * 1024
    return resident_bytes()


def release_freed_memory() -> None:
    """Return freed heap pages to the OS. glibc otherwise keeps those between live ones."""
    if _libc is not None and hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)


def tune_allocator() -> None:
    """Make freed memory leave the RSS sooner. It affects the whole process: call before threads."""
    if _libc is None:
        return
    # A huge page makes 2 MiB resident when one byte is written.
    _libc.prctl(_PR_SET_THP_DISABLE, 1, 0, 0, 0)
    if hasattr(_libc, "mallopt"):
        # One arena lets any thread reuse what another freed. Fixed thresholds send large models
        # straight back to the OS; left alone, glibc raises them to the largest block yet freed.
        _libc.mallopt(_M_ARENA_MAX, 1)
        _libc.mallopt(_M_MMAP_THRESHOLD, 4 * MIB)
        _libc.mallopt(_M_TRIM_THRESHOLD, 8 * MIB)
