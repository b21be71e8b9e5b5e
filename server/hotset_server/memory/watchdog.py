"""Shrinks the cache as the process, its control group or the host runs short, and regrows it."""

import asyncio
import logging
from collections.abc import Iterable

from hotset_core.sizes import MIB
from hotset_server.memory.ledger import Ledger
from hotset_server.memory.machine import Room, memory_rooms

_log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 0.25


def spare_memory(rooms: Iterable[Room]) -> int:
    """The bytes left until the host or a group has only 5% (at most 512 MiB) available."""
    return min(room.available - min(room.total // 20, 512 * MIB) for room in rooms)


async def watch(ledger: Ledger) -> None:
    """Until cancelled, tell the ledger how much memory is spare and have it resize the cache."""
    was_short = False
    while True:
        spare = spare_memory(memory_rooms())
        if (short := spare < 0) and not was_short:
            _log.warning("the host or control group is short of memory; shrinking the cache")
        was_short = short
        ledger.set_pressure(spare if spare < ledger.limit else None)
        ledger.review()
        await asyncio.sleep(_INTERVAL_SECONDS)
