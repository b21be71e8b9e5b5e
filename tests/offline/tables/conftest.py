from contextlib import ExitStack

import pytest

from hotset_offline.tables import ReadOptions, open_table, streams


@pytest.fixture
def table(tmp_path):
    """Opens files, each given as a path or as its content."""

    def stored(index, content):
        if not isinstance(content, str | bytes):
            return content
        path = tmp_path / f"{'ads' if index == 0 else f'more{index}'}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    with ExitStack() as opened:

        def open_(*contents, **options):
            paths = [stored(index, content) for index, content in enumerate(contents)]
            return opened.enter_context(open_table(paths, ReadOptions(**options)))

        yield open_


@pytest.fixture(params=[7, None], ids=["tiny chunks", "whole"])
def chunking(request, monkeypatch):
    """Tiny chunks put a boundary inside every quote, line end and character."""
    if request.param:
        monkeypatch.setattr(streams, "CHUNK_BYTES", request.param)
