"""Lets only a few messages be received at once, since their size is unknown until they are."""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from math import inf
from time import monotonic
from typing import NoReturn, Protocol

import grpc

from hotset_core.errors import DeadlineExceededError, InvalidArgumentError
from hotset_server.memory.ledger import Claim
from hotset_server.transport.admission import SMALL_BYTES, TIMEOUT_SECONDS, AdmissionControl

_WIDTH = 2
_TURN_SECONDS = 0.1
_TOO_SLOW = f"the request did not arrive within {TIMEOUT_SECONDS} seconds"


class Call(Protocol):
    def peer(self) -> str: ...
    async def read(self) -> object: ...
    async def abort(self, code: grpc.StatusCode, details: str) -> NoReturn: ...


class Door:
    """HTTP/2 flow control leaves the messages that wait with their senders.

    A slow sender steps aside, so that it cannot hold up the rest, but its message may still come
    at any moment. Where messages are `bulky`, it steps aside only into memory claimed for that,
    of which one connection may take half.
    """

    def __init__(
        self, admission: AdmissionControl, cost: Callable[[bytes], int], *, bulky: bool
    ) -> None:
        self._admission = admission
        self._cost = cost
        self._bulky = bulky
        self._waiting: dict[Call, asyncio.Future[None]] = {}
        self._inside: dict[Call, float] = {}
        """Each with the time at which its read began."""
        self._aside: dict[Call, tuple[float, Claim]] = {}
        self._keeper: asyncio.Task[None] | None = None

    async def receive(self, call: Call) -> tuple[bytes, Claim | None]:
        """A call's message, and its claim if it is large enough to need one."""
        try:
            if len(self._inside) < _WIDTH and not self._aside:
                self._inside[call] = monotonic()
            else:
                await self._queue(call)
            message = await call.read()
            if not isinstance(message, bytes):
                raise InvalidArgumentError("the call ended without a request")
            if len(message) <= SMALL_BYTES:
                return message, None
            self._arrived(call)
            # The claim allows for the next to come in too, which is likely to be as large.
            return message, await self._admission.claim(self._cost(message) + len(message))
        except grpc.aio.AbortError:
            raise DeadlineExceededError(_TOO_SLOW) from None
        finally:
            if self._inside.pop(call, None) is None:
                self._waiting.pop(call, None)
                self._leave_side(call)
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
        if not (self._aside and self._bulky):
            return next(iter(self._waiting), None)
        reads = Counter(call.peer() for call in (*self._inside, *self._aside))
        most = max(_WIDTH, self._admission.most_awaited // 2)
        return next((call for call in self._waiting if reads[call.peer()] < most), None)

    def _arrived(self, call: Call) -> None:
        """A large message is in memory, so it stays in the doorway until it may go on."""
        self._leave_side(call)
        self._inside[call] = inf

    def _leave_side(self, call: Call) -> None:
        if (aside := self._aside.pop(call, None)) is not None:
            self._admission.release_memory(aside[1])

    async def _keep_time(self) -> None:
        while self._waiting:
            await asyncio.sleep(_TURN_SECONDS)
            now = monotonic()
            for call, since in list(self._inside.items()):
                if now - since > _TURN_SECONDS and self._has_side_room():
                    del self._inside[call]
                    self._aside[call] = since, self._admission.await_message(large=self._bulky)
            self._admit()
            reads = self._inside | {call: since for call, (since, _) in self._aside.items()}
            for call in [call for call, since in reads.items() if now - since > TIMEOUT_SECONDS]:
                await end_call(call, DeadlineExceededError.status, _TOO_SLOW)
        self._keeper = None

    def _has_side_room(self) -> bool:
        full = self._bulky and len(self._aside) >= self._admission.most_awaited
        return not (full or self._admission.crowded)


async def end_call(call: Call, status: str, message: str) -> None:
    """The status goes with no message before it, since only then may a proxy retry the call."""
    with suppress(grpc.aio.BaseError):  # That is how abort returns, and how it says "too late".
        await call.abort(grpc.StatusCode[status], message)
