import ctypes
import os
import platform
import struct
import sys
from pathlib import Path

import pytest

from hotset_store.versioned import open_store
from hotset_store.versioned.head import digest, head_name
from hotset_store.versioned.page_cache import read_if_cached
from tests.models import model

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
    pytest.importorskip("hotset_store.versioned._page_cache")
    for start, end in (0, len(DATA)), (5000, 70_000), (100, 2**62), (len(DATA), len(DATA)):
        assert read_if_cached(file, start, end) == (DATA[start:end], len(DATA))


@pytest.mark.parametrize(("start", "end"), [(-1, 10), (10, 9), (len(DATA) + 1, 2**62)])
def test_a_part_outside_the_file_is_not_read(file, start, end):
    assert read_if_cached(file, start, end) is None


def test_a_folder_or_an_absent_file_is_not_read(file):
    assert read_if_cached(os.path.dirname(file), 0, 10) is None
    assert read_if_cached(file + "-absent", 0, 10) is None


@pytest.mark.skipif(sys.platform == "win32", reason="makes a named pipe")
def test_a_pipe_with_no_writer_is_not_waited_for(file):
    os.unlink(file)
    os.mkfifo(file)
    assert read_if_cached(file, 0, 10) is None


@pytest.fixture
def store(tmp_path, file):
    """Its live release has a model longer than the first read, in the segment's second version."""
    if not can_read_without_waiting(file):
        pytest.skip("this kernel or file system cannot read without waiting")
    pytest.importorskip("hotset_store.versioned._page_cache")
    store = open_store(tmp_path / "store", create=True)
    store.publish("golf", model(1))
    store.publish("golf", model(2, 100_000))
    return open_store(tmp_path / "store")


def test_only_the_live_release_is_looked_up_at_once(store):
    assert store.current_at_once("golf", store.release) == store.current("golf")
    assert store.current_at_once("golf", store.release - 1) is None
    assert store.current_at_once("polo", store.release) is None


def test_a_damaged_head_is_left_to_the_lookup_that_reports_it(store):
    path = Path(store.blobs.location, head_name(digest("golf")))
    path.write_bytes(path.read_bytes().replace(b'"version":2', b'"version":1'))
    assert store.current_at_once("golf", store.release) is None


def test_a_model_loads_at_once_unless_its_file_has_changed(store):
    live = store.current("golf")
    assert store.load_at_once(live).predict_row("golf", {"x": 0.0})[0] == 2
    path = Path(store.blobs.location, live.file)
    whole = path.read_bytes()
    for damaged in whole[:-1], whole + b" ", whole[:50_000] + b"?" + whole[50_001:]:
        path.write_bytes(damaged)
        assert store.load_at_once(live) is None
