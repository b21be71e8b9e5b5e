"""Bounds the memory that a message takes once it is parsed, before it is parsed.

Two bytes on the wire can become an object of over a hundred, so a message's size says too little.
"""

import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError, Message

from hotset_core.errors import ResourceExhaustedError
from hotset_core.sizes import KIB, MIB
from hotset_server.transport.limits import check_limit, widening_bytes
from hotset_server.transport.messages import Body
from hotset_server.transport.stream import SMALL_BYTES

_MAX_GROWTH = 96
"""The most that parsing takes for each byte, as measured on messages of empty maps."""

_MAX_FIELDS = 2**17
_MEDIUM_BYTES, _MAX_MEDIUM_FIELDS = 64 * KIB, 128
_OBJECT_BYTES = 256
# An array grows by doubling, and leaves its old copies behind.
_TEXT_BYTES, _NUMBER_BYTES = 3 * 16, 3 * 8
_VARINT, _FIXED64, _DELIMITED, _FIXED32 = 0, 1, 2, 5
_TEXTS = (FieldDescriptor.TYPE_STRING, FieldDescriptor.TYPE_BYTES)
_FLOATS = (FieldDescriptor.TYPE_FLOAT, FieldDescriptor.TYPE_DOUBLE)


class Field(NamedTuple):
    """One field on the wire."""

    number: int
    content: memoryview
    """Empty unless the field has a length."""


def cost(kind: type[Message], data: Body, extra: Callable[[Body], int] | None = None) -> int:
    """The memory to parse and answer a message, beyond the message itself.

    A small message, or a wide row, is charged the worst case: to walk it would take longer than
    to answer it.
    """
    size = len(data)
    if size <= SMALL_BYTES:
        return _MAX_GROWTH * size
    try:
        skim = _Skim(_MAX_FIELDS if size > _MEDIUM_BYTES else _MAX_MEDIUM_FIELDS)
        objects = skim.objects(kind.DESCRIPTOR, memoryview(data))
    except ResourceExhaustedError:
        if size > _MEDIUM_BYTES:
            raise
        return _MAX_GROWTH * size
    # It is copied in parsing and again into arrays; and thin rows bring larger results.
    copies = 2 * size + min(12 * size, 8 * MIB)
    return objects + copies + (extra(data) if extra else 0)


def fields(message: memoryview) -> Iterator[Field]:
    at = 0
    while at < len(message):
        field, at = _field(message, at)
        yield field


def varint(data: memoryview, start: int) -> tuple[int, int]:
    """The number at `start`, and where it ends."""
    number = 0
    for place, byte in enumerate(data[start : start + 10]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return number, start + place + 1
    raise DecodeError


class _Skim:
    """Walks a message's fields without building them, and refuses one with too many to walk."""

    def __init__(self, max_fields: int) -> None:
        self._fields, self._max_fields = 0, max_fields

    def objects(self, descriptor: Any, message: memoryview) -> int:
        """The bytes that parsing builds, other than one copy of the message."""
        total = at = 0
        while at < len(message):
            self._fields += 1
            check_limit(self._fields, self._max_fields, "or more fields")
            (number, content), at = _field(message, at)
            if (field := descriptor.fields_by_number.get(number)) is None:
                total += _TEXT_BYTES
            elif field.message_type is not None:
                total += _OBJECT_BYTES + self.objects(field.message_type, content)
            elif field.type in _TEXTS:
                if field.type == FieldDescriptor.TYPE_STRING:
                    total += widening_bytes(content)
                total += _TEXT_BYTES
                if field.is_repeated and (run := _short_texts(number).match(message, at)):
                    total += _TEXT_BYTES * run[0].count(number << 3 | _DELIMITED)
                    at = run.end()
            elif field.is_repeated:
                packed = 0 if field.type in _FLOATS else _count_varints(content)
                total += _NUMBER_BYTES * (1 + packed)
        return total


def _field(message: memoryview, at: int) -> tuple[Field, int]:
    tag, at = varint(message, at)
    size, wire_type = 0, tag & 7
    if wire_type == _DELIMITED:
        size, at = varint(message, at)
    elif wire_type == _VARINT:
        _, at = varint(message, at)
    elif wire_type in (_FIXED64, _FIXED32):
        at += 8 if wire_type == _FIXED64 else 4
    return Field(tag >> 3, message[at : at + size]), at + size


def _count_varints(packed: memoryview) -> int:
    if len(packed) < 64:
        return len(packed)
    return int(np.count_nonzero(np.frombuffer(packed, np.int8) >= 0))


@cache
def _short_texts(number: int) -> re.Pattern[bytes]:
    """Matches a run of a field's elements that are under 128 bytes, far faster than Python can."""
    lengths = b"|".join(rb"\x%02x.{%d}" % (length, length) for length in range(128))
    return re.compile(rb"(?:\x%02x(?>%b))++" % (number << 3 | _DELIMITED, lengths), re.DOTALL)
