"""How a service declares its methods, whichever transport carries them."""

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple

from google.protobuf.message import Message

from hotset_server.security.authorizer import Access
from hotset_server.transport.call import Call
from hotset_server.transport.messages import Body

STATUS_CODES = {
    name: code
    for code, name in enumerate(
        "OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS "  # noqa: SIM905
        "PERMISSION_DENIED RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE "
        "UNIMPLEMENTED INTERNAL UNAVAILABLE DATA_LOSS UNAUTHENTICATED".split()
    )
}


class Unary(NamedTuple):
    """A method with one request and one reply."""

    request: type[Message]
    handler: Callable[[Any, Call], Awaitable[Message]]
    access: Access = Access.READ
    urgent: bool = False
    """It must get through to an overloaded or draining server."""
    extra_cost: Callable[[Body], int] | None = None
    """The memory that the handler builds from a large request, beyond the usual."""


class Streaming(NamedTuple):
    """A method with a reply for each request of a stream, in order."""

    request: type[Message]
    handler: Callable[[Any, Call], Awaitable[Message]]
    failure: Callable[[str, str], Message]
    """Makes the reply to a failed request, from its status and message."""
    access: Access = Access.READ
    urgent: bool = False


class Watching(NamedTuple):
    """A health method with one request and any number of replies."""

    request: type[Message]
    handler: Callable[[Any], AsyncIterator[Message]]
    access: Access = Access.HEALTH
    urgent: bool = True


Method = Unary | Streaming | Watching


def service(name: str, /, **methods: Method) -> dict[str, Method]:
    """The methods by their paths."""
    return {f"/{name}/{method_name}": method for method_name, method in methods.items()}
