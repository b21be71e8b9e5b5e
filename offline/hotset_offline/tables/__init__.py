"""One reader for tables as people really save them. `docs/files.md` says what it accepts."""

from hotset_offline.tables.options import ReadOptions
from hotset_offline.tables.table import Table, open_table
from hotset_offline.tables.window import Window

__all__ = ["ReadOptions", "Table", "Window", "open_table"]
