"""What every call goes through: authorization, admission, decoding, statuses and metering.

All of it is here, not in interceptors, which would cost a hit more than its prediction does.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from hotset_core.errors import (
    HotsetError,
    InvalidArgumentError,
    ResourceExhaustedError,
    UnavailableError,
)
from hotset_server.rpc.door import Door, end_call
from hotset_server.rpc.relay import relay
from hotset_server.security.authorizer import Access
from hotset_server.transport.admission import SMALL_BYTES, message_cost
from hotset_server.transport.context import ServerContext, status_of

_Request = TypeVar("_Request", bound=Message)

Context = grpc.aio.ServicerContext
Method = tuple[str, "grpc.RpcMethodHandler[Any, Any]"]
Behaviour = Callable[[_Request, "Context[Any, Any]"], Awaitable[Message]]


def service(name: str, *methods: Method) -> grpc.GenericRpcHandler:
    return grpc.method_handlers_generic_handler(name, dict(methods))


def _cost_by_size(message: bytes) -> int:
    return message_cost(len(message))


def _refuse_large(message: bytes) -> int:
    """Anyone may ask after our health, so asking must not be able to claim memory."""
    raise ResourceExhaustedError(f"a health check may hold up to {SMALL_BYTES:,} bytes")


class Calls:
    """Makes method handlers from plain async functions."""

    def __init__(self, server_context: ServerContext) -> None:
        self._admission, self._authorizer, self._traffic = (
            server_context.admission,
            server_context.authorizer,
            server_context.traffic,
        )
        self._idle_streams: set[Context[Any, Any]] = set()

    def unary(
        self,
        name: str,
        kind: type[_Request],
        behaviour: Behaviour[_Request],
    ) -> Method:
        door = Door(self._admission, _cost_by_size, bulky=False)
        return self._unary(name, kind, behaviour, Access.READ, self._admission, door)

    def bulky(
        self,
        name: str,
        kind: type[_Request],
        behaviour: Behaviour[_Request],
        cost: Callable[[bytes], int] = _cost_by_size,
    ) -> Method:
        """A call whose messages are often large. `cost` is the memory that such a one needs."""
        door = Door(self._admission, cost, bulky=True)
        return self._unary(name, kind, behaviour, Access.READ, self._admission, door)

    def control(
        self, name: str, kind: type[_Request], behaviour: Behaviour[_Request], access: Access
    ) -> Method:
        """A call that must get through to an overloaded or draining server."""
        cost = _refuse_large if access is Access.HEALTH else _cost_by_size
        door = Door(self._admission, cost, bulky=False)
        return self._unary(name, kind, behaviour, access, nullcontext(), door)

    def _unary(
        self,
        name: str,
        kind: type[_Request],
        behaviour: Behaviour[_Request],
        access: Access,
        admission: AbstractContextManager[None],
        door: Door,
    ) -> Method:
        admission, check, meter = self._admission, self._check, self._traffic.meter("grpc", name)

        async def handle(_: object, context: "Context[Any, Any]") -> bytes:
            started, status = perf_counter(), "CANCELLED"
            try:
                check(access, context)
                with admission:
                    data, claim = await door.receive(context)
                    try:
                        reply = (await behaviour(_parse(kind, data), context)).SerializeToString()
                    finally:
                        if claim:
                            admission.release(claim)
                if len(reply) > SMALL_BYTES:
                    _when_done(context, admission.hold_reply(len(reply)))
                status = "OK"
                return reply
            except Exception as error:
                status, message = status_of(error)
            finally:
                meter.record(status, perf_counter() - started)
            await end_call(context, status, message)
            return b""

        # The same on the wire as a unary handler, but it is we who choose when to read.
        return name, grpc.stream_unary_rpc_method_handler(handle)

    def stream(
        self,
        name: str,
        kind: type[_Request],
        behaviour: Behaviour[_Request],
        failure: Callable[[str, str], Message],
    ) -> Method:
        """One reply for each message; that for a failed one is made by `failure`."""
        admission, meter = self._admission, self._traffic.meter("grpc", name)

        async def answer(context: "Context[Any, Any]", data: bytes) -> bytes:
            self._check(Access.READ, context)  # Its token may have been withdrawn since it began.
            started, status = perf_counter(), "CANCELLED"
            try:
                with admission:
                    large = len(data) > SMALL_BYTES
                    claim = await admission.claim(message_cost(len(data))) if large else None
                    try:
                        reply = await behaviour(_parse(kind, data), context)
                    finally:
                        if claim:
                            admission.release(claim)
                status = "OK"
            except Exception as error:
                status, message = status_of(error)
                reply = failure(status, message)
            finally:
                meter.record(status, perf_counter() - started)
            return reply.SerializeToString()

        async def handle(_: object, context: "Context[Any, Any]") -> None:
            try:
                self._check(Access.READ, context)
                read = partial(self._next_message, context)
                await relay(read, partial(answer, context), context.write)
                if admission.draining:
                    await _end_for_drain(context)
            except HotsetError as error:
                meter.record(error.status, 0.0)
                await end_call(context, *status_of(error))

        return name, grpc.stream_stream_rpc_method_handler(handle)

    def watch(
        self,
        name: str,
        kind: type[_Request],
        behaviour: Callable[[_Request], AsyncIterator[Message]],
    ) -> Method:
        """A health call with one request and any number of replies."""
        door = Door(self._admission, _refuse_large, bulky=False)

        async def handle(_: object, context: "Context[Any, Any]") -> None:
            try:
                data, _ = await door.receive(context)
                async for reply in behaviour(_parse(kind, data)):
                    await context.write(reply.SerializeToString())
            except HotsetError as error:
                await end_call(context, *status_of(error))

        return name, grpc.stream_stream_rpc_method_handler(handle)

    async def end_idle_streams(self) -> None:
        await asyncio.gather(*map(_end_for_drain, self._idle_streams))

    def _check(self, access: Access, context: "Context[Any, Any]") -> None:
        authorization, tokens = "", self._authorizer.tokens
        if tokens.ordinary or tokens.admin:
            for name, value in context.invocation_metadata() or ():
                if name == "authorization":
                    authorization = str(value)
        self._authorizer.check(access, authorization)

    async def _next_message(self, context: "Context[Any, Any]") -> bytes | None:
        self._idle_streams.add(context)
        try:
            data = None if self._admission.draining else await context.read()
        except grpc.aio.BaseError:  # The call has been ended.
            return None
        finally:
            self._idle_streams.discard(context)
        return data if isinstance(data, bytes) and not self._admission.draining else None


def _when_done(context: Any, callback: Callable[[], None]) -> None:
    context.add_done_callback(lambda _: callback())


async def _end_for_drain(context: "Context[Any, Any]") -> None:
    await end_call(context, UnavailableError.status, "the server is shutting down")


def _parse(kind: type[_Request], data: bytes) -> _Request:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise InvalidArgumentError(f"the request is not a valid {kind.__name__}") from None
