"""The frame around every model file: a version, a JSON header, a body, and a checksum for each."""

import json
import struct
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

from xxhash import xxh3_64, xxh3_64_intdigest

from hotset_core.errors import DataLossError
from hotset_store.model.interface import Kind

VERSION = 1

_MAGIC = b"\x89HOTSET\n"
_KINDS: tuple[Kind, ...] = ("packed", "joblib")
# Magic, header checksum; then, covered by it: version, kind, header size, body size and checksum.
_PREFIX = struct.Struct("<8sQHHIQQ")
_COVERED_FROM = 16
_CHUNK = 2**16

PREFIX_SIZE = _PREFIX.size

Header = dict[str, Any]


class Envelope(NamedTuple):
    """A model file's fixed prefix, which locates and verifies its header and body."""

    kind: Kind
    body_start: int
    header_checksum: int
    body_checksum: int

    @classmethod
    def of(cls, prefix: bytes, file_size: int) -> "Envelope":
        """Read the start of a file, and check that the rest is as long as that says."""
        if len(prefix) < PREFIX_SIZE or not prefix.startswith(_MAGIC):
            raise DataLossError("it does not start like a Hotset model file")
        _, header_sum, version, kind, header_size, body_size, body_sum = _PREFIX.unpack_from(prefix)
        if version != VERSION:
            raise DataLossError(
                f"it is in model format {version} and this Hotset reads format {VERSION}; "
                "if a newer one wrote it, upgrade Hotset"
            )
        if (whole := PREFIX_SIZE + header_size + body_size) != file_size:
            raise DataLossError(f"it holds {file_size} bytes where {whole} were written")
        if kind >= len(_KINDS):
            raise DataLossError("its kind is unknown")
        return cls(_KINDS[kind], PREFIX_SIZE + header_size, header_sum, body_sum)

    def header(self, start: bytes) -> Header:
        """The header, out of the file's first `body_start` bytes or more."""
        if xxh3_64_intdigest(start[_COVERED_FROM : self.body_start]) != self.header_checksum:
            raise DataLossError("its header does not match its checksum")
        try:
            header, _ = _decode_json(start[PREFIX_SIZE : self.body_start].decode())
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict):
            raise DataLossError("its header is not a JSON object")
        return header

    def body(self, data: bytes) -> memoryview:
        """The body, out of the whole file."""
        body = memoryview(data)[self.body_start :]
        self._expect(xxh3_64_intdigest(body))
        return body

    def seek_body(self, file: BinaryIO) -> None:
        """Check the body without holding it, and leave the file at its start."""
        file.seek(self.body_start)
        checksum = xxh3_64()
        while chunk := file.read(_CHUNK):
            checksum.update(chunk)
        self._expect(checksum.intdigest())
        file.seek(self.body_start)

    def _expect(self, checksum: int) -> None:
        if checksum != self.body_checksum:
            raise DataLossError("its contents do not match their checksum")


_decode_json = json.JSONDecoder().raw_decode


def seal(kind: Kind, header: Mapping[str, object], body: bytes) -> bytes:
    """A whole model file."""
    text = json.dumps(header, separators=(",", ":"), allow_nan=False).encode()
    text += b" " * (-len(text) % 8)  # The kernel reads doubles straight out of the body.
    fields = VERSION, _KINDS.index(kind), len(text), len(body), xxh3_64_intdigest(body)
    covered = _PREFIX.pack(_MAGIC, 0, *fields)[_COVERED_FROM:] + text
    return b"".join((_PREFIX.pack(_MAGIC, xxh3_64_intdigest(covered), *fields), text, body))
