"""Telling a text file's encoding, and reading it as UTF-8."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_offline.tables.codepages import likeliest_code_page
from hotset_offline.tables.east_asian import east_asian_encoding
from hotset_offline.tables.streams import Stream

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY_BYTES = "hotset-stray-bytes"
_SNIFFED_BYTES = 4096
_SAMPLED_WORDS = 2000
# No East Asian encoding uses a byte under "0" as the second of a character.
_HIGH_CELL = re.compile(rb"(?<![0-\xff])[0-\x7f]*+[\x80-\xff][0-\xff]*+")
_ISO_2022_JP = b"\x1b$B"
_HIGH_WORD = re.compile(rb"(?<![0-9A-Za-z])[0-9A-Za-z]*+[\x80-\xff][0-9A-Za-z\x80-\xff]*+")


@dataclass(frozen=True, slots=True)
class Text:
    """A stream of bytes and the encoding that decodes it."""

    stream: Stream
    encoding: str
    errors: str = "strict"

    def guess(self) -> str | None:
        """What to tell a user who did not name the encoding."""
        if self.errors == _STRAY_BYTES:
            return "a few bytes are not UTF-8 like the rest, and were read as cp1252"
        if not self.encoding.startswith("utf"):
            return f"read as {self.encoding}; if letters look wrong, pass --encoding"
        return None

    def head(self, length: int) -> str:
        text = ""
        for chunk in self.chunks():
            if len(text := text + chunk) >= length:
                break
        return text[:length]

    def chunks(self) -> Iterator[str]:
        decoder = codecs.getincrementaldecoder(self.encoding)(self.errors)
        lines = 1
        try:
            for index, chunk in enumerate(self.stream.chunks()):
                text = decoder.decode(chunk)
                yield text if index else text.lstrip("\ufeff")
                lines += text.count("\n")
            decoder.errors = "replace"  # A file that is cut off may end in half a letter.
            yield decoder.decode(b"", final=True)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                lines += error.object[: error.start].decode(self.encoding, "replace").count("\n")
            raise InvalidArgumentError(
                f"{self.stream.name}, line {lines}: this is not {self.encoding} text."
                " Name the file's encoding with --encoding"
            ) from None


def open_text(stream: Stream, encoding: str | None) -> Text:
    head = stream.head(_SNIFFED_BYTES)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    told = encoding and text_encoding(encoding)
    known = marked or told or _wide(head, stream.name)
    if not known and _ISO_2022_JP in head:
        known = "iso2022_jp"
    return Text(stream, known) if known else _narrow(stream)


def text_encoding(name: str) -> str:
    try:
        b"\0\0\0\0".decode(name)
    except (LookupError, ValueError):
        raise InvalidArgumentError(f"{quoted(name)} is not a known text encoding") from None
    return codecs.lookup(name).name


def _wide(head: bytes, name: str) -> str | None:
    """UTF-16 without a mark shows in the zero half of every digit, delimiter and line end."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 16 and min(even, odd) <= max(even, odd) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(byte < 9 or 13 < byte < 26 for byte in head) > len(head) / 50:
        raise InvalidArgumentError(
            f"{name} is not a table in CSV, TSV, JSON, JSON Lines, Parquet or xlsx format"
        )
    return None


def _narrow(stream: Stream) -> Text:
    """The whole file is checked: the one byte that is not UTF-8 may be its last."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for chunk in stream.chunks():
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return _code_page(stream)
    return Text(stream, "utf-8")


def _code_page(stream: Stream) -> Text:
    found: set[bytes] = set()
    for chunk in stream.chunks():
        if not chunk.isascii():
            found.update(_HIGH_CELL.findall(chunk))
        if len(found) >= _SAMPLED_WORDS:
            break
    if codec := east_asian_encoding([cell[:256] for cell in _sample(found)], stream.name):
        return Text(stream, codec)
    sample = _sample({word[:64] for word in _HIGH_WORD.findall(b" ".join(found))})
    # Text that is mostly UTF-8 had other text pasted in. A code page would garble the rest.
    if sum(word.decode(errors="ignore").encode() == word for word in sample) >= len(sample) / 2:
        return Text(stream, "utf-8", _STRAY_BYTES)
    return Text(stream, likeliest_code_page(sample, stream.name))


def _sample(words: set[bytes]) -> list[bytes]:
    return sorted(words)[:: len(words) // _SAMPLED_WORDS + 1]


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_windows_1252)
