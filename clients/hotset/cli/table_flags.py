"""The flags of every command that reads tables.

Polars is imported only once they are read, since `hotset releases` declares them for `diff` alone.
"""

from typing import TYPE_CHECKING, Annotated

import typer

from hotset.cli.console import split_names
from hotset_core.errors import InvalidArgumentError, quoted

if TYPE_CHECKING:
    from hotset.scoring import Segmenting
    from hotset_offline.tables import ReadOptions

Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The text encoding, such as cp1250 (default: detected)."),
]
Delimiter = Annotated[
    str | None,
    typer.Option(metavar="CHAR", help='What separates cells, or "tab" (default: detected).'),
]
Decimal = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[COLUMN=]MARK",
        help='The decimal mark, "." or ",", where a number such as 1.234 is ambiguous. Repeatable.',
    ),
]
Units = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=UNIT",
        help="A column's unit, as in mileage=km; cells in other units are converted. Repeatable.",
    ),
]
Sheet = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The xlsx sheet to read, by name or number."),
]
HeaderRow = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="The row that names the columns (default: detected)."),
]
Columns = Annotated[
    str | None,
    typer.Option(metavar="A,B,C", help="Names for the columns of a file that has no header."),
]

_MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


def read_options(
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: list[str] | None = None,
    units: list[str] | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    columns: str | None = None,
) -> "ReadOptions":
    from hotset_offline.tables import ReadOptions

    return ReadOptions(
        encoding and _encoding(encoding),
        delimiter and _delimiter(delimiter),
        dict(map(_decimal, decimal or ())),
        dict(map(_unit, units or ())),
        sheet,
        header_row,
        () if columns is None else _columns(columns),
    )


def segmenting(by: str | None, column: str | None, key: str | None) -> "Segmenting":
    from hotset.scoring import Segmenting

    if key is not None and not key.strip():  # As an unset variable in a script leaves it.
        raise typer.BadParameter('it is empty; the global model is "*"', param_hint="--segment")
    try:
        return Segmenting(tuple(split_names(by)), column, key)
    except InvalidArgumentError as error:
        raise typer.BadParameter(str(error)) from None


def _columns(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.split(","))
    if not all(names) or len(set(names)) < len(names):
        raise typer.BadParameter("give every column a name of its own", param_hint="--columns")
    return names


def _encoding(name: str) -> str:
    from hotset_offline.tables.encodings import text_encoding

    try:
        return text_encoding(name)
    except InvalidArgumentError as error:
        raise typer.BadParameter(str(error), param_hint="--encoding") from None


def _delimiter(text: str) -> str:
    delimiter = "\t" if text.lower() in ("tab", "\\t") else text
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or text in '"\r\n':
        raise typer.BadParameter(
            f'{quoted(text)} is not one ASCII punctuation mark, or "tab"', param_hint="--delimiter"
        )
    return delimiter


def _decimal(text: str) -> tuple[str, str]:
    column, _, mark = text.rpartition("=")
    if mark.lower() not in _MARKS:
        raise typer.BadParameter(f'{quoted(mark)} is neither "." nor ","', param_hint="--decimal")
    return column, _MARKS[mark.lower()]


def _unit(text: str) -> tuple[str, str]:
    column, _, unit = text.rpartition("=")
    if not column or not unit.strip():
        raise typer.BadParameter(
            f"{quoted(text)} is not COLUMN=UNIT, as in mileage=km", param_hint="--units"
        )
    return column, unit
