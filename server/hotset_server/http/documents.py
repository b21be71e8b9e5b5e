"""JSON in and out: what reading it costs, and checks that say where it is wrong."""

import json
import math
from collections import Counter
from typing import Any, TypeVar

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_server.http.exchange import Response
from hotset_server.transport.limits import check_release
from hotset_server.transport.messages import Body

_T = TypeVar("_T")

# The most that Python builds for each mark, beside the characters themselves.
_BYTES_PER_MARK = {b",": 56, b'"': 48, b"[": 104, b"{": 192, b":": 96}
_KINDS = {dict: "an object", list: "an array", str: "text", bool: "true or false"}
_REQUIRED: Any = object()


def reading_cost(document: Body) -> int:
    """The most memory that parsing takes. A few bytes of JSON can make a large object."""
    # The bytes, their decoding, and the strings cut from that; one wide character widens them all.
    narrow = document.isascii() and b"\\u" not in document
    marks = sum(size * document.count(mark) for mark, size in _BYTES_PER_MARK.items())
    return len(document) * (3 if narrow else 12) + marks


def read_object(document: Body) -> dict[str, Any]:
    try:
        parsed = _decode(_text(document))
    except json.JSONDecodeError as error:
        raise InvalidArgumentError(f"the body is not valid JSON: {error}") from None
    except UnicodeError:
        raise InvalidArgumentError("the body is not JSON in UTF-8") from None
    except (ValueError, RecursionError):
        raise InvalidArgumentError("the body nests too deep, or a number is too long") from None
    return expect(parsed, dict, "the body")


def expect(value: object, kind: type[_T], what: str) -> _T:
    if type(value) is not kind:
        raise InvalidArgumentError(f"{what} must be {_KINDS.get(kind, 'a whole number')}")
    return value


def member(parent: dict[str, Any], name: str, kind: type[_T], default: _T = _REQUIRED) -> _T:
    """A member of an object. Null is the same as absent."""
    if (value := parent.get(name)) is not None:
        return value if type(value) is kind else expect(value, kind, f'"{name}"')
    if default is _REQUIRED:
        raise InvalidArgumentError(f'"{name}" is missing')
    return default


def release(parent: dict[str, Any]) -> int | None:
    """The release that an object names, if it names one."""
    number = parent.get("release")
    return None if number is None else check_release(expect(number, int, '"release"'))


def finite(number: float) -> float | None:
    """JSON has no NaN."""
    return number if math.isfinite(number) else None


def write(document: object) -> bytes:
    return _encode(document).encode() + b"\n"


def reply(document: object, status: int = 200) -> Response:
    return Response(write(document), "application/json", status)


def _text(document: Body) -> str:
    """UTF-8, or what Windows tools save: UTF-16 or UTF-32, with or without a mark."""
    encoding = "utf-8" if document.startswith(b'{"') else json.detect_encoding(document)
    return document.decode(encoding, "surrogatepass")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise InvalidArgumentError(f"{quoted(name)} appears twice in one object")
    return members


# Made once: `json.loads` and `json.dumps` would make them for each call.
_decode = json.JSONDecoder(object_pairs_hook=_without_repeats).decode
_encode = json.JSONEncoder(allow_nan=False, check_circular=False, separators=(",", ":")).encode
