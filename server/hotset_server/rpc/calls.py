"""Answers gRPC calls from a table of methods. Each transport supplies a `GrpcCall`."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping

from google.protobuf.message import DecodeError, Message

from hotset_core.errors import HotsetError, InvalidArgumentError, quoted
from hotset_server.rpc import decoding
from hotset_server.rpc.methods import Method, Streaming, Unary, Watching
from hotset_server.security.authorizer import Access
from hotset_server.transport.admission import shutting_down
from hotset_server.transport.call import TINY_BYTES, Call, Rules
from hotset_server.transport.context import ServerContext, UnimplementedError, status_of
from hotset_server.transport.limits import check_limit
from hotset_server.transport.messages import Body
from hotset_server.transport.stream import SMALL_BYTES

Status = tuple[str, str]
"""The name of a gRPC status, and its message."""

OK: Status = ("OK", "")


class GrpcCall(Call, ABC):
    """Moves one call's messages."""

    __slots__ = ()

    @abstractmethod
    async def receive(self, *, last: bool) -> Body | None:
        """The next message, or None after the last. A stream waits for it without a timeout."""

    @abstractmethod
    async def send(self, message: bytes, *, last: bool) -> None:
        """The `last` message of a call also ends it, with OK."""

    @abstractmethod
    def abort(self, error: HotsetError) -> None:
        """Cancel the call's task, and set `aborted`."""


class Calls:
    """Finds a call's method, and takes the call from its request to its status."""

    def __init__(self, context: ServerContext, methods: Mapping[str, Method]) -> None:
        self._admission, meter = context.admission, context.traffic.meter
        self._methods = {
            path.encode(): (
                method,
                Rules(method.access, method.urgent, meter("grpc", path.rpartition("/")[2])),
            )
            for path, method in methods.items()
        }
        self._unknown = None, Rules(Access.HEALTH, True, meter("grpc", "Unknown"))
        self._between_messages: set[GrpcCall] = set()

    def find(self, path: bytes) -> tuple[Method | None, Rules]:
        return self._methods.get(path, self._unknown)

    async def answer(self, method: Method | None, call: GrpcCall) -> Status:
        """Raises only CancelledError, when the caller has left."""
        try:
            if isinstance(method, Unary):
                with call:
                    reply = await _reply(method, call, await call.receive(last=True))
                await call.send(reply, last=True)
            elif isinstance(method, Streaming):
                await self._stream(method, call)
            elif isinstance(method, Watching):
                await _watch(method, call)
            else:
                with call:
                    raise UnimplementedError(f"there is no method {quoted(call.header(b':path'))}")
        except asyncio.CancelledError:
            if call.aborted is None:
                raise
            return status_of(call.aborted)
        except Exception as error:
            return status_of(error)
        return OK

    def end_idle_streams(self) -> None:
        for call in list(self._between_messages):
            call.abort(shutting_down())

    async def _stream(self, method: Streaming, call: GrpcCall) -> None:
        try:
            call.authorize()
            while (reply := await self._next_reply(method, call)) is not None:
                await call.send(reply, last=False)
        except HotsetError as error:
            call.rules.meter.record(error.status, 0.0)
            raise
        finally:
            call.release()

    async def _next_reply(self, method: Streaming, call: GrpcCall) -> bytes | None:
        """A failed request gets a reply that says so. What this raises ends the stream."""
        if self._admission.draining:
            raise shutting_down()
        self._between_messages.add(call)
        try:
            data = await call.receive(last=False)
        finally:
            self._between_messages.discard(call)
        if data is None:
            return None
        if self._admission.draining:
            raise shutting_down()
        call.authorize()  # Its token may have been withdrawn since it began.
        try:
            with call:
                return await _reply(method, call, data)
        except Exception as error:
            call.release()
            return method.failure(*status_of(error)).SerializeToString()


async def _watch(method: Watching, call: GrpcCall) -> None:
    with call:
        request = await _parse(method, call, await call.receive(last=True))
    async for reply in method.handler(request):
        await call.send(reply.SerializeToString(), last=False)


async def _reply(method: Unary | Streaming, call: GrpcCall, data: Body | None) -> bytes:
    reply = (await method.handler(await _parse(method, call, data), call)).SerializeToString()
    if len(reply) > SMALL_BYTES:
        call.admission.stalled.check_room_for_reply()
    return reply


async def _parse(method: Method, call: GrpcCall, data: Body | None) -> Message:
    if data is None:
        raise InvalidArgumentError("the call ended without a request")
    try:
        if len(data) > TINY_BYTES:
            check_health_size(call, len(data))
            extra = method.extra_cost if isinstance(method, Unary) else None
            await call.claim(decoding.cost(method.request, data, extra))
        return method.request.FromString(data)  # type: ignore[arg-type]
    except DecodeError:
        name = method.request.__name__
        raise InvalidArgumentError(f"the request is not a valid {name}") from None


def check_health_size(call: Call, size: int) -> None:
    """Anyone may ask after our health, so asking must not be able to claim much memory."""
    if call.rules.access is Access.HEALTH:
        check_limit(size, SMALL_BYTES, "bytes in a health check")
