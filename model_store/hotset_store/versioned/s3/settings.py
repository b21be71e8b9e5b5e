"""Where S3 is and how to sign in, as AWS's own tools would read that from the environment.

The client finds credentials in variables, a web identity, or a container's or instance's role by
itself. A profile is left to botocore, which is imported only then.
"""

import os
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_store.versioned.s3.deadline import within
from hotset_store.versioned.s3.errors import NO_CREDENTIALS, RefusedError

if TYPE_CHECKING:
    from obstore.store import S3Credential

_PROFILE_SECONDS = 60
# The client asks again five minutes before this, and botocore renews with at least ten to spare.
_CREDENTIALS_LAST = timedelta(minutes=10)
_PROFILE_FILES = {
    "AWS_CONFIG_FILE": "~/.aws/config",
    "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials",
}
_BEFORE_A_PROFILE = ("AWS_ACCESS_KEY_ID", "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_SKIP_SIGNATURE")
_CONTAINER = ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI")


class S3Settings(NamedTuple):
    """What the client must be told, beside the variables that it reads by itself."""

    endpoint: str
    region: str
    certificates: bytes
    credentials: "Callable[[], S3Credential] | None"


def read_settings(location: str) -> S3Settings:
    profile, credentials = _read_profile() if _uses_profile() else ({}, None)
    names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
    endpoint = next((os.environ[n] for n in names if n in os.environ), profile.get("endpoint_url"))
    if endpoint is not None and not re.fullmatch(r"https?://[^\s/]+\S*", endpoint):
        raise InvalidArgumentError(
            f"the S3 endpoint {quoted(endpoint)} is not a URL like https://host:port"
        )
    only_metadata = not (credentials or _variable(*_BEFORE_A_PROFILE, *_CONTAINER))
    if only_metadata and _variable("AWS_EC2_METADATA_DISABLED").lower() == "true":
        raise RefusedError(f"cannot use {location}: {NO_CREDENTIALS}")
    return S3Settings(
        endpoint or "",
        _variable("AWS_REGION", "AWS_DEFAULT_REGION") or profile.get("region", ""),
        _certificates(_variable("AWS_CA_BUNDLE") or profile.get("ca_bundle", "")),
        credentials,
    )


def _variable(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


def _uses_profile() -> bool:
    if _variable("AWS_PROFILE", "AWS_DEFAULT_PROFILE"):
        if not find_spec("botocore"):
            raise InvalidArgumentError('AWS_PROFILE needs the s3 extra: pip install "hotset[s3]"')
        return True
    paths = (os.path.expanduser(_variable(name) or path) for name, path in _PROFILE_FILES.items())
    return (
        not _variable(*_BEFORE_A_PROFILE)
        and any(map(os.path.isfile, paths))
        and bool(find_spec("botocore"))
    )


def _read_profile() -> "tuple[dict[str, Any], Callable[[], S3Credential] | None]":
    from botocore.exceptions import BotoCoreError, ClientError
    from botocore.session import Session

    session = Session()

    def asking(call: Callable[[], Any]) -> Any:
        """A profile may run a program or call a service for its credentials."""
        try:
            return within(_PROFILE_SECONDS, call)
        except (BotoCoreError, ClientError, OSError, ValueError) as error:
            name = quoted(session.profile or "default")
            raise InvalidArgumentError(f"cannot use the AWS profile {name}: {error}") from None

    def provide() -> "S3Credential":
        frozen = asking(found.get_frozen_credentials)
        return {
            "access_key_id": frozen.access_key,
            "secret_access_key": frozen.secret_key,
            "token": frozen.token,
            "expires_at": datetime.now(UTC) + _CREDENTIALS_LAST,
        }

    profile = asking(session.get_scoped_config)
    resolver = session.get_component("credential_provider")
    for role in ("container-role", "iam-role"):
        resolver.remove(role)
    if (found := asking(session.get_credentials)) is None:
        return profile, None
    provide()  # Here, its error reaches the user as it is.
    return profile, provide


def _certificates(path: str) -> bytes:
    try:
        certificates = Path(path).expanduser().read_bytes() if path else b""
    except OSError as error:
        raise InvalidArgumentError(f"cannot read the CA bundle {path}: {error.strerror}") from None
    if path and b"-----BEGIN CERTIFICATE-----" not in certificates:
        raise InvalidArgumentError(f"the CA bundle {path} holds no PEM certificate")
    return certificates
