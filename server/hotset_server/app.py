"""The server process: starts the engine and its listeners, and answers signals."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace

from hotset_server import logs
from hotset_server.config import Settings
from hotset_server.engine import Engine
from hotset_server.engine.admin import Admin
from hotset_server.front import Front
from hotset_server.memory import process
from hotset_server.rpc import server as grpc_server
from hotset_server.rpc.intake import Intake
from hotset_server.scheduling import patient_threads
from hotset_server.security.guard import Guard, is_exposed
from hotset_server.security.tls import read_tls
from hotset_server.security.tokens import Tokens
from hotset_store.errors import HotsetError
from hotset_store.packed import kernel
from hotset_store.sizes import format_size

_log = logging.getLogger(__name__)

# SIGHUP changes these as well as the engine's live settings.
_RELOADED_HERE = ("token_file", "admin_token_file", "log_format", "log_level")


def serve(read_settings: Callable[[], Settings]) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reads the settings again."""
    settings = read_settings()
    logs.configure(settings.log_format, settings.log_level)
    process.tune_allocator()
    if sys.platform == "win32":
        asyncio.run(_run(settings, read_settings))
    else:
        import uvloop

        uvloop.run(_run(settings, read_settings))


async def _run(settings: Settings, read_settings: Callable[[], Settings]) -> None:
    asyncio.get_running_loop().set_exception_handler(logs.log_loop_failure)
    signals = _watch_signals()
    guard, tls = Guard(Tokens.read(settings), exposed=is_exposed(settings)), read_tls(settings)
    if settings.http:
        # Before the engine measures the process, so that the cache's budget allows for it.
        from hotset_server.http import server as http_server

    async with Engine.running(settings) as engine, AsyncExitStack() as listeners:
        front = Front(engine, Intake(engine.residency.ledger, settings.max_in_flight), guard, tls)
        with patient_threads():
            address = await listeners.enter_async_context(grpc_server.listening(front))
        if settings.http:
            url = await listeners.enter_async_context(http_server.listening(front, settings.http))
            logs.announcements.info("REST, metrics and the status page are at %s", url)
        # What start-up built lives for ever, and the collector need not keep visiting it.
        gc.freeze()
        _announce(front, address)
        while await signals.get() == "SIGHUP":
            await _reload(front, read_settings)
        _log.info("draining")
        await front.drain()
    _log.info("stopped")


def _announce(front: Front, address: str) -> None:
    residency = front.engine.residency
    if front.guard.warning:
        _log.warning(front.guard.warning)
    logs.announcements.info(
        "serving %s on %s (memory limit %s, cache up to %s, policy %s, kernel %s)",
        front.engine.settings.store,
        address,
        format_size(residency.ledger.limit),
        format_size(residency.cache.budget),
        residency.cache.policy,
        kernel.NAME,
    )


def _watch_signals() -> asyncio.Queue[str]:
    signals: asyncio.Queue[str] = asyncio.Queue()
    loop = asyncio.get_running_loop()
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if sys.platform != "win32":
            loop.add_signal_handler(getattr(signal, name), signals.put_nowait, name)
    return signals


async def _reload(front: Front, read_settings: Callable[[], Settings]) -> None:
    engine = front.engine
    try:
        settings = read_settings()
        tokens = Tokens.read(settings)
        await Admin(engine).apply(settings)
    except HotsetError as error:
        _log.error("keeping the settings as they were: %s", error)
        return
    front.guard.tokens = tokens
    logs.configure(settings.log_format, settings.log_level)
    engine.settings = replace(engine.settings, **{n: getattr(settings, n) for n in _RELOADED_HERE})
    _log.info("settings reloaded")
    if front.guard.warning:
        _log.warning(front.guard.warning)
    if ignored := [n for n, v in vars(settings).items() if v != getattr(engine.settings, n)]:
        _log.warning("only a restart changes %s", ", ".join(ignored))
    await engine.updater.apply(None)
