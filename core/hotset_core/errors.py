"""Every error that Hotset raises on purpose. Each has the name of its gRPC status."""

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_QUOTE = 80


class HotsetError(Exception):
    """The base of the tree. The message is fit to show to a user as it is."""

    status = "INTERNAL"


class InvalidArgumentError(HotsetError):
    """A bad feature, key, file or setting."""

    status = "INVALID_ARGUMENT"


class NotFoundError(HotsetError):
    """No such model, version or store."""

    status = "NOT_FOUND"


class ResourceExhaustedError(HotsetError):
    """Past a stated limit."""

    status = "RESOURCE_EXHAUSTED"


class OverloadedError(ResourceExhaustedError):
    """Too busy just now; worth retrying."""


class DataLossError(HotsetError):
    """A damaged model or store."""

    status = "DATA_LOSS"


class UnavailableError(HotsetError):
    """The server or its store is out of reach; worth retrying."""

    status = "UNAVAILABLE"


class DeadlineExceededError(HotsetError):
    """No answer in time."""

    status = "DEADLINE_EXCEEDED"


class UnauthenticatedError(HotsetError):
    """No token, or a wrong one."""

    status = "UNAUTHENTICATED"


class PermissionDeniedError(HotsetError):
    """Not allowed with this token or these settings."""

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
