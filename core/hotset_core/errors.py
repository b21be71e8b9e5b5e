"""Every error that Hotset raises on purpose.

HotsetError
├── InvalidArgumentError     a bad feature, key, file or setting
├── NotFoundError            no such model, version or store
├── ResourceExhaustedError   past a stated limit
│   └── OverloadedError      too busy just now; worth retrying
├── DataLossError            a damaged model or store
├── UnavailableError         the server or its store is out of reach; worth retrying
├── DeadlineExceededError    no answer in time
├── UnauthenticatedError     no token, or a wrong one
└── PermissionDeniedError    not allowed with this token or these settings
"""

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_QUOTE = 80


class HotsetError(Exception):
    """The base of the tree. The message is fit to show to a user as it is."""

    status = "INTERNAL"


class InvalidArgumentError(HotsetError):
    status = "INVALID_ARGUMENT"


class NotFoundError(HotsetError):
    status = "NOT_FOUND"


class ResourceExhaustedError(HotsetError):
    status = "RESOURCE_EXHAUSTED"


class OverloadedError(ResourceExhaustedError):
    pass


class DataLossError(HotsetError):
    status = "DATA_LOSS"


class UnavailableError(HotsetError):
    status = "UNAVAILABLE"


class DeadlineExceededError(HotsetError):
    status = "DEADLINE_EXCEEDED"


class UnauthenticatedError(HotsetError):
    status = "UNAUTHENTICATED"


class PermissionDeniedError(HotsetError):
    status = "PERMISSION_DENIED"


_BY_STATUS = {kind.status: kind for kind in HotsetError.__subclasses__()}


def error_for(status: str, message: str) -> HotsetError:
    """The error that a canonical status name stands for."""
    return _BY_STATUS.get(status, HotsetError)(message)


def quoted(text: str) -> str:
    """A user's text, made short and printable enough to stand in a message."""
    short = text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "…"
    return '"' + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in short) + '"'


def suggestion(word: str, known: Iterable[str]) -> str:
    """'; did you mean "x"?' for the nearest known word, or nothing if none is near."""
    folded = {name[:_LONGEST_QUOTE].casefold(): name for name in known}
    near = get_close_matches(word[:_LONGEST_QUOTE].casefold(), folded, n=1)
    return f"; did you mean {quoted(folded[near[0]])}?" if near else ""
