"""What every call goes through: intake, decoding, and the turning of errors into statuses."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from hotset_protos.limits import OVERLOADED
from hotset_server.rpc.intake import SMALL_BYTES, Door, Intake
from hotset_store.errors import HotsetError, InvalidArgumentError, OverloadedError

_log = logging.getLogger(__name__)

_Request = TypeVar("_Request", bound=Message)

Context = grpc.aio.ServicerContext
Handler = grpc.RpcMethodHandler
Behaviour = Callable[[_Request, "Context[Any, Any]"], Awaitable[Message]]

# Statuses travel in headers, of which clients take 8 KiB, and a character may need 12 bytes.
_LONGEST_DETAILS = 600
_DOOR_WIDTH = 2


def status_of(error: Exception) -> tuple[str, str]:
    """The name of the status for any failure, and its message."""
    if isinstance(error, OverloadedError):
        return error.status, f"{OVERLOADED}: {error}"
    if isinstance(error, HotsetError):
        return error.status, str(error)[:_LONGEST_DETAILS]
    _log.error("unexpected failure in a call", exc_info=error)
    return HotsetError.status, f"internal error ({type(error).__name__}); see the server's log"


class Calls:
    """Makes method handlers from plain async functions."""

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._idle_streams: set[Context[Any, Any]] = set()

    def unary(self, kind: type[_Request], behaviour: Behaviour[_Request]) -> "Handler[Any, Any]":
        intake, door = self._intake, Door(self._intake, _DOOR_WIDTH)

        async def handle(_: object, context: "Context[Any, Any]") -> bytes:
            try:
                with intake:
                    data, claim = await door.receive(partial(_read_one, context))
                    try:
                        return (await behaviour(_parse(kind, data), context)).SerializeToString()
                    finally:
                        if claim:
                            intake.release(claim)
            except Exception as error:
                return _fail(context, error)

        # The same on the wire as a unary handler, but it is we who choose when to read.
        return grpc.stream_unary_rpc_method_handler(handle)

    def control(self, kind: type[_Request], behaviour: Behaviour[_Request]) -> "Handler[Any, Any]":
        """A call that must get through to an overloaded server."""

        async def handle(data: bytes, context: "Context[Any, Any]") -> bytes:
            try:
                return (await behaviour(_parse(kind, data), context)).SerializeToString()
            except Exception as error:
                return _fail(context, error)

        return grpc.unary_unary_rpc_method_handler(handle)

    def stream(
        self,
        kind: type[_Request],
        behaviour: Behaviour[_Request],
        failure: Callable[[str, str], Message],
    ) -> "Handler[Any, Any]":
        """One reply for each message; that for a failed one is made by `failure`."""
        intake = self._intake

        async def answer(data: bytes, context: "Context[Any, Any]") -> Message:
            try:
                with intake:
                    claim = await intake.claim(len(data)) if len(data) > SMALL_BYTES else None
                    try:
                        return await behaviour(_parse(kind, data), context)
                    finally:
                        if claim:
                            intake.release(claim)
            except Exception as error:
                return failure(*status_of(error))

        async def handle(_: object, context: "Context[Any, Any]") -> None:
            while not intake.draining:
                self._idle_streams.add(context)
                try:
                    data = await context.read()
                finally:
                    self._idle_streams.discard(context)
                if data is grpc.aio.EOF:
                    return
                if not intake.draining:
                    await context.write((await answer(data, context)).SerializeToString())
            await _end_for_drain(context)

        return grpc.stream_stream_rpc_method_handler(handle)

    async def drain(self) -> None:
        """Refuse new work, and end the streams that are only waiting for some."""
        self._intake.draining = True
        await asyncio.gather(*map(_end_for_drain, self._idle_streams), return_exceptions=True)


async def _end_for_drain(context: "Context[Any, Any]") -> None:
    with suppress(grpc.aio.UsageError):  # It has been ended already.
        await context.abort(grpc.StatusCode.UNAVAILABLE, "the server is shutting down")


async def _read_one(context: "Context[Any, Any]") -> bytes:
    data = await context.read()
    if not isinstance(data, bytes):
        raise InvalidArgumentError("the call ended without a request")
    return data


def _parse(kind: type[_Request], data: bytes) -> _Request:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise InvalidArgumentError(f"the request is not a valid {kind.__name__}") from None


def _fail(context: "Context[Any, Any]", error: Exception) -> bytes:
    status, message = status_of(error)
    context.set_code(grpc.StatusCode[status])
    context.set_details(message)
    return b""
