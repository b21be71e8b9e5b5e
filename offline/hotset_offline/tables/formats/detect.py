"""Telling a file's format from its content, since names mislead and pipes have none."""

from contextlib import ExitStack

from hotset_core.errors import InvalidArgumentError
from hotset_offline.tables.encodings import open_text
from hotset_offline.tables.formats import json_rows, parquet
from hotset_offline.tables.formats.delimited import open_delimited
from hotset_offline.tables.options import ReadOptions
from hotset_offline.tables.source import Source
from hotset_offline.tables.streams import Stream

_ZIP = b"PK\x03\x04"
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"


def open_source(stream: Stream, options: ReadOptions, scratch: ExitStack) -> Source:
    magic = stream.head(5)
    if magic.startswith(parquet.MAGIC) and not magic[4:].decode("latin-1").isprintable():
        return parquet.open_parquet(stream.unpacked(scratch), stream.name)
    if magic.startswith(_ZIP):
        from hotset_offline.tables.formats.workbook import (
            open_workbook,  # openpyxl is slow to import.
        )

        return open_workbook(stream.unpacked(scratch), stream.name, options, scratch)
    if magic.startswith(_COMPOUND_FILE):
        raise InvalidArgumentError(
            f"{stream.name} is an xls or password-protected workbook; save it as plain xlsx or CSV"
        )
    text = open_text(stream, options.encoding)
    if json_rows.is_json(text):
        source = json_rows.open_json(text, options.columns, scratch)
    else:
        source = open_delimited(text, options)
    if not options.encoding and (guess := text.guess()):
        source.note(guess)
    return source
