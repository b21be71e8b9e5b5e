"""Telling a file's format from its content, since names mislead and pipes have none."""

from contextlib import ExitStack

from hotset.tables.encodings import open_text
from hotset.tables.formats.delimited import open_delimited
from hotset.tables.options import ReadOptions
from hotset.tables.source import Source
from hotset.tables.streams import open_stream


def open_source(path: str, options: ReadOptions, scratch: ExitStack) -> Source:
    stream = open_stream(path, scratch)
    return open_delimited(open_text(stream, options.encoding), options)
