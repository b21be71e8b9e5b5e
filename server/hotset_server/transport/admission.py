"""Bounds what requests may hold: how many are in flight, and the memory of their messages."""

import asyncio
from collections.abc import Callable

from hotset_core.errors import OverloadedError, UnavailableError
from hotset_core.sizes import KIB, MIB
from hotset_protos.limits import MAX_MESSAGE_BYTES
from hotset_server.memory import sizing
from hotset_server.memory.ledger import Claim, Ledger

SMALL_BYTES = 16 * KIB
"""Messages up to this size are covered by the memory margin, and need no claim."""

TIMEOUT_SECONDS = 30
"""How long a caller may take to send a request, or to take an HTTP reply that holds memory."""

_REPLY_TURN_SECONDS = 5
_REPLY_COPIES = 2  # Ours and gRPC's.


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


class AdmissionControl(Quota):
    """Admits a request or refuses it as overloaded, and claims memory for large messages."""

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

    @property
    def most_awaited(self) -> int:
        """How many slow senders of large messages a method may keep memory for."""
        return max(sizing.request_quota(self._ledger.limit) // MAX_MESSAGE_BYTES, 2)

    def await_message(self, *, large: bool) -> Claim:
        """Keep room for a message that is on its way. `release_memory` when it is here."""
        self._ledger.grant(claim := Claim(MAX_MESSAGE_BYTES if large else SMALL_BYTES, "a message"))
        return claim

    def hold_reply(self, size: int) -> Callable[[], None]:
        """Count a reply until its caller has taken it; then call what this returns.

        Large requests wait for it a while, and after that only its memory stays claimed.
        """
        claim = Claim(_REPLY_COPIES * size, "a reply")
        self._ledger.grant(claim)
        self._claimed += claim.size
        has_turn = True

        def end_turn() -> None:
            nonlocal has_turn
            if has_turn:
                has_turn = False
                self.release_turn(claim)

        def taken() -> None:
            timer.cancel()
            self.release_memory(claim)
            end_turn()

        timer = asyncio.get_running_loop().call_later(_REPLY_TURN_SECONDS, end_turn)
        return taken
