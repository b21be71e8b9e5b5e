"""What every call goes through, over gRPC or HTTP: tokens, admission, memory and metrics."""

from time import perf_counter
from typing import NamedTuple

from hotset_core.errors import HotsetError
from hotset_core.sizes import KIB, MIB
from hotset_server.memory.ledger import Claim
from hotset_server.security.authorizer import Access
from hotset_server.transport.context import ServerContext
from hotset_server.transport.traffic import Meter

TINY_BYTES = KIB
"""Whatever a message up to this size decodes to, the memory margin covers it."""

_MAX_UNQUEUED_CLAIM = 3 * MIB // 2  # No small gRPC message needs more.


class Rules(NamedTuple):
    """How the calls of one method are let in and counted."""

    access: Access
    urgent: bool
    """It must get through to an overloaded or draining server."""
    meter: Meter


class Call:
    """A `with` block authorizes and admits one request, meters it, and ends its claims.

    A streaming call enters it once for each message.
    """

    __slots__ = (
        "_claims",
        "_started",
        "_upload",
        "_work",
        "admission",
        "context",
        "headers",
        "rules",
    )

    def __init__(self, context: ServerContext, rules: Rules, headers: dict[bytes, bytes]) -> None:
        self.context, self.admission = context, context.admission
        self.rules = rules
        self.headers = headers
        self._claims: list[Claim] = []
        self._upload = self._work = 0

    def __enter__(self) -> None:
        self._started = perf_counter()
        try:
            self.authorize()
            if not self.rules.urgent:
                self.admission.admit()
        except HotsetError as error:
            self.rules.meter.record(error.status, 0.0)
            raise

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not self.rules.urgent:
            self.admission.in_flight -= 1
        if self._claims or self._upload or self._work:
            self.release()
        status = "OK" if error is None else self._status(error)
        self.rules.meter.record(status, perf_counter() - self._started)

    @property
    def aborted(self) -> HotsetError | None:
        """Why the server cancelled this call's task, if it did."""
        return None

    def header(self, name: bytes) -> str:
        """By its lower-case name. Empty if it is absent."""
        return self.headers.get(name, b"").decode("latin-1")

    def authorize(self) -> None:
        self.context.authorizer.check(self.rules.access, self.headers.get(b"authorization", b""))

    async def claim(self, size: int) -> None:
        """Wait for the memory to decode and answer the request. Large claims take turns."""
        if size > _MAX_UNQUEUED_CLAIM:
            await self.admission.work.acquire(size)
            self._work = size
        self.end_upload()
        await self.claim_more(size)

    async def claim_more(self, size: int) -> None:
        """For a need that shows only once the request is decoded."""
        await self.admission.ledger.reserve(claim := Claim(size, "the request"))
        self._claims.append(claim)

    async def begin_upload(self, size: int) -> None:
        """Wait for a turn to hold a large message. It lasts until `claim` or `end_upload`."""
        await self.admission.uploads.acquire(size)
        self._upload = size
        self.admission.ledger.held_by_callers += size

    def end_upload(self) -> None:
        if self._upload:
            self.admission.uploads.release(self._upload)
            self.admission.ledger.held_by_callers -= self._upload
            self._upload = 0

    def release_claims(self) -> None:
        while self._claims:
            self.admission.ledger.release(self._claims.pop())

    def release(self) -> None:
        self.release_claims()
        self.end_upload()
        if self._work:
            self.admission.work.release(self._work)
            self._work = 0

    def _status(self, error: BaseException) -> str:
        if isinstance(error, Exception):
            return error.status if isinstance(error, HotsetError) else HotsetError.status
        return self.aborted.status if self.aborted else "CANCELLED"
