import os

import pytest

from hotset_store.versioned.page_cache import read_if_cached

DATA = bytes(range(256)) * 400


@pytest.fixture
def file(tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    if read_if_cached(str(tmp_path / "file"), len(DATA)) is None:
        pytest.skip("this kernel or file system cannot read without waiting")
    return str(tmp_path / "file")


def test_only_a_whole_file_of_the_expected_size_is_read(file):
    assert read_if_cached(file, len(DATA)) == DATA
    assert read_if_cached(file, len(DATA) - 1) is None
    assert read_if_cached(file, len(DATA) + 1) is None
    assert read_if_cached(file + "-absent", len(DATA)) is None


def test_a_pipe_with_no_writer_is_not_waited_for(file):
    os.unlink(file)
    os.mkfifo(file)
    assert read_if_cached(file, len(DATA)) is None
