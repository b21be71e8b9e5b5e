"""What a `host:port` stands for, and taking the whole of it or none."""

import errno
import os
import socket
from contextlib import ExitStack
from ipaddress import ip_address
from pathlib import Path

from hotset_core.errors import InvalidArgumentError, UnavailableError, quoted
from hotset_server.config import Settings

# A name may resolve to an address of a family that this machine has turned off.
_ABSENT = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)

UNIX = "unix:"
"""Opens the path of a socket, such as a cluster gives its replicas."""


def host_of(address: str) -> str:
    return address.rpartition(":")[0]


def port_of(address: str) -> int:
    return int(address.rpartition(":")[2])


def is_exposed(settings: Settings) -> bool:
    """Whether another machine may reach either listener."""
    addresses = filter(None, (settings.listen, settings.http))
    return settings.behind_proxy or not all(map(is_loopback, addresses))


def is_loopback(address: str) -> bool:
    return address.startswith(UNIX) or all(map(is_loopback_ip, _resolve(address)))


def is_loopback_ip(text: str) -> bool:
    try:
        ip = ip_address(text)
    except ValueError:
        return False
    return (getattr(ip, "ipv4_mapped", None) or ip).is_loopback


def bind(address: str) -> list[socket.socket]:
    """A listening socket for each address of the host, all on one port.

    If `localhost` is two addresses and only one is busy, gRPC and asyncio would settle for the
    other, and callers would reach this server or its rival by luck.
    """
    if address.startswith(UNIX):
        if (path := Path(address.removeprefix(UNIX))).is_socket():
            path.unlink()  # Left by a replica that was killed.
        return [socket.create_server(str(path), family=socket.AF_UNIX)]
    sockets: list[socket.socket] = []
    port = port_of(address)
    with ExitStack() as undo:
        for ip in _resolve(address):
            try:
                sockets.append(undo.enter_context(_listen(ip, port)))
                port = sockets[0].getsockname()[1]
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise cannot_listen(address, error.errno) from None
        if not sockets:
            raise cannot_listen(address, errno.EADDRNOTAVAIL)
        undo.pop_all()
    return sockets


def cannot_listen(address: str, code: int | None = errno.EADDRINUSE) -> UnavailableError:
    if code == errno.EADDRINUSE:
        cause = "the port is already in use; stop what holds it, or choose another"
    elif code == errno.EADDRNOTAVAIL:
        cause = "this machine has no such address"
    else:
        cause = os.strerror(code or errno.EINVAL).lower()
    return UnavailableError(f"cannot listen on {address}: {cause}")


def _listen(ip: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in ip else socket.AF_INET
    both_families = ip == "::" and socket.has_dualstack_ipv6()
    return socket.create_server((ip, port), family=family, dualstack_ipv6=both_families)


def _resolve(address: str) -> list[str]:
    host = host_of(address).strip("[]")
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InvalidArgumentError(
            f"cannot listen on {address}: {quoted(host)} is not a known host"
        ) from None
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))
