"""`hotset cluster`."""

import re
import sys
from collections.abc import Callable
from inspect import Parameter, signature
from typing import Annotated, Any, TypeVar

import typer

from hotset.cli import serve
from hotset.cli.console import note, print_json, split_names
from hotset_core.errors import InvalidArgumentError, UnavailableError, quoted
from hotset_server.cluster.bootstrap import for_replicas_elsewhere
from hotset_server.cluster.ring import Ring, is_ip
from hotset_server.cluster.supervisor import run_cluster
from hotset_server.config import load_settings
from hotset_server.transport.addresses import host_of, is_loopback_ip, port_of

_Command = TypeVar("_Command", bound=Callable[..., None])

# Beyond this, some replicas would be left with next to none of the shards.
_MAX_REPLICAS = 128
_ADDRESS = re.compile(r"([\w.-]{1,253}|\[[0-9a-f:.]+\]):\d{1,5}", re.ASCII)
_FLAGS_FOR_ENVOY = ("listen", "tls_cert", "tls_key", "tls_client_ca")


def _with_serve_flags(command: _Command) -> _Command:
    """Typer reads the signature, so `**flags` is replaced there by the flags of `serve`."""
    *own, _ = signature(command).parameters.values()
    flags = [*own, *signature(serve.command).parameters.values()]
    keywords = [flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in flags]
    command.__annotations__ = {flag.name: flag.annotation for flag in flags}
    command.__signature__ = signature(command).replace(parameters=keywords)  # type: ignore[attr-defined]
    return command


@_with_serve_flags
def command(
    replicas: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=_MAX_REPLICAS, help="How many servers to run here."),
    ] = None,
    print_config: Annotated[
        bool,
        typer.Option("--print-config", help="Only print Envoy's config, for replicas elsewhere."),
    ] = False,
    hosts: Annotated[
        str | None,
        typer.Option(metavar="ADDRS", help="Those replicas, as host:port, separated by commas."),
    ] = None,
    service: Annotated[
        str | None,
        typer.Option(metavar="ADDR", help="Or their headless Kubernetes service, as name:port."),
    ] = None,
    replica_ca: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Use TLS to those replicas, trusting this authority."),
    ] = None,
    **flags: Any,
) -> None:
    """Run several servers behind Envoy, which keeps each segment on one of them.

    The other flags are those of `hotset serve`. Memory and threads are totals for the whole
    cluster. SIGHUP is passed on to the replicas; SIGTERM finishes the calls in flight and stops.
    """
    config = flags.pop("config")
    if print_config:
        for name, value in (flags | {"replicas": replicas}).items():
            if value is not None and name not in _FLAGS_FOR_ENVOY:
                flag = "--" + name.replace("_", "-")
                raise typer.BadParameter(
                    f"{flag} does not go with --print-config, which takes --hosts or --service"
                )
        _print_config(_ring(hosts, service), replica_ca, config, flags)
    elif hosts or service or replica_ca:
        raise typer.BadParameter("--hosts, --service and --replica-ca go with --print-config")
    elif replicas is None:
        raise typer.BadParameter("give --replicas N, or --print-config for replicas elsewhere")
    elif sys.platform == "win32":
        raise UnavailableError("hotset cluster runs on Linux and macOS; --print-config, anywhere")
    else:
        serve.limit_library_threads()
        run_cluster(replicas, config, flags)


def _print_config(
    ring: Ring, replica_ca: str | None, config: str | None, flags: dict[str, Any]
) -> None:
    """Names are not looked up, nor files opened: they belong to the machine that runs Envoy."""
    settings = load_settings(config, flags)
    if bool(settings.tls_cert) != bool(settings.tls_key) or (
        settings.tls_client_ca and not settings.tls_cert
    ):
        raise InvalidArgumentError("TLS needs both tls_cert and tls_key")
    host = host_of(settings.listen).strip("[]").replace("localhost", "127.0.0.1")
    if not is_ip(host):
        raise typer.BadParameter(f"Envoy listens on an IP address, which {quoted(host)} is not")
    if not is_loopback_ip(host) and any(h == "localhost" or is_loopback_ip(h) for h in ring.hosts):
        note("note: start replicas on loopback with --behind-proxy, or they trust every caller")
    listen = f"{host}:{port_of(settings.listen)}"
    print_json(for_replicas_elsewhere(settings, [listen], ring, replica_ca))


def _ring(hosts: str | None, service: str | None) -> Ring:
    given = [address.lower() for address in split_names(hosts or service)]
    if not given or (hosts and service) or (service and len(given) > 1):
        raise typer.BadParameter("--print-config needs either --hosts A,B,... or one --service")
    if len(given) > _MAX_REPLICAS:
        raise typer.BadParameter(f"the limit is {_MAX_REPLICAS} replicas")
    for address in given:
        if not (_ADDRESS.fullmatch(address) and 0 < port_of(address) < 2**16):
            raise typer.BadParameter(f"{quoted(address)} is not an address like hotset-0:50051")
        if given.count(address) > 1:
            raise typer.BadParameter(f"{quoted(address)} is given twice")
    return Ring.of_service(given[0]) if service else Ring.of_hosts(given)
