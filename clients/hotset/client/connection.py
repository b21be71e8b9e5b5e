"""Where a client connects, as whom, and how it treats a failed call."""

import logging
import math
import os
import random
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import grpc

from hotset_core.errors import (
    DeadlineExceededError,
    HotsetError,
    InvalidArgumentError,
    OverloadedError,
    ResourceExhaustedError,
    UnavailableError,
    error_for,
)
from hotset_core.text import marked_encoding
from hotset_protos.limits import OVERLOADED
from hotset_protos.routing import REPLICA_HEADER, REPLICAS_HEADER, SHARD_HEADER

_log = logging.getLogger("hotset.client")

DEFAULT_SERVER = "127.0.0.1:50051"

_PING_MS = 10_000

CHANNEL_OPTIONS = (
    # A reply can outgrow its request, when every row has its own error.
    ("grpc.max_receive_message_length", 64 * 2**20),
    # gRPC's own waits grow to two minutes, long after a restarted server is back.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
    # A firewall can drop a connection and tell neither side. An unanswered ping closes it, even
    # between calls, whose deadlines may be too short for a ping to go out during one.
    ("grpc.keepalive_time_ms", _PING_MS),
    ("grpc.keepalive_timeout_ms", _PING_MS),
    ("grpc.http2.ping_timeout_ms", _PING_MS),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
)

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 2.0
_ATTEMPT_TIMEOUT_GROWTH = 4

_HUNG_UP = ("Socket closed", "Connection reset", "Broken pipe", "Failed parsing HTTP/2")

File = str | os.PathLike[str]
Metadata = tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Call:
    """One unary call: the name of its method, its request, and the shard it belongs to."""

    method: str
    request: Any
    shard: int | None = None


@dataclass(frozen=True, slots=True)
class Reply:
    """The answer to a call, and what a sharding proxy added to it, if there is one."""

    message: Any
    replica: str = ""
    replicas: int | None = None

    @classmethod
    def read(cls, message: Any, metadata: Iterable[tuple[str, Any]]) -> Self:
        headers = dict(iter(metadata))
        count = headers.get(REPLICAS_HEADER, "")
        replicas = int(count) if count.isdecimal() else None
        return cls(message, headers.get(REPLICA_HEADER, ""), replicas)


class Connection:
    """The settings of a client. Those left out come from HOTSET_* variables of the same names.

    `timeout` bounds a call with all its retries. An attempt that outlasts `attempt_timeout` is
    taken to be stuck, and is sent again with longer to answer.
    """

    def __init__(
        self,
        server: str | None,
        timeout: float,
        retries: int,
        token: str | None,
        tls_ca: File | None,
        tls_cert: File | None,
        tls_key: File | None,
        *,
        attempt_timeout: float = math.inf,
    ) -> None:
        self.server = server or os.environ.get("HOTSET_SERVER") or DEFAULT_SERVER
        self.timeout, self.retries, self.attempt_timeout = timeout, retries, attempt_timeout
        if self.server.startswith(("http://", "https://")):
            raise InvalidArgumentError(f"{self.server} is a URL; give the gRPC host:port alone")
        self.credentials = _credentials(
            tls_ca or os.environ.get("HOTSET_TLS_CA"),
            tls_cert or os.environ.get("HOTSET_TLS_CLIENT_CERT"),
            tls_key or os.environ.get("HOTSET_TLS_CLIENT_KEY"),
        )
        token = (token or os.environ.get("HOTSET_TOKEN") or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise InvalidArgumentError("a token must be one line of ASCII text")
        self._metadata: Metadata = (("authorization", f"Bearer {token}"),) if token else ()

    def metadata(self, shard: int | None = None) -> Metadata:
        return self._metadata if shard is None else (*self._metadata, (SHARD_HEADER, str(shard)))

    def attempts(self, timeout: float | None) -> "Attempts":
        return Attempts(self, self.timeout if timeout is None else timeout)

    def translate(self, failure: grpc.RpcError) -> HotsetError:
        status, message = failure.code().name, failure.details() or ""
        if status == UnavailableError.status or _was_cut_off(status, message):
            hint = _tls_hint(message, uses_tls=self.credentials is not None)
            return UnavailableError(f"the server at {self.server} is unavailable: {message}{hint}")
        if status == DeadlineExceededError.status:
            return self.too_late()
        return typed_error(status, message)

    def too_late(self) -> DeadlineExceededError:
        return DeadlineExceededError(f"the server at {self.server} did not answer in time")


class Attempts:
    """One call's retries, all within one deadline."""

    def __init__(self, connection: Connection, timeout: float) -> None:
        self._connection = connection
        self._deadline = time.monotonic() + timeout
        self._pauses = _pauses(connection.retries)
        self._attempt_timeout = connection.attempt_timeout
        self._cut_short = False

    def begin(self) -> float:
        """The seconds that the next attempt may take."""
        left = self._deadline - time.monotonic()
        self._cut_short = self._attempt_timeout < left
        return min(left, self._attempt_timeout)

    def pause_after(self, failure: grpc.RpcError) -> float:
        """The seconds to wait before trying again. Raises the typed error if there is no point."""
        error = self._connection.translate(failure)
        if isinstance(error, DeadlineExceededError) and self._cut_short:
            _log.warning("%s (%g s); sending the call again", error, self._attempt_timeout)
            self._attempt_timeout *= _ATTEMPT_TIMEOUT_GROWTH
            return 0.0
        if isinstance(error, UnavailableError | OverloadedError):
            pause = next(self._pauses, None)
            if pause is not None and time.monotonic() + pause < self._deadline:
                return pause
        raise error from None


def time_left(deadline: float | None) -> float | None:
    return None if deadline is None else max(deadline - time.monotonic(), 0.0)


def typed_error(status: str, message: str) -> HotsetError:
    if status == ResourceExhaustedError.status and message.startswith(OVERLOADED):
        return OverloadedError(message)
    return error_for(status, message or status)


def read_token(path: File | None) -> str | None:
    """The first line of a token file."""
    if path is None:
        return None
    data = _read_file(path, "token file")
    lines = data.decode(marked_encoding(data), "replace").split()
    if not lines:
        raise InvalidArgumentError(f"the token file {path} is empty")
    return lines[0]


def _was_cut_off(status: str, message: str) -> bool:
    """A proxy resets a call whose replica died in mid-reply, and gRPC cancels, with no more words,
    one that arrives as its server stops."""
    return (status == "INTERNAL" and "RST_STREAM" in message) or status == message == "CANCELLED"


def _tls_hint(message: str, *, uses_tls: bool) -> str:
    """Advice for a connection that was accepted and then failed as it was being set up."""
    if not message.startswith("failed to connect to all addresses"):
        return ""
    hung_up = any(words in message for words in _HUNG_UP)
    if not uses_tls:
        advice = "If it uses TLS, name its authority with --tls-ca (in Python, tls_ca=)."
        return f"\n{advice}" if hung_up else ""
    if "CERTIFICATE_VERIFY_FAILED" in message:
        return "\nIts certificate is not signed by the authority in --tls-ca, or has expired."
    if hung_up or "WRONG_VERSION_NUMBER" in message:
        return "\nIt may not use TLS, or may want a client certificate (--tls-cert, --tls-key)."
    return ""


def _read_file(path: File, what: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InvalidArgumentError(f"cannot read the {what} {path}: {error.strerror}") from None


def _pauses(retries: int) -> Iterator[float]:
    for retry in range(retries):
        longest = min(_FIRST_PAUSE_SECONDS * 2 ** min(retry, 16), _LONGEST_PAUSE_SECONDS)
        # Jitter, so that callers refused together do not return together.
        yield random.uniform(longest / 2, longest)


def _credentials(
    ca: File | None, cert: File | None, key: File | None
) -> grpc.ChannelCredentials | None:
    if bool(cert) != bool(key):
        raise InvalidArgumentError("a client certificate and its key go together; give both")
    if not (ca or cert):
        return None
    return grpc.ssl_channel_credentials(
        _read_pem(ca, "authority") if ca and ca != "system" else None,
        _read_pem(key, "private key") if key else None,
        _read_pem(cert, "certificate") if cert else None,
    )


def _read_pem(path: File, what: str) -> bytes:
    data = _read_file(path, what)
    if b"-----BEGIN " not in data:
        raise InvalidArgumentError(f"the {what} {path} is not a PEM file")
    return data
