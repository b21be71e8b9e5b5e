"""Lets only a few messages be received at once, since their size is unknown until they are."""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from math import inf
from time import monotonic
from typing import NoReturn, Protocol

import grpc

from hotset_server.memory.ledger import Claim
from hotset_server.rpc.intake import PATIENCE_SECONDS, SMALL_BYTES, Intake
from hotset_store.errors import DeadlineExceededError, InvalidArgumentError

_WIDTH = 2
_TURN_SECONDS = 0.1
_TOO_SLOW = f"the request did not arrive within {PATIENCE_SECONDS} seconds"


class Call(Protocol):
    def peer(self) -> str: ...
    async def read(self) -> object: ...
    async def abort(self, code: grpc.StatusCode, details: str) -> NoReturn: ...


class Door:
    """HTTP/2 flow control leaves the messages that wait with their senders.

    A slow sender loses its place, so that it cannot hold up other connections. Its message may
    still arrive at any moment, so it goes on counting against its own.
    """

    def __init__(self, intake: Intake, cost: Callable[[bytes], int]) -> None:
        self._intake = intake
        self._cost = cost
        self._inside: dict[Call, float] = {}
        self._slow: dict[Call, float] = {}
        self._waiting: dict[Call, asyncio.Future[None]] = {}
        self._keeper: asyncio.Task[None] | None = None

    async def receive(self, call: Call) -> tuple[bytes, Claim | None]:
        """A call's message, and its claim if it is large enough to need one."""
        try:
            if len(self._inside) < _WIDTH and not self._slow:
                self._inside[call] = monotonic()
            else:
                await self._queue(call)
            message = await call.read()
            if not isinstance(message, bytes):
                raise InvalidArgumentError("the call ended without a request")
            if len(message) <= SMALL_BYTES:
                return message, None
            # From here on, any delay is ours.
            (self._inside if call in self._inside else self._slow)[call] = inf
            return message, await self._intake.claim(self._cost(message))
        except grpc.aio.AbortError:
            raise DeadlineExceededError(_TOO_SLOW) from None
        finally:
            if self._inside.pop(call, None) is None:
                self._slow.pop(call, None)
                self._waiting.pop(call, None)
            self._admit()

    def _queue(self, call: Call) -> asyncio.Future[None]:
        turn = self._waiting[call] = asyncio.get_running_loop().create_future()
        self._admit()
        if self._keeper is None:
            self._keeper = asyncio.create_task(self._keep_time())
        return turn

    def _admit(self) -> None:
        while len(self._inside) < _WIDTH and (call := self._next()):
            if not (turn := self._waiting.pop(call)).cancelled():
                self._inside[call] = monotonic()
                turn.set_result(None)

    def _next(self) -> Call | None:
        if not self._slow:
            return next(iter(self._waiting), None)
        reads = Counter(call.peer() for call in (*self._inside, *self._slow))
        most = max(_WIDTH, self._intake.unclaimed_messages)
        return next((call for call in self._waiting if reads[call.peer()] < most), None)

    async def _keep_time(self) -> None:
        while self._waiting:
            await asyncio.sleep(_TURN_SECONDS)
            now = monotonic()
            if not self._intake.crowded:
                for call in [c for c, since in self._inside.items() if now - since > _TURN_SECONDS]:
                    self._slow[call] = self._inside.pop(call)
                self._admit()
            for call in [c for c, since in self._slow.items() if now - since > PATIENCE_SECONDS]:
                await end_call(call, DeadlineExceededError.status, _TOO_SLOW)
        self._keeper = None


async def end_call(call: Call, status: str, message: str) -> None:
    """The status goes with no message before it, since only then may a proxy retry the call."""
    with suppress(grpc.aio.BaseError):  # That is how abort returns, and how it says "too late".
        await call.abort(grpc.StatusCode[status], message)
