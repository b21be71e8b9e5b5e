"""JSON and JSON Lines. Numbers keep their spelling, and a bad line costs only its own row."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError
from hotset_offline.tables import headers
from hotset_offline.tables.encodings import Text
from hotset_offline.tables.formats.spool import Literal, Row, Spool
from hotset_offline.tables.source import MAX_ROW_BYTES, Source
from hotset_offline.tables.streams import scratch_folder

_OPENING = re.compile(r'\s*(?:\[\s*(?:[\[{]|\]\s*$)|\{\s*["}])')
MAX_VALUE_LENGTH = 2**26
"""Limits one value. An array at the top is streamed, so may be of any size."""

_DECODER = json.JSONDecoder(
    parse_float=Literal, parse_int=Literal, parse_constant=lambda word: word, strict=False
)
_SEPARATORS = re.compile(r"[\s,]*")


@dataclass(frozen=True, slots=True)
class _Unparsed:
    line: str
    reason: str


def is_json(text: Text) -> bool:
    """A file that is named as JSON counts even if it starts badly, so that its error says so."""
    head = text.head(4096)
    named = text.stream.name.lower().removesuffix(".gz").endswith((".json", ".jsonl", ".ndjson"))
    return bool(_OPENING.match(head)) or (named and "{" in head)


def open_json(text: Text, columns: Sequence[str], scratch: ExitStack) -> Source:
    name, keys = text.stream.name, _Keys(text.stream.name)
    try:
        is_lines = _is_lines(text.head(2 * MAX_ROW_BYTES))
        values = _lines(text) if is_lines else _document(text, columns)
        spool = Spool(
            (keys.row(number, value) for number, value in enumerate(values, 1)),
            scratch_folder(scratch),
        )
    except RecursionError:
        raise InvalidArgumentError(f"{name} is nested too deeply to be a table") from None
    if not keys.headings:
        kind = InvalidArgumentError if spool.width else headers.EmptyFileError
        raise kind(f"{name} holds no rows; they must be JSON objects")
    headings = headers.name_columns(keys.headings, name)
    return Source(name, headings, partial(spool.blocks, list(headings)))


class _Keys:
    """Gives each key a column. Rows that spell a key in different ways share one."""

    def __init__(self, where: str) -> None:
        self.headings: list[str] = []
        self._where = where
        self._exact: dict[str, int] = {}
        self._loose: dict[str, int] = {}

    def row(self, number: int, value: object) -> Row:
        if isinstance(value, _Unparsed):
            return Row(number, [value.line], value.reason)
        if not isinstance(value, dict):
            fault = None if value is None else "the row is not a JSON object"
            return Row(number, [_cell(value)], fault)
        if list(value) == self.headings:
            items = value.values()
            return Row(number, [item if isinstance(item, str) else _cell(item) for item in items])
        if not value.keys() <= self._exact.keys():
            self._learn(list(value))
        cells: list[str | None] = [None] * len(self.headings)
        for key, item in value.items():
            if cells[at := self._exact[key]] is not None:
                return Row(number, cells, "the row spells one key in two ways")
            cells[at] = _cell(item)
        return Row(number, cells)

    def _learn(self, keys: list[str]) -> None:
        taken = {self._exact[key] for key in keys if key in self._exact}
        for key in (key for key in keys if key not in self._exact):
            at = self._loose.setdefault(headers.loose(key), len(self.headings))
            if at in taken or at == len(self.headings):
                at = len(self.headings)
                self.headings.append(key.encode(errors="backslashreplace").decode())
            self._exact[key] = at
            taken.add(at)
        headers.check_width(len(self.headings), self._where)


def _cell(value: object) -> str | None:
    return value if value is None or isinstance(value, str) else Literal(_spelt(value))


def _spelt(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{_spelt(key)}:{_spelt(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_spelt, value)) + "]"
    return value if isinstance(value, Literal) else json.dumps(value, ensure_ascii=False)


def _is_lines(head: str) -> bool:
    lines = [line for line in _split(head.strip())[:40] if line.strip()]
    in_array = head.lstrip().startswith("[") or any(line.endswith("[") for line in lines[:1])
    objects = sum(isinstance(_parsed(line), dict) for line in lines)
    return len(lines) > 1 and objects >= len(lines) / 2 and not in_array


def _split(text: str) -> list[str]:
    """Unlike `splitlines`, this leaves alone the separators that JSON strings may hold."""
    return text.replace("\r", "\n").split("\n")


def _lines(text: Text) -> Iterator[object]:
    rest = ""
    for chunk in chain(text.chunks(), ["\n"]):
        *lines, rest = _split(rest + chunk)
        if len(rest) > MAX_ROW_BYTES:
            raise ResourceExhaustedError(
                f"{text.stream.name} has a line longer than the limit of"
                f" {MAX_ROW_BYTES:,} characters"
            )
        yield from (_parsed(line) for line in lines if line.strip())


def _parsed(line: str) -> object:
    try:
        return _DECODER.decode(line)
    except json.JSONDecodeError as error:
        return _Unparsed(line, f"the line is not valid JSON: {error.msg.removesuffix(' at')}")


def _document(text: Text, columns: Sequence[str]) -> Iterator[object]:
    in_array = text.head(MAX_ROW_BYTES).lstrip().startswith("[")
    values = _Scanner(text).values(in_array)
    first = list(islice(values, 2))
    if first and isinstance(first[0], list):
        if columns and first[0] != list(columns):
            return _under_header(list(columns), chain(first, values))
        return _under_header(first[0], chain(first[1:], values))
    if len(first) == 1 and isinstance(first[0], dict) and not in_array:
        return _unwrapped(first[0])
    return chain(first, values)


def _under_header(header: list[object], rows: Iterator[Any]) -> Iterator[object]:
    names = list(headers.name_columns([_cell(name) for name in header], "the header"))
    for row in rows:
        if isinstance(row, list) and len(row) == len(names):
            yield dict(zip(names, row, strict=True))
        else:
            yield _Unparsed(_spelt(row), f"the row is not a list of {len(names)} cells")


def _unwrapped(document: dict[str, Any]) -> Iterator[object]:
    """The rows in a lone object: under one of its keys, or by column, as pandas writes them."""
    items = list(document.values())
    tables = [item for item in items if item and isinstance(item, list) and type(item[0]) is dict]
    if len(tables) == 1:
        return iter(tables[0])
    if all(isinstance(document.get(key), list) for key in ("columns", "data")):
        return _under_header(document["columns"], iter(document["data"]))
    if all(isinstance(item, list) and len(item) == len(items[0]) for item in items):
        return (dict(zip(document, row, strict=True)) for row in zip(*items, strict=True))
    if all(isinstance(item, dict) for item in items):
        if all(key.isdigit() for key in document):
            return iter(items)
        labels = dict.fromkeys(label for item in items for label in item)
        return ({key: item.get(label) for key, item in document.items()} for label in labels)
    return iter([document])


class _Scanner:
    """Decodes one value after another, holding little more of the text than the current one."""

    def __init__(self, text: Text) -> None:
        self._name, self._chunks = text.stream.name, text.chunks()
        self._text, self._at, self._lines = "", 0, 0

    def values(self, in_array: bool) -> Iterator[Any]:
        if in_array:
            self._peek()
            self._at += 1
        while self._peek() not in ("", "]"):
            yield self._value()
        if in_array and not self._peek():
            raise InvalidArgumentError(f"{self._name} is cut off: its array never closes")
        self._at += in_array
        if self._peek():
            raise self._invalid(json.JSONDecodeError("Extra data", self._text, self._at))

    def _peek(self) -> str:
        while True:
            gap = _SEPARATORS.match(self._text, self._at)
            self._at = gap.end() if gap else self._at
            if self._at < len(self._text) or not self._read_on():
                return self._text[self._at : self._at + 1]

    def _value(self) -> Any:
        while True:
            try:
                value, self._at = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                final = len(self._text) - error.pos > MAX_ROW_BYTES
                if final or not self._read_on():
                    raise self._invalid(error) from None
            else:
                return value

    def _read_on(self) -> bool:
        """Double what is held, so that a long value is decoded only a few times over."""
        held = len(self._text) - self._at
        if held > MAX_VALUE_LENGTH:
            raise ResourceExhaustedError(
                f"{self._name} holds a value longer than the limit of {MAX_VALUE_LENGTH:,}"
                " characters. Save it as JSON Lines, or as one array of rows"
            )
        more = ""
        for chunk in self._chunks:
            if len(more := more + chunk) > held:
                break
        if more:
            self._lines += self._text.count("\n", 0, self._at)
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)

    def _invalid(self, error: json.JSONDecodeError) -> InvalidArgumentError:
        return InvalidArgumentError(
            f"{self._name}, line {self._lines + error.lineno}: this is not valid JSON:"
            f" {error.msg.removesuffix(' at')}"
        )
