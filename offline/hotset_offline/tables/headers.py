"""Finding the header among a file's first rows, and matching its names."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from hotset_core.derive import narrow
from hotset_core.derive.numerals import parse_numeral
from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError, quoted, suggestion
from hotset_core.keys import fold

HEAD_ROWS = 100
"""The header is looked for in this many rows."""

MAX_COLUMNS = 16_384

Cells = Sequence[str | None]

_FILLER = re.compile(r"[\s_\-\u200b\ufeff]+")
_NUMBER = re.compile(r"[-+]?[\d.,]+")


class EmptyFileError(InvalidArgumentError):
    """A file holds neither a header nor a row."""


def loose(name: str) -> str:
    """The form in which "Fuel Type", "fuel_type" and "fuelType" are one name."""
    return _FILLER.sub("", fold(narrow(name)))


def match(name: str, known: Iterable[str]) -> list[str]:
    """The known names that `name` may mean: itself if it is there, else its loose matches."""
    names, wanted = list(known), loose(name)
    return [name] if name in names else [other for other in names if loose(other) == wanted]


def find(name: str, known: Sequence[str], where: str) -> str:
    found = match(name, known)
    if len(found) > 1:
        raise InvalidArgumentError(
            f"{where}: {quoted(name)} could be column {' or '.join(map(quoted, found))}"
        )
    if not found:
        listed = ", ".join(map(quoted, known[:20])) + (", …" if len(known) > 20 else "")
        hint = no_header_hint(known) or suggestion(name, known) or f"; the columns are {listed}"
        raise InvalidArgumentError(f"{where}: there is no column {quoted(name)}{hint}")
    return found[0]


def no_header_hint(names: Sequence[str]) -> str:
    """What to add to "there is no such column" if the names look like a row of data."""
    numbers = sum(parse_numeral(name) is not None for name in names)
    if numbers < min(2, len(names) / 3):
        return ""
    first = ", ".join(map(quoted, names[:4])) + (", …" if len(names) > 4 else "")
    return (
        f". The file seems to have no header, since it starts with {first}."
        f" Name its {len(names)} columns with --columns A,B,C"
    )


def filled(cells: Cells) -> list[str]:
    return [text for cell in cells if cell and (text := cell.strip())]


def find_header(
    rows: Sequence[Cells], where: str, header_row: int | None, columns: Sequence[str]
) -> tuple[Cells, int]:
    """The header, and how many of a file's first rows come before its data."""
    index = _header_index(rows, where, header_row)
    if not columns:
        return rows[index], index + 1
    widths = Counter(len(row) for row in rows if filled(row))
    if len(columns) < (usual := widths.most_common(1)[0][0]) or len(columns) > max(widths):
        raise InvalidArgumentError(
            f"{where} has {usual} columns, but --columns names {len(columns)}"
        )
    is_header = [*map(loose, filled(rows[index]))] == [*map(loose, columns)]
    if header_row or is_header:
        return columns, index + 1
    return columns, next(at for at, row in enumerate(rows) if filled(row))


def _header_index(rows: Sequence[Cells], where: str, header_row: int | None) -> int:
    """Which of a file's first rows is its header. Titles and notes above it are narrower."""
    widths = [len(filled(row)) for row in rows]
    if header_row is not None:
        if header_row > len(rows) or not widths[header_row - 1]:
            raise InvalidArgumentError(f"{where}: row {header_row} is empty, so it is no header")
        return header_row - 1
    if not any(widths):
        raise EmptyFileError(f"{where} is empty")
    usual = Counter(width for width in reversed(widths) if width).most_common(1)[0][0]
    wide = [index for index, width in enumerate(widths) if width > usual / 2]
    best = wide[0]
    # A title of several cells gives way to a wider row of names, but a header never to data.
    for index in wide[1:4]:
        if widths[best] >= usual or not _all_words(rows[index]):
            break
        if widths[index] > widths[best] and not _lacks_only_corner(rows[best], widths[index]):
            best = index
    return best


def _all_words(row: Cells) -> bool:
    return not any(_NUMBER.fullmatch(cell) for cell in filled(row))


def _lacks_only_corner(row: Cells, width: int) -> bool:
    """Whether this is a header over an index column, which pandas and R leave unnamed."""
    return not row[0] and len(filled(row)) == width - 1


def check_width(columns: int, where: str) -> None:
    if columns > MAX_COLUMNS:
        raise ResourceExhaustedError(f"{where} has more than the limit of {MAX_COLUMNS:,} columns")


def name_columns(header: Cells, where: str) -> dict[str, str]:
    """A distinct, printable name for each column, and its heading as it was typed."""
    check_width(len(header), where)
    stems = [tidy(heading or "") or f"column_{at}" for at, heading in enumerate(header, 1)]
    taken, copies = set(stems), Counter[str]()
    names: dict[str, str] = {}
    for stem, heading in zip(stems, header, strict=True):
        name = stem
        while name in names or (name != stem and name in taken):
            copies[stem] += 1
            name = f"{stem}_{copies[stem] + 1}"
        names[name] = heading or ""
    return names


def tidy(heading: str) -> str:
    name = " ".join(heading.replace("\ufeff", "").split())
    # Polars would take "*" or "^...$" for a pattern that selects many columns.
    return f"({name})" if name == "*" or (name.startswith("^") and name.endswith("$")) else name
