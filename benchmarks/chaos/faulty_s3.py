"""Makes the mock of S3 reset or stall its next requests."""

import threading
import time
from collections import Counter
from typing import Any

from tests.store.versioned.s3.service import S3, reset

STALL, LOST_REPLY = "S3 stalls", "S3 writes, then resets"
FAULTS = ("S3 resets a read", "S3 resets a write", LOST_REPLY, STALL)

_STALL_SECONDS = 3


class S3Faults:
    """Each fault that is ordered strikes the next request that it applies to."""

    def __init__(self, s3: S3) -> None:
        self.struck = Counter[str]()
        self._s3 = s3
        self._ordered: list[str] = []
        self._lock = threading.Lock()
        s3.fault = self._strike

    def order(self, fault: str) -> None:
        with self._lock:
            if fault not in self._ordered:
                self._ordered.append(fault)

    def _strike(self, environ: dict[str, Any]) -> object:
        writes = environ["REQUEST_METHOD"] == "PUT"
        with self._lock:
            fault = next((f for f in self._ordered if f == STALL or ("write" in f) == writes), None)
            if fault is None:
                return None
            self._ordered.remove(fault)
            self.struck[fault] += 1
        if fault == STALL:
            return time.sleep(_STALL_SECONDS)
        if fault == LOST_REPLY:
            self._s3.answer(environ)
        return reset(environ)
