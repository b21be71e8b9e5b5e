"""Reading a file only if that needs no disk and no network, so that an event loop may do it."""

import ctypes
import os
import platform
import sys

_OPENAT2, _AT_FDCWD, _RESOLVE_CACHED = 437, -100, 0x20

if sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64"):
    # PyDLL keeps the GIL, which would take longer to get back than the call does.
    _syscall = ctypes.PyDLL(None).syscall
    _syscall.argtypes = (ctypes.c_long,) * 2 + (ctypes.c_char_p, ctypes.c_void_p, ctypes.c_size_t)
    _HOW = (ctypes.c_uint64 * 3)(os.O_RDONLY | os.O_CLOEXEC | os.O_NONBLOCK, 0, _RESOLVE_CACHED)

    def read_if_cached(path: str, size: int) -> memoryview | None:
        """The file, if it has that size and Linux (5.12 or later) holds its name and its pages."""
        descriptor = _syscall(_OPENAT2, _AT_FDCWD, os.fsencode(path), _HOW, ctypes.sizeof(_HOW))
        if descriptor < 0:
            return None
        try:
            count = os.preadv(descriptor, [buffer := bytearray(size + 1)], 0, os.RWF_NOWAIT)
        except OSError:
            return None
        finally:
            os.close(descriptor)
        return memoryview(buffer)[:size] if count == size else None

else:

    def read_if_cached(path: str, size: int) -> memoryview | None:
        return None
