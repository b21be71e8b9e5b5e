"""The server process: starts the engine and its listeners, and answers signals."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable

from hotset_server.config import Settings
from hotset_server.engine import Engine
from hotset_server.engine.admin import Admin
from hotset_server.memory import process
from hotset_server.rpc.intake import Intake
from hotset_server.rpc.server import listening
from hotset_store.errors import HotsetError
from hotset_store.packed import kernel
from hotset_store.sizes import format_size

_log = logging.getLogger(__name__)


def serve(read_settings: Callable[[], Settings]) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reads the settings again."""
    settings = read_settings()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    process.tune_allocator()
    if sys.platform == "win32":
        asyncio.run(_run(settings, read_settings))
    else:
        import uvloop

        uvloop.run(_run(settings, read_settings))


async def _run(settings: Settings, read_settings: Callable[[], Settings]) -> None:
    signals = _watch_signals()
    async with Engine.running(settings) as engine:
        intake = Intake(engine.residency.ledger, settings.max_in_flight)
        async with listening(engine, intake) as address:
            # What start-up built lives for ever, and the collector need not keep visiting it.
            gc.freeze()
            _log.info(
                "serving %s on %s (memory limit %s, cache up to %s, policy %s, kernel %s)",
                settings.store,
                address,
                format_size(engine.residency.ledger.limit),
                format_size(engine.residency.cache.budget),
                engine.residency.cache.policy,
                kernel.NAME,
            )
            while await signals.get() == "SIGHUP":
                await _reload(engine, read_settings)
            _log.info("draining")
    _log.info("stopped")


def _watch_signals() -> asyncio.Queue[str]:
    signals: asyncio.Queue[str] = asyncio.Queue()
    loop = asyncio.get_running_loop()
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if sys.platform != "win32":
            loop.add_signal_handler(getattr(signal, name), signals.put_nowait, name)
    return signals


async def _reload(engine: Engine, read_settings: Callable[[], Settings]) -> None:
    try:
        settings = read_settings()
        await Admin(engine).apply(settings)
    except HotsetError as error:
        _log.error("keeping the settings as they were: %s", error)
        return
    _log.info("settings reloaded")
    if ignored := [n for n, v in vars(settings).items() if v != getattr(engine.settings, n)]:
        _log.warning("only a restart changes %s", ", ".join(ignored))
    await engine.updater.apply(None)
