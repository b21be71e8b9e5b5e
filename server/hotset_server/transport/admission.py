"""Bounds what callers may hold: requests in flight, connections, and the memory of both."""

import sys
from collections import OrderedDict
from contextlib import suppress
from itertools import islice
from typing import Protocol

from hotset_core.errors import OverloadedError, UnavailableError
from hotset_core.sizes import KIB
from hotset_server.memory import sizing
from hotset_server.memory.ledger import Ledger
from hotset_server.transport.quotas import ArrivingRequests, OpenStreams, Quota, StalledStreams

if sys.platform != "win32":
    import resource

_FILES_FOR_OTHER_USES = 64
_FEW_CONNECTIONS = 64
"""So many are let in however short memory is, or an operator could not raise the limit."""

_PING_BYTES, _MAX_PARTIAL_HEAD_BYTES = 128, 96 * KIB


class Closable(Protocol):
    """What admission control needs of a connection."""

    nbytes: int

    @property
    def idle(self) -> bool: ...
    def drop(self) -> None: ...


class Connections:
    """Counts the open connections. The one that has been idle longest makes way for a new one."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._open: OrderedDict[Closable, int] = OrderedDict()
        """The bytes that each is counted as. The one that was silent longest is first."""
        self._used = 0
        self._max_count = _open_file_limit() - _FILES_FOR_OTHER_USES

    def __len__(self) -> int:
        return len(self._open)

    def add(self, connection: Closable) -> bool:
        """False if there is no room, even with every idle connection dropped."""
        if not self._make_room(connection.nbytes, more=1):
            return False
        self._recount(connection, connection.nbytes)
        self._ledger.absorb(connection.nbytes)
        return True

    def remove(self, connection: Closable) -> None:
        self._recount(connection, 0)
        del self._open[connection]

    def received(self, connection: Closable, size: int) -> None:
        """Allow for what a connection may keep outside any stream, such as half of a header."""
        self._open.move_to_end(connection)
        counted = self._open[connection]
        if not connection.idle:
            if counted != connection.nbytes:
                self._recount(connection, connection.nbytes)
        elif size > _PING_BYTES and counted < connection.nbytes + _MAX_PARTIAL_HEAD_BYTES:
            self._recount(connection, counted + size)
            self._make_room(0, more=0)
        if not self._ledger.absorb(size) and len(self._open) > _FEW_CONNECTIONS:
            self._drop_idle(len(self._open) // 8)

    def _make_room(self, size: int, more: int) -> bool:
        room = sizing.connection_quota(self._ledger.spare) - size
        while (count := len(self._open) + more) > _FEW_CONNECTIONS:
            if self._used <= room and count <= self._max_count:
                break
            if not self._drop_idle(1):
                return False
        return True

    def _drop_idle(self, count: int) -> bool:
        idle = list(islice((each for each in self._open if each.idle), count))
        for connection in idle:
            self.remove(connection)
            connection.drop()
        return bool(idle)

    def _recount(self, connection: Closable, size: int) -> None:
        change = size - self._open.get(connection, 0)
        self._open[connection] = size
        self._used += change
        self._ledger.held_by_callers += change


class AdmissionControl:
    """Admits a request or refuses it as overloaded, and holds the quotas that requests share."""

    def __init__(self, ledger: Ledger, max_in_flight: int) -> None:
        self.ledger = ledger
        self.max_in_flight = max_in_flight
        self.in_flight = 0
        self.draining = False
        self.connections = Connections(ledger)
        self.streams = OpenStreams(ledger)
        self.arriving = ArrivingRequests()
        self.stalled = StalledStreams(ledger)
        self.uploads = Quota(ledger)
        """Large messages that are arriving, or that wait for `work`."""
        self.work = Quota(ledger)
        """Large messages that are being decoded and answered."""

    def admit(self) -> None:
        """Count one request in, if need be in place of a stalled one, or refuse it at once."""
        if self.draining:
            raise shutting_down()
        if self.in_flight >= self.max_in_flight and not self.arriving.drop_stalled():
            raise OverloadedError(f"{self.in_flight} requests are in flight (max_in_flight)")
        self.in_flight += 1


def shutting_down() -> UnavailableError:
    return UnavailableError("the server is shutting down")


def raise_open_file_limit() -> None:
    """The usual soft limit of 1,024 would bound connections long before memory does."""
    if sys.platform != "win32":
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _open_file_limit() -> int:
    if sys.platform == "win32":
        return sys.maxsize
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if limit == resource.RLIM_INFINITY else max(limit, 2 * _FILES_FOR_OTHER_USES)
