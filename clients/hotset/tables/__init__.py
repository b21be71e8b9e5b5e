"""One reader for tables as people really save them. `docs/files.md` says what it accepts."""

from hotset.tables.options import ReadOptions
from hotset.tables.table import Table, open_table
from hotset.tables.window import Window

__all__ = ["ReadOptions", "Table", "Window", "open_table"]
