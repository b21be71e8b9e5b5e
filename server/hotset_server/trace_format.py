"""The CSV of a recorded trace, which a server writes and `simulate` and `tune` read.

The header is also the format's version mark. `time,key,size,cost` is version 1; a later version
appends a column named `hotset_trace_vN`, which readers of an earlier one refuse.
"""

import re
from collections.abc import Sequence
from urllib.parse import quote, unquote

from hotset_core.errors import InvalidArgumentError
from hotset_core.keys import GLOBAL

COLUMNS = ("time", "key", "size", "cost")
HEADER = ",".join(COLUMNS).encode() + b"\n"
VERSION = 1

_VERSION_COLUMN = re.compile(r"hotset_trace_v(\d{1,9})")


def trace_line(when: float, key: str, size: int, cost: float) -> bytes:
    return f"{when:.6f},{_cell(key)},{size},{cost:.9f}\n".encode()


def _cell(key: str) -> str:
    """A key on one line, behind an apostrophe if a spreadsheet might compute or convert it."""
    if not (key[:1].isalpha() and key.isprintable()) and key != GLOBAL:
        key = "'" + "".join(
            c if c.isprintable() and c != "%" else quote(c, errors="surrogatepass") for c in key
        )
    return '"' + key.replace('"', '""') + '"' if any(c in key for c in ',;"') else key


def recorded_key(cell: str) -> str:
    """The key that a recorded trace's cell stands for."""
    return unquote(cell[1:], errors="replace") if cell.startswith("'") else cell


def is_recorded(columns: Sequence[str], source: str) -> bool:
    """Whether a table has the recorder's header. A later version's header is an error."""
    for name in columns:
        if (found := _VERSION_COLUMN.fullmatch(name)) and int(found[1]) > VERSION:
            raise InvalidArgumentError(
                f"{source} is a version {found[1]} trace, and this Hotset reads up to version "
                f"{VERSION}; upgrade Hotset"
            )
    return tuple(columns) == COLUMNS
