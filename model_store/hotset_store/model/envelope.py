"""The frame around every model file: a version, three parts, and a checksum for each.

The parts are a JSON header, a body, and an appendix that only explanations read.
"""

import json
import struct
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

from xxhash import xxh3_64, xxh3_64_intdigest

from hotset_core.errors import DataLossError
from hotset_store.model.interface import Kind

VERSION = 2

_MAGIC = b"\x89HOTSET\n"
_KINDS: tuple[Kind, ...] = ("packed", "joblib")
# Magic, header checksum; then, covered by it: version, kind, header size, body size and checksum.
_PREFIX_1 = struct.Struct("<8sQHHIQQ")
# Format 2 adds the appendix's size and checksum.
_PREFIX = struct.Struct(_PREFIX_1.format + "QQ")
_COVERED_FROM = 16
_CHUNK = 2**16
_EMPTY_CHECKSUM = xxh3_64_intdigest(b"")

PREFIX_SIZE = _PREFIX.size
"""The most bytes that `Envelope.of` looks at."""

Header = dict[str, Any]


class Envelope(NamedTuple):
    """A model file's fixed prefix, which locates and verifies its parts."""

    kind: Kind
    version: int
    header_start: int
    body_start: int
    appendix_start: int
    header_checksum: int
    body_checksum: int
    appendix_checksum: int

    @classmethod
    def of(cls, prefix: bytes, file_size: int) -> "Envelope":
        """Read the start of a file, and check that the rest is as long as that says."""
        if len(prefix) < PREFIX_SIZE or not prefix.startswith(_MAGIC):
            raise DataLossError("it does not start like a Hotset model file")
        _, header_sum, version, kind, header_size, body_size, body_sum, rest, rest_sum = (
            _PREFIX.unpack_from(prefix)
        )
        start = PREFIX_SIZE
        if version == 1:
            start, rest, rest_sum = _PREFIX_1.size, 0, _EMPTY_CHECKSUM
        elif version != VERSION:
            raise DataLossError(
                f"it is in model format {version} and this Hotset reads up to format {VERSION}; "
                "if a newer one wrote it, upgrade Hotset"
            )
        end = start + header_size + body_size
        if end + rest != file_size:
            raise DataLossError(f"it holds {file_size} bytes where {end + rest} were written")
        if kind >= len(_KINDS):
            raise DataLossError("its kind is unknown")
        places = start, start + header_size, end
        # Calling the class would go through Python, and this is on the path of every miss.
        return tuple.__new__(cls, (_KINDS[kind], version, *places, header_sum, body_sum, rest_sum))

    def header_text(self, start: bytes) -> bytes:
        """The header's verified JSON, out of the file's first `body_start` bytes or more."""
        if xxh3_64_intdigest(start[_COVERED_FROM : self.body_start]) != self.header_checksum:
            raise DataLossError("its header does not match its checksum")
        return start[self.header_start : self.body_start].rstrip()

    def header(self, start: bytes) -> Header:
        return parse_header(self.header_text(start))

    def check_body(self, body: bytes) -> None:
        _expect(xxh3_64_intdigest(body), self.body_checksum)

    def check_appendix(self, appendix: bytes) -> None:
        _expect(xxh3_64_intdigest(appendix), self.appendix_checksum)

    def seek_body(self, file: BinaryIO) -> None:
        """Check the body and the appendix without holding them, and go to the body's start."""
        file.seek(self.body_start)
        body, appendix = xxh3_64(), xxh3_64()
        while chunk := file.read(min(_CHUNK, self.appendix_start - file.tell())):
            body.update(chunk)
        while chunk := file.read(_CHUNK):
            appendix.update(chunk)
        _expect(body.intdigest(), self.body_checksum)
        _expect(appendix.intdigest(), self.appendix_checksum)
        file.seek(self.body_start)


def _expect(checksum: int, expected: int) -> None:
    if checksum != expected:
        raise DataLossError("its contents do not match their checksum")


def parse_header(text: bytes) -> Header:
    try:
        header = json.loads(text.decode())
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict):
        raise DataLossError("its header is not a JSON object")
    return header


def seal(kind: Kind, header: Mapping[str, object], body: bytes, appendix: bytes = b"") -> bytes:
    """A whole model file."""
    text = json.dumps(header, separators=(",", ":"), allow_nan=False).encode()
    text += b" " * (-len(text) % 8)
    parts = [number for part in (body, appendix) for number in (len(part), xxh3_64_intdigest(part))]
    fields = VERSION, _KINDS.index(kind), len(text), *parts
    covered = _PREFIX.pack(_MAGIC, 0, *fields)[_COVERED_FROM:] + text
    prefix = _PREFIX.pack(_MAGIC, xxh3_64_intdigest(covered), *fields)
    return b"".join((prefix, text, body, appendix))
