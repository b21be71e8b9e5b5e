"""What the gRPC and HTTP listeners share, so that both keep the same rules and limits."""

import asyncio
import logging
from dataclasses import dataclass, field

from hotset_core.errors import HotsetError, OverloadedError
from hotset_protos.limits import OVERLOADED
from hotset_server.engine import Engine
from hotset_server.security.authorizer import Authorizer
from hotset_server.security.tls import Tls
from hotset_server.transport.admission import AdmissionControl
from hotset_server.transport.traffic import Traffic

_log = logging.getLogger(__name__)

# Statuses travel in headers, of which clients take 8 KiB, and a character may need 12 bytes.
_LONGEST_DETAILS = 600
_DRAIN_POLL_SECONDS = 0.01


class UnimplementedError(HotsetError):
    """The server has no such method or encoding."""

    status = "UNIMPLEMENTED"


@dataclass(slots=True)
class ServerContext:
    """The engine, admission control, authorizer, TLS settings and call metrics of one server."""

    engine: Engine
    admission: AdmissionControl
    authorizer: Authorizer
    tls: Tls | None
    traffic: Traffic = field(default_factory=Traffic)
    _deadline: float = 0.0

    @property
    def ready(self) -> bool:
        return self.engine.warmed.is_set() and not self.admission.draining

    @property
    def grace_seconds(self) -> float:
        """What is left of the time to drain, for the last replies to be sent in."""
        return max(self._deadline - asyncio.get_running_loop().time(), 0.0)

    async def drain(self) -> None:
        """Refuse new work and finish what is in flight. The listeners stay, to say so."""
        self._deadline = asyncio.get_running_loop().time() + self.engine.settings.drain_seconds
        self.admission.draining = True
        while self.admission.in_flight and self.grace_seconds:
            await asyncio.sleep(_DRAIN_POLL_SECONDS)


def status_of(error: Exception) -> tuple[str, str]:
    """The name of the status for any failure, and its message."""
    if not isinstance(error, HotsetError):
        _log.error("unexpected failure in a call", exc_info=error)
        return HotsetError.status, f"internal error ({type(error).__name__}); see the server's log"
    # An error that came through a future is in a cycle with its frames, which hold the request.
    error.__traceback__ = None
    if isinstance(error, OverloadedError):
        return error.status, f"{OVERLOADED}: {error}"
    return error.status, str(error)[:_LONGEST_DETAILS]
