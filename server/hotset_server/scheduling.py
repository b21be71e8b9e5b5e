"""Hints to Linux's scheduler that keep the event loop ahead of the server's other threads."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# About a tenth of a contended core: enough that a busy neighbour cannot starve a batch.
_NICENESS = 10


def give_way() -> None:
    """Lower the calling thread's priority."""
    if sys.platform == "linux":
        thread = threading.get_native_id()
        with suppress(OSError):
            niceness = os.getpriority(os.PRIO_PROCESS, thread)
            os.setpriority(os.PRIO_PROCESS, thread, niceness + _NICENESS)


@contextmanager
def low_priority_threads() -> Iterator[None]:
    """Threads started inside do not pre-empt the one that wakes them.

    The event loop wakes gRPC's threads several times a call, and would lose its core each time.
    """
    changed = False
    if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            changed = True
    try:
        yield
    finally:
        if changed:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
