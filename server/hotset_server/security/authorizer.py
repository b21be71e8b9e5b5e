"""Decides whether a call may go ahead."""

from enum import Enum, auto
from hmac import compare_digest

from hotset_core.errors import PermissionDeniedError, UnauthenticatedError
from hotset_server.security.tokens import Tokens


class Access(Enum):
    """The permission that a method requires."""

    HEALTH = auto()
    READ = auto()
    """Predictions, metadata and figures."""
    ADMIN = auto()
    """Whatever changes the cache or the settings."""


class Authorizer:
    """Checks a call's bearer token against the access that its method requires."""

    def __init__(self, tokens: Tokens, *, exposed: bool) -> None:
        self.tokens = tokens
        self.exposed = exposed

    @property
    def warning(self) -> str | None:
        if self.exposed and not self.tokens.ordinary:
            return (
                "there is no token, and the server can be reached from beyond loopback; "
                "set token_file or HOTSET_TOKEN"
            )
        return None

    def check(self, access: Access, authorization: bytes) -> None:
        """Raise unless a call with this Authorization header, or an empty one, has the access."""
        if access is Access.HEALTH:
            return
        ordinary, admin = self.tokens.ordinary, self.tokens.admin
        needs_admin = access is Access.ADMIN and (bool(admin) or self.exposed)
        if not (ordinary or needs_admin):
            return
        token = _bearer(authorization)
        if _is_among(token, admin):
            return
        known = _is_among(token, ordinary)
        if not known and (ordinary or admin):
            raise UnauthenticatedError(
                "the token is wrong" if token else "this call needs a bearer token"
            )
        if needs_admin:
            raise PermissionDeniedError(
                "this call needs the admin token"
                if admin
                else "admin calls are off beyond loopback, until the server has an admin token"
            )


def _bearer(authorization: bytes) -> bytes:
    scheme, _, token = authorization.partition(b" ")
    return token.strip() if scheme.lower() == b"bearer" else b""


def _is_among(token: bytes, accepted: tuple[bytes, ...]) -> bool:
    found = False
    for candidate in accepted:
        found |= compare_digest(token, candidate)
    return found
