"""The server's own engine, run inside this process for `score --store`."""

import asyncio
import threading
from collections.abc import Coroutine, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from hotset_core.batch import Batch, Prices
from hotset_core.schema import Description
from hotset_server.config import load_settings
from hotset_server.engine import Engine

_T = TypeVar("_T")

# A window loads each model at most once whatever the cache holds, so a larger one buys little.
_CACHE_BUDGET = "512MiB"
# The others are a server's, the memory limit too: this process also holds the table.
_SETTINGS = ("packed_only", "disk_cache", "disk_cache_size", "threads")


class LocalPricer:
    """Prices batches with an engine that runs on a thread of this process."""

    def __init__(self, engine: Engine, loop: asyncio.AbstractEventLoop) -> None:
        self._engine, self._loop = engine, loop

    def describe(self, segments: Sequence[str] = (), *, release: int | None = None) -> Description:
        return _wait(self._engine.describe(segments, release=release), self._loop)

    def price(
        self,
        batch: Batch,
        *,
        fallback: bool = True,
        bulk: bool = False,
        release: int | None = None,
        explain: bool = False,
    ) -> Prices:
        pricing = self._engine.predict_batch(
            batch, fallback=fallback, bulk=bulk, release=release, explain=explain
        )
        return _wait(pricing, self._loop)


@contextmanager
def local_pricer(store: str) -> Iterator[LocalPricer]:
    settings = replace(
        load_settings(only=_SETTINGS),
        store=store,
        cache_budget=_CACHE_BUDGET,
        policy="lru",
        save_state=False,
    )
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    thread = threading.Thread(target=loop.run_forever, name="hotset-engine", daemon=True)
    thread.start()
    try:
        engine = _wait(stack.enter_async_context(Engine.running(settings, online=False)), loop)
        yield LocalPricer(engine, loop)
    finally:
        _wait(_shut_down(stack), loop)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


async def _shut_down(stack: AsyncExitStack) -> None:
    """Ends calls still under way too, so that no thread is left waiting for one."""
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    await stack.aclose()


def _wait(work: Coroutine[Any, Any, _T], loop: asyncio.AbstractEventLoop) -> _T:
    return asyncio.run_coroutine_threadsafe(work, loop).result()
