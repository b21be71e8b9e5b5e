"""Blobs as objects in an S3 bucket."""

import errno
import os
import re
import secrets
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import TYPE_CHECKING, NamedTuple

from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError
from obstore.store import S3Store

from hotset_core.errors import InvalidArgumentError, UnavailableError, quoted
from hotset_core.sizes import KIB, MIB
from hotset_store.versioned.blobs import STAGING, Blob, BlobInfo, R, T

if TYPE_CHECKING:
    from obstore import PutMode

_LOCATION = re.compile(r"s3://([a-z0-9][\w.-]*)(?:/+(.*?))?/*", re.IGNORECASE | re.ASCII)
_STATUS = re.compile(r"status code: (\d{3})")
_CODE = re.compile(r"<Code>(\w+)</Code>")
_REDIRECTED = "incorrectly configured region"

_AT_ONCE = 16
_CHUNK = 64 * KIB
_CONFLICT_TRIES = 5
_SLOWEST_UPLOAD = 50 * KIB
"""Bytes a second."""


class Timeouts(NamedTuple):
    """How long S3 requests may wait and be retried, in seconds."""

    silence: float = 20
    """How long to wait for a connection, an answer or more of one."""
    retrying: float = 10
    """For how long to retry a 5xx, a dropped connection or a read that timed out."""


class RefusedError(UnavailableError):
    """S3 is there and says no: the bucket is missing, or the credentials will not do."""


class Download(NamedTuple):
    """An object's size, and its content as a stream."""

    size: int
    chunks: Iterator[memoryview]


class Bucket:
    """Stores blobs as S3 objects. Credentials, region and endpoint come from AWS_* variables."""

    timeouts = Timeouts()

    def __init__(self, location: str) -> None:
        found = _LOCATION.fullmatch(location)
        if not found or {".", "..", ""} & set(found[2].split("/") if found[2] else ()):
            raise InvalidArgumentError(f"{quoted(location)} is not like s3://bucket/prefix")
        self._bucket, self._prefix = found[1], found[2] or None
        self.location = f"s3://{self._bucket}/{self._prefix or ''}".rstrip("/")
        self.endpoint = _endpoint()
        self._client = self._connect(self.timeouts)

    def get(self, name: str) -> Blob | None:
        with suppress(FileNotFoundError), self._trying("read"):
            result = self._client.get(name)
            tag = result.meta["e_tag"] or ""
            return Blob(bytes(result.bytes()), tag)
        return None

    def put(self, name: str, data: bytes, *, replacing: Blob | None = None) -> bool:
        mode: PutMode = "create" if replacing is None else {"e_tag": replacing.tag}
        for attempt in range(_CONFLICT_TRIES):
            if self._try_put(name, data, mode):
                return True
            # A refusal may mean that a retry met our own first try, or be a 409 that nobody won.
            if (found := self.get(name)) != replacing:
                return found is not None and found.data == data
            time.sleep(0.05 * 2**attempt)
        raise UnavailableError(f"{self.location} keeps refusing a conditional write of {name}")

    def read(self, name: str, reader: Callable[[str], T]) -> T:
        with tempfile.TemporaryDirectory(prefix="hotset-") as scratch:
            path = os.path.join(scratch, "download")
            with open(path, "wb") as file:
                file.writelines(self.download(name).chunks)
            return reader(path)

    def download(self, name: str) -> Download:
        """In small pieces, since no memory is reserved for them."""
        with self._trying("read"):
            result = self._client.get(name)

        def chunks() -> Iterator[memoryview]:
            with self._trying("read"):
                yield from (memoryview(chunk) for chunk in result.stream(_CHUNK))

        return Download(result.meta["size"], chunks())

    def peek(self, name: str, size: int) -> None:
        return None

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError), self._trying("delete from"):
            self._client.delete(name)

    def list(self, prefix: str) -> Iterator[BlobInfo]:
        # The client follows continuation tokens, as S3 lists at most 1,000 objects at a time.
        with self._trying("list"):
            for page in self._client.list(prefix, chunk_size=1000):
                for item in page:
                    yield BlobInfo(item["path"], item["size"], item["last_modified"].timestamp())

    def map(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        started: deque[Future[R]] = deque()
        with ThreadPoolExecutor(_AT_ONCE, "hotset-s3") as pool:
            for item in items:
                started.append(pool.submit(work, item))
                if len(started) == _AT_ONCE:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()

    def check_conditional_writes(self) -> None:
        """Some imitations of S3 ignore the condition, and would let publishers undo each other."""
        name = STAGING + secrets.token_hex(16)
        self.put(name, b"first")
        ignored = self._try_put(name, b"second", "create") or self._try_put(
            name, b"third", {"e_tag": '"stale"'}
        )
        with suppress(RefusedError):
            self.delete(name)
        if ignored:
            raise InvalidArgumentError(
                f"the service behind {self.location} ignores conditional writes "
                "(If-None-Match and If-Match), which a store needs"
            )

    def _try_put(self, name: str, data: bytes, mode: "PutMode") -> bool:
        client = self._client
        if len(data) > MIB:
            # To the client, the whole of an upload is silence.
            silence = self.timeouts.silence + len(data) / _SLOWEST_UPLOAD
            client = self._connect(self.timeouts._replace(silence=silence))
        with self._trying("write to"), suppress(AlreadyExistsError, PreconditionError):
            client.put(name, data, mode=mode, use_multipart=False)
            return True
        return False

    def _connect(self, timeouts: Timeouts) -> S3Store:
        silence = timedelta(seconds=timeouts.silence)
        try:
            return S3Store(
                self._bucket,
                prefix=self._prefix,
                client_options={
                    "allow_http": self.endpoint.startswith("http://"),
                    "connect_timeout": min(silence, timedelta(seconds=5)),
                    "read_timeout": silence,
                    "timeout": silence + timedelta(hours=1),
                },
                retry_config={
                    "max_retries": 6,
                    "retry_timeout": timedelta(seconds=timeouts.retrying),
                    "backoff": {
                        "init_backoff": timedelta(seconds=timeouts.retrying / 100),
                        "max_backoff": timedelta(seconds=timeouts.retrying / 4),
                    },
                },
            )
        except (BaseError, ValueError) as error:
            raise InvalidArgumentError(f"cannot use {self.location}: {_summary(error)}") from None

    @contextmanager
    def _trying(self, action: str) -> Iterator[None]:
        """Lets FileNotFoundError out only for a missing object, never for a missing bucket."""
        try:
            yield
        except (BaseError, OSError) as error:
            status, code = _first(_STATUS, str(error)), _first(_CODE, str(error))
            if code == "NoSuchKey":
                raise FileNotFoundError(errno.ENOENT, "No such object") from None
            refused = status in ("400", "401", "403", "404") or _REDIRECTED in str(error)
            raise (RefusedError if refused else UnavailableError)(
                f"cannot {action} the store at {self.location}: {_explain(error, status, code)}"
            ) from None


def _endpoint() -> str:
    names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
    endpoint = next((os.environ[name] for name in names if name in os.environ), None)
    if endpoint is not None and not re.fullmatch(r"https?://[^\s/]+\S*", endpoint):
        raise InvalidArgumentError(
            f"the S3 endpoint {quoted(endpoint)} is not a URL like https://host:port"
        )
    return endpoint or ""


def _explain(error: Exception, status: str, code: str) -> str:
    if code == "NoSuchBucket":
        return "there is no such bucket"
    if status in ("401", "403"):
        return (
            f"S3 refused the credentials ({code or status}); check them, and that they allow "
            "s3:ListBucket as well as access to the objects"
        )
    if _REDIRECTED in str(error) or code == "AuthorizationHeaderMalformed":
        return "the bucket is in another region; set AWS_REGION"
    if status:
        return f"S3 answered {status} {code}".rstrip()
    if "/latest/api/token" in _summary(error):
        return "found no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    return "no answer in time" if "TimedOut" in str(error) else "the connection failed"


def _summary(error: Exception) -> str:
    return str(error).partition("\n")[0]


def _first(pattern: re.Pattern[str], text: str) -> str:
    return found[1] if (found := pattern.search(text)) else ""
