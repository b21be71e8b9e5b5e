"""Tasks that run beside the requests for as long as the engine does."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

_log = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 10.0


class BackgroundTasks:
    """Starts a task again whenever it raises, after a pause that grows while it keeps failing."""

    def __init__(self) -> None:
        self.restarts = 0
        self._tasks: list[asyncio.Task[None]] = []

    def start(self, name: str, work: Callable[[], Awaitable[None]]) -> asyncio.Task[None]:
        self._tasks.append(task := asyncio.create_task(self._keep_running(name, work), name=name))
        return task

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _keep_running(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        now, pause = asyncio.get_running_loop().time, 0.0
        while True:
            started = now()
            try:
                return await work()
            except Exception:
                doubled = 2 * pause if now() - started < _LONGEST_PAUSE_SECONDS else 0.0
                pause = min(max(doubled, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
                _log.exception("%s failed; starting it again in %g s", name, pause)
            self.restarts += 1
            await asyncio.sleep(pause)
