"""Keeps other sites' pages from using a browser's place on loopback as their credentials."""

from collections.abc import Mapping
from functools import lru_cache

from hotset_core.errors import PermissionDeniedError, quoted
from hotset_server.security.authorizer import Access
from hotset_server.transport.addresses import is_loopback_ip


def check_site(headers: Mapping[bytes, bytes], access: Access, own_host: str | None) -> None:
    """`own_host` is given if being on this machine is all that a caller needs."""
    # A browser names the origin of every POST, and the only page that we serve changes nothing.
    origin = headers[b"origin"].decode("latin-1") if b"origin" in headers else None
    if origin is not None and access is Access.ADMIN:
        raise PermissionDeniedError("admin calls cannot be made from a browser")
    if own_host is None or access is Access.HEALTH:
        return
    host = (headers[b"host"].decode("latin-1") if b"host" in headers else own_host).lower()
    if origin is not None and origin.lower().partition("://")[2] != host:
        raise PermissionDeniedError(f"pages of {quoted(origin)} may not call this server")
    _check_host(host, own_host)


@lru_cache(maxsize=16)
def _check_host(host: str, own_host: str) -> None:
    """A site can point its own name at 127.0.0.1, and is then of the same origin as we are."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    if not (name in ("localhost", own_host.lower()) or is_loopback_ip(name)):
        raise PermissionDeniedError(
            f"this server is on loopback, but was called as {quoted(name)}; "
            "if a proxy stands before it, set behind_proxy or a token"
        )
