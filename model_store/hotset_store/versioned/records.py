"""The store's small files: JSON that carries its own checksum."""

import json
from typing import Any

import xxhash

from hotset_core.errors import DataLossError

_OPENING = b'{"checksum":"%s","record":'
_CLOSING = b"}\n"
_BODY = slice(len(_OPENING % (b"0" * 16)), -len(_CLOSING))


def seal(record: object) -> bytes:
    return _wrap(json.dumps(record, separators=(",", ":")).encode())


def unseal(data: bytes, what: str) -> Any:
    if _wrap(data[_BODY]) != data:
        raise DataLossError(f"{what} is damaged: its checksum does not match")
    return json.loads(data[_BODY].decode())


def _wrap(body: bytes) -> bytes:
    return _OPENING % xxhash.xxh3_64_hexdigest(body).encode() + body + _CLOSING


def numbered(folder: str, number: int) -> str:
    """The name of an entry in one of the numbered logs."""
    return f"{folder}{number:012d}.json"
