"""Bounds what requests may hold: how many are in flight, and the memory of their messages."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Protocol

from hotset_server.memory import sizing
from hotset_server.memory.ledger import Claim, Ledger
from hotset_store.errors import InvalidArgumentError, OverloadedError, UnavailableError
from hotset_store.sizes import KIB, MIB

SMALL_BYTES = 16 * KIB
"""Messages up to this size are covered by the memory margin, and need no claim."""

_PATIENCE_SECONDS = 0.1


def message_cost(size: int) -> int:
    """The memory to decode and answer a message of this size, beyond the message itself."""
    # It is copied in parsing and again into arrays; and thin rows bring larger results.
    return 2 * size + min(12 * size, 8 * MIB)


class Quota:
    """A share of the limit that large requests take turns in, so that they leave the cache be."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._turn = asyncio.Lock()
        self._freed = asyncio.Event()
        self._claimed = 0

    async def claim(self, size: int) -> Claim:
        """Wait for so much memory. `release` it after."""
        claim = Claim(size, "the request")
        async with self._turn:
            quota = sizing.request_quota(self._ledger.limit)
            while self._claimed and self._claimed + size > quota:
                self._freed.clear()
                await self._freed.wait()
            await self._ledger.reserve(claim)
            self._claimed += size
        return claim

    @property
    def crowded(self) -> bool:
        return self._turn.locked() or not self._ledger.has_room(MIB)

    def release(self, claim: Claim) -> None:
        self.release_memory(claim)
        self.release_turn(claim)

    def release_memory(self, claim: Claim) -> None:
        self._ledger.release(claim)

    def release_turn(self, claim: Claim) -> None:
        self._claimed -= claim.size
        self._freed.set()


class Intake(Quota):
    def __init__(self, ledger: Ledger, max_in_flight: int) -> None:
        super().__init__(ledger)
        self._max_in_flight = max_in_flight
        self.in_flight = 0
        self.draining = False

    def __enter__(self) -> None:
        """Count one request in, or refuse it at once."""
        if self.draining:
            raise UnavailableError("the server is shutting down")
        if self.in_flight >= self._max_in_flight:
            raise OverloadedError(f"{self.in_flight} requests are in flight (max_in_flight)")
        self.in_flight += 1

    def __exit__(self, *_: object) -> None:
        self.in_flight -= 1


class Readable(Protocol):
    async def read(self) -> object: ...


class Door:
    """Lets only a few messages be received at once, since their size is unknown until they are.

    HTTP/2 flow control leaves the others with their senders. A sender that takes too long loses
    its place, though not its call, so that it cannot hold up the rest while there is room for them.
    """

    def __init__(self, intake: Intake, width: int, cost: Callable[[bytes], int]) -> None:
        self._intake = intake
        self._width = width
        self._cost = cost
        self._inside: dict[Readable, float] = {}
        self._waiting: dict[Readable, asyncio.Future[None]] = {}
        self._timer: asyncio.TimerHandle | None = None

    async def receive(self, call: Readable) -> tuple[bytes, Claim | None]:
        """A call's message, and its claim if it is large enough to need one."""
        try:
            if len(self._inside) < self._width:
                self._inside[call] = monotonic()
            else:
                self._waiting[call] = asyncio.get_running_loop().create_future()
                self._keep_time()
                await self._waiting[call]
            message = await call.read()
            if not isinstance(message, bytes):
                raise InvalidArgumentError("the call ended without a request")
            large = len(message) > SMALL_BYTES
            return message, await self._intake.claim(self._cost(message)) if large else None
        finally:
            self._inside.pop(call, None)
            if self._waiting:
                self._waiting.pop(call, None)
                self._admit()

    def _admit(self) -> None:
        while self._waiting and len(self._inside) < self._width:
            call = next(iter(self._waiting))
            if not (turn := self._waiting.pop(call)).cancelled():
                self._inside[call] = monotonic()
                turn.set_result(None)

    def _keep_time(self) -> None:
        if self._waiting and self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_PATIENCE_SECONDS, self._pass_over)

    def _pass_over(self) -> None:
        if not self._intake.crowded:
            cutoff = monotonic() - _PATIENCE_SECONDS
            self._inside = {call: since for call, since in self._inside.items() if since > cutoff}
            self._admit()
        self._timer = None
        self._keep_time()
