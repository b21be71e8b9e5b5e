"""Runs a local cluster: starts the replicas and Envoy, keeps them up, and answers signals."""

import logging
import signal
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from hotset_core.errors import HotsetError, UnavailableError
from hotset_core.sizes import format_size
from hotset_server import logs
from hotset_server.cluster import shares
from hotset_server.cluster.bootstrap import GRPC, HTTP, for_local_replicas
from hotset_server.cluster.children import Child
from hotset_server.cluster.envoy import Envoy, find_envoy
from hotset_server.cluster.processes import ProcessGroup, process_group
from hotset_server.cluster.replica import ReplicaConfig
from hotset_server.cluster.ring import Ring
from hotset_server.config import Settings, load_settings
from hotset_server.security.tls import read_tls
from hotset_server.security.tokens import Tokens
from hotset_server.transport import addresses

_log = logging.getLogger(__name__)

_FIXED = ("store", "listen", "http", "behind_proxy", "tls_cert", "tls_key", "tls_client_ca")
_TICK_SECONDS, _HANG_CHECK_SECONDS = 0.05, 1.0
# Beyond the drain itself: for a replica to save its state, and for Envoy to send the last replies.
_SAVE_SECONDS, _FLUSH_SECONDS = 10, 2


def run_cluster(replicas: int, config: str | None, flags: dict[str, Any]) -> None:
    """Run until SIGTERM or SIGINT."""
    find_envoy()
    settings = load_settings(config, flags)
    shares.check_limit(settings.memory_limit_bytes, replicas)
    Tokens.read(settings)
    read_tls(settings)
    wanted = {GRPC: settings.listen} | ({HTTP: settings.http} if settings.http else {})
    logs.configure(settings.log_format, settings.log_level)
    with process_group() as group:
        configs = ReplicaConfig.for_all(replicas, group.folder, settings, config, flags)
        _Supervisor(settings, _free_addresses(wanted), configs, group).run(
            lambda: load_settings(config, flags)
        )


class _Supervisor:
    def __init__(
        self,
        settings: Settings,
        listeners: Mapping[str, Sequence[str]],
        configs: Sequence[ReplicaConfig],
        group: ProcessGroup,
    ) -> None:
        self._settings, self._listeners = settings, listeners
        self._replicas = [
            Child(
                each.name, each.command, group.id, [*map(each.file, listeners)], each.file("error")
            )
            for each in configs
        ]
        self._envoy = Envoy(group.folder, len(configs))
        config = for_local_replicas(
            settings,
            listeners,
            {kind: Ring({each.name: each.address(kind) for each in configs}) for kind in listeners},
            admin=f"{addresses.UNIX}{self._envoy.admin_socket}",
            heap_bytes=shares.envoy_heap(settings.memory_limit_bytes),
        )
        command = self._envoy.prepare(config, settings.log_format)
        self._proxy = Child("envoy", command, group.id, [self._envoy.admin_socket])
        self._stopping = self._reloading = False

    def run(self, read_settings: Callable[[], Settings]) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._on_signal)
        children = [*self._replicas, self._proxy]
        try:
            self._start(self._replicas, lambda: all(r.listening for r in self._replicas))
            # Only now, or the first replica up would be sent every other's segments.
            self._start([self._proxy], self._envoy.has_every_replica)
            if not self._stopping:
                self._announce()
            checked_at = 0.0
            while not self._stopping:
                if time.monotonic() - checked_at > _HANG_CHECK_SECONDS:
                    self._kill_hung()
                    checked_at = time.monotonic()
                if self._reloading:
                    self._reload(read_settings)
                for child in children:
                    child.tend()
                time.sleep(_TICK_SECONDS)
            self._drain()
        finally:
            for child in children:
                child.kill()
        _log.info("stopped")

    def _kill_hung(self) -> None:
        """Their connections then reset, and Envoy or the clients send their calls again."""
        silent = self._envoy.silent_replicas()
        self._proxy.kill_if_hung(silent=silent is None)
        for replica in self._replicas:
            own = {f"{addresses.UNIX}{path}" for path in replica.sockets}
            replica.kill_if_hung(silent=not own.isdisjoint(silent or ()))

    def _on_signal(self, number: int, _: object) -> None:
        if number == signal.SIGHUP:
            self._reloading = True
        else:
            self._stopping = True

    def _reload(self, read_settings: Callable[[], Settings]) -> None:
        self._reloading = False
        for replica in self._replicas:
            replica.reload()
        with suppress(HotsetError):  # The replicas will say what is wrong.
            new, old = vars(read_settings()), vars(self._settings)
            if ignored := [name for name in _FIXED if new[name] != old[name]]:
                _log.warning("only a restart changes %s", ", ".join(ignored))

    def _start(self, children: Sequence[Child], ready: Callable[[], bool]) -> None:
        """What fails now has the wrong settings, most likely, and would only fail again."""
        if self._stopping:
            return
        for child in children:
            child.start()
        while not (self._stopping or ready()):
            for child in (*self._replicas, *children):
                child.kill_if_hung(silent=False)
                if not child.running:
                    raise UnavailableError(f"{child.name} did not start: {child.cause_of_death}")
            time.sleep(_TICK_SECONDS)

    def _announce(self) -> None:
        settings, count = self._settings, len(self._replicas)
        limit = settings.memory_limit_bytes
        if settings.http:
            scheme = "https" if settings.tls_cert else "http"
            logs.announcements.info(
                "REST is at %s://%s, and each replica's metrics and status page under /replica-N/",
                scheme,
                self._listeners[HTTP][0],
            )
        logs.announcements.info(
            "serving %s on %s with %d replicas (memory limit %s, %s for each)",
            settings.store,
            self._listeners[GRPC][0],
            count,
            format_size(limit),
            format_size(shares.replica_limit(limit, count)),
        )

    def _drain(self) -> None:
        """Envoy does not drain on a signal, so it stays until the replicas have."""
        _log.info("draining")
        self._envoy.stop_listening()
        for replica in self._replicas:
            replica.signal(signal.SIGTERM)
        timeout = self._settings.drain_seconds + _SAVE_SECONDS
        _wait(lambda: not any(replica.running for replica in self._replicas), timeout)
        _wait(self._envoy.is_idle, _FLUSH_SECONDS)


def _wait(done: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not done() and time.monotonic() < deadline:
        time.sleep(_TICK_SECONDS)


def _free_addresses(wanted: Mapping[str, str]) -> dict[str, list[str]]:
    """As numbers, which is all that Envoy takes, and with port 0 settled for all its restarts."""
    free: dict[str, list[str]] = {kind: [] for kind in wanted}
    with ExitStack() as trials:
        for kind, address in wanted.items():
            for trial in addresses.bind(address):
                ip, port = trials.enter_context(trial).getsockname()[:2]
                free[kind].append(f"[{ip}]:{port}" if ":" in ip else f"{ip}:{port}")
    return free
