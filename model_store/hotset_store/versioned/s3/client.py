"""Making the S3 client, of which a process needs one for each store."""

import os
from datetime import timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from obstore.exceptions import BaseError
from obstore.store import S3Store

from hotset_core.errors import InvalidArgumentError
from hotset_store.versioned.s3.settings import S3Settings

if TYPE_CHECKING:
    from obstore.store import ClientConfig, S3Config

_LONGEST_DOWNLOAD = timedelta(hours=1)
_LONGEST_UPLOAD = timedelta(days=1)

_first_process: int | None = None


class Timeouts(NamedTuple):
    """How long S3 requests may wait and be retried, in seconds."""

    silence: float = 20
    """How long to wait for a connection, an answer or more of one."""
    retrying: float = 10
    """For how long to retry a 5xx, a dropped connection or a timeout."""


def check_not_forked() -> None:
    """The client's threads belong to the whole process, and a forked child has none of them."""
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise InvalidArgumentError(
            "S3 cannot be used in a process that was forked after its parent used S3; start "
            'workers with multiprocessing.get_context("spawn")'
        )


def connect(
    bucket: str, prefix: str | None, settings: S3Settings, timeouts: Timeouts, *, uploads: bool
) -> S3Store:
    """A client for `uploads` does not time silence, as a whole upload would count as that.

    Its caller must. Clients are shared, since each fetches credentials and opens connections.
    """
    variables = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
    return _connect(bucket, prefix, settings, timeouts, uploads, variables)


@lru_cache(8)
def _connect(
    bucket: str,
    prefix: str | None,
    settings: S3Settings,
    timeouts: Timeouts,
    uploads: bool,
    _variables: object,
) -> S3Store:
    silence, retrying = timedelta(seconds=timeouts.silence), timedelta(seconds=timeouts.retrying)
    options: ClientConfig = {
        "allow_http": settings.endpoint.startswith("http://"),
        "connect_timeout": min(silence, timedelta(seconds=5)),
        "read_timeout": _LONGEST_UPLOAD if uploads else silence,
        "timeout": _LONGEST_UPLOAD if uploads else _LONGEST_DOWNLOAD,
    }
    if settings.certificates:
        options["root_certificate"] = settings.certificates
    config: S3Config = {}
    if settings.endpoint:
        config["endpoint"] = settings.endpoint
    if settings.region:
        config["region"] = settings.region
    try:
        return S3Store(
            bucket,
            prefix=prefix,
            config=config,
            client_options=options,
            retry_config={
                "max_retries": 6,
                "retry_timeout": retrying,
                "backoff": {"init_backoff": retrying / 100, "max_backoff": retrying / 4},
            },
            credential_provider=settings.credentials,
        )
    except (BaseError, ValueError) as error:
        summary = str(error).partition("\n")[0]
        raise InvalidArgumentError(f"cannot use the bucket {bucket}: {summary}") from None
