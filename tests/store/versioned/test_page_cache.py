import ctypes
import os
import platform
import struct
import sys

import pytest

from hotset_store.versioned.page_cache import read_if_cached

DATA = bytes(range(256)) * 400


def can_read_without_waiting(path):
    """Asks the system itself, so that a fault in `read_if_cached` cannot cause a skip."""
    if sys.platform != "linux" or platform.machine() not in ("x86_64", "aarch64"):
        return False
    openat2, at_fdcwd, resolve_cached = 437, -100, 0x20
    how = struct.pack("3Q", os.O_RDONLY, 0, resolve_cached)
    descriptor = ctypes.CDLL(None).syscall(
        ctypes.c_long(openat2), ctypes.c_long(at_fdcwd), path.encode(), how, ctypes.c_long(len(how))
    )
    if descriptor < 0:
        return False
    try:
        return os.preadv(descriptor, [bytearray(1)], 0, os.RWF_NOWAIT) == 1
    except OSError:
        return False
    finally:
        os.close(descriptor)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    return str(tmp_path / "file")


def test_a_file_that_was_just_written_is_read(file):
    if not can_read_without_waiting(file):
        pytest.skip("this kernel or file system cannot read without waiting")
    assert read_if_cached(file, len(DATA)) == DATA


def test_a_file_that_is_absent_or_of_another_size_is_not_read(file):
    assert read_if_cached(file, len(DATA) - 1) is None
    assert read_if_cached(file, len(DATA) + 1) is None
    assert read_if_cached(file + "-absent", len(DATA)) is None


@pytest.mark.skipif(sys.platform == "win32", reason="makes a named pipe")
def test_a_pipe_with_no_writer_is_not_waited_for(file):
    os.unlink(file)
    os.mkfifo(file)
    assert read_if_cached(file, len(DATA)) is None
