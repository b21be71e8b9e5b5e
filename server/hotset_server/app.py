"""The server process: starts the engine and its listeners, and answers signals."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace

from hotset_core.errors import HotsetError
from hotset_core.sizes import format_size
from hotset_server import logs
from hotset_server.config import Settings
from hotset_server.engine import Engine
from hotset_server.engine.admin import Admin
from hotset_server.memory import process
from hotset_server.rpc import server as grpc_server
from hotset_server.security.authorizer import Authorizer
from hotset_server.security.tls import read_tls
from hotset_server.security.tokens import Tokens
from hotset_server.transport.addresses import is_exposed
from hotset_server.transport.admission import AdmissionControl, raise_open_file_limit
from hotset_server.transport.context import ServerContext
from hotset_store.packed import kernel

_log = logging.getLogger(__name__)

# SIGHUP changes these as well as the engine's live settings.
_RELOADED_HERE = ("token_file", "admin_token_file", "log_format", "log_level")


def serve(read_settings: Callable[[], Settings]) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reads the settings again."""
    settings = read_settings()
    logs.configure(settings.log_format, settings.log_level)
    process.tune_allocator()
    raise_open_file_limit()
    if sys.platform == "win32":
        asyncio.run(_run(settings, read_settings))
    else:
        import uvloop

        uvloop.run(_run(settings, read_settings))


async def _run(settings: Settings, read_settings: Callable[[], Settings]) -> None:
    asyncio.get_running_loop().set_exception_handler(logs.log_loop_failure)
    signals = _watch_signals()
    authorizer, tls = (
        Authorizer(Tokens.read(settings), exposed=is_exposed(settings)),
        read_tls(settings),
    )
    # Imported before the engine measures the process, so that the cache's budget allows for them.
    transport = grpc_server.import_transport(settings.transport)
    if settings.http:
        from hotset_server.http import server as http_server

    async with Engine.running(settings) as engine, AsyncExitStack() as listeners:
        server_context = ServerContext(
            engine,
            AdmissionControl(engine.residents.ledger, settings.max_in_flight),
            authorizer,
            tls,
        )
        address = await listeners.enter_async_context(
            grpc_server.listening(server_context, transport)
        )
        if settings.http:
            url = await listeners.enter_async_context(
                http_server.listening(server_context, settings.http)
            )
            logs.announcements.info("REST, metrics and the status page are at %s", url)
        # What start-up built lives for ever, and the collector need not keep visiting it.
        gc.freeze()
        _announce(server_context, address)
        while await signals.get() == "SIGHUP":
            await _reload(server_context, read_settings)
        _log.info("draining")
        await server_context.drain()
    _log.info("stopped")


def _announce(server_context: ServerContext, address: str) -> None:
    residents = server_context.engine.residents
    if server_context.authorizer.warning:
        _log.warning(server_context.authorizer.warning)
    logs.announcements.info(
        "serving %s on %s (memory limit %s, cache up to %s, policy %s, kernel %s)",
        server_context.engine.settings.store,
        address,
        format_size(residents.ledger.limit),
        format_size(residents.budget.budget),
        residents.cache.policy,
        kernel.NAME,
    )


def _watch_signals() -> asyncio.Queue[str]:
    signals: asyncio.Queue[str] = asyncio.Queue()
    loop = asyncio.get_running_loop()
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if sys.platform != "win32":
            loop.add_signal_handler(getattr(signal, name), signals.put_nowait, name)
    return signals


async def _reload(server_context: ServerContext, read_settings: Callable[[], Settings]) -> None:
    engine = server_context.engine
    try:
        settings = read_settings()
        tokens = Tokens.read(settings)
        await Admin(engine).apply(settings)
    except HotsetError as error:
        _log.error("keeping the settings as they were: %s", error)
        return
    server_context.authorizer.tokens = tokens
    logs.configure(settings.log_format, settings.log_level)
    engine.settings = replace(engine.settings, **{n: getattr(settings, n) for n in _RELOADED_HERE})
    _log.info("settings reloaded")
    if server_context.authorizer.warning:
        _log.warning(server_context.authorizer.warning)
    if ignored := [n for n, v in vars(settings).items() if v != getattr(engine.settings, n)]:
        _log.warning("only a restart changes %s", ", ".join(ignored))
    await engine.updater.apply(None)
