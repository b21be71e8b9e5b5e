"""Keeps a burst of short jobs from holding up everything else on the event loop."""

import asyncio
from collections import deque

INLINE_SECONDS = 200e-6
"""Work shorter than this stays on the event loop: handing it to a thread would cost more."""


class LoopShare:
    """Gives one kind of job about INLINE_SECONDS between two looks at the sockets.

    A job runs at once unless the share is `spent`, and otherwise after `wait`.
    """

    def __init__(self) -> None:
        self.spent = False
        self._seconds = 0.0
        self._job_seconds = INLINE_SECONDS
        self._waiting: deque[asyncio.Future[None]] = deque()

    def charge(self, seconds: float) -> None:
        """Count a job that has just run."""
        self._job_seconds = seconds
        self._seconds += seconds
        if self._seconds >= INLINE_SECONDS and not self.spent:
            self.spent = True
            asyncio.get_running_loop().call_soon(self._renew)

    async def wait(self) -> None:
        """Return on a later pass of the loop, in order of arrival."""
        self._waiting.append(turn := asyncio.get_running_loop().create_future())
        await turn

    def _renew(self) -> None:
        self._seconds, left = 0.0, INLINE_SECONDS
        while self._waiting and left >= min(self._job_seconds, INLINE_SECONDS):
            if not (turn := self._waiting.popleft()).cancelled():
                turn.set_result(None)
                left -= self._job_seconds
        self.spent = bool(self._waiting)
        if self.spent:
            asyncio.get_running_loop().call_soon(self._renew)
