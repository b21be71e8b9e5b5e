"""Running coroutines side by side."""

import asyncio
from collections.abc import Coroutine
from typing import Any


async def together(jobs: list[Coroutine[Any, Any, None]]) -> None:
    """The first job to fail ends the others, and its error is raised as it is."""
    if len(jobs) == 1:
        return await jobs[0]
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
