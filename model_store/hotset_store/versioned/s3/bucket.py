"""Blobs as objects in an S3 bucket."""

import os
import random
import re
import secrets
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError

from hotset_core.errors import InvalidArgumentError, UnavailableError, quoted
from hotset_core.sizes import KIB
from hotset_store.versioned.blobs import STAGING, Blob, BlobInfo, R, T, UnknownOutcomeError
from hotset_store.versioned.s3.client import Timeouts, check_not_forked, connect
from hotset_store.versioned.s3.deadline import within
from hotset_store.versioned.s3.errors import (
    DELETE,
    LIST,
    READ,
    WRITE,
    Action,
    RefusedError,
    translate,
)
from hotset_store.versioned.s3.settings import read_settings

if TYPE_CHECKING:
    from obstore import ObjectMeta, PutMode

_LOCATION = re.compile(r"s3://([a-z0-9][\w.-]*)(?:/+(.*?))?/*", re.IGNORECASE | re.ASCII)

_AT_ONCE = 16
_CHUNK = 64 * KIB
_PAGE = 1000
_SLOWEST_TRANSFER = 50 * KIB
"""Bytes a second."""


class Download(NamedTuple):
    """An object's size, and its content as a stream."""

    size: int
    chunks: Iterator[memoryview]


class Bucket:
    """Stores blobs as S3 objects. Every request is retried for a while, and has a time limit."""

    timeouts = Timeouts()
    for_commands = True
    """Commands upload, and can afford to try again after a silence. Servers do neither."""

    def __init__(self, location: str) -> None:
        found = _LOCATION.fullmatch(location)
        if not found or {".", "..", ""} & set(found[2].split("/") if found[2] else ()):
            raise InvalidArgumentError(f"{quoted(location)} is not like s3://bucket/prefix")
        bucket, prefix = found[1], found[2] or None
        self.location = f"s3://{bucket}/{prefix or ''}".rstrip("/")
        check_not_forked()
        settings = read_settings(self.location)
        self.endpoint = settings.endpoint
        self._client = connect(bucket, prefix, settings, self.timeouts, uploads=self.for_commands)

    def get(self, name: str) -> Blob | None:
        def fetch() -> Blob:
            result = self._request(READ, lambda: self._client.get(name))
            tag, size = result.meta["e_tag"] or "", result.meta["size"]
            return Blob(bytes(self._request(READ, result.bytes, size)), tag)

        with suppress(FileNotFoundError):
            return self._retrying(fetch)
        return None

    def put(
        self, name: str, data: bytes, *, replacing: Blob | None = None, sync: bool = True
    ) -> bool:
        """Reads the object back after anything but a plain success.

        A write whose reply was lost may have landed. So may one that met a conflict, if that was
        with the client's own first try. And S3 answers 409 to writes of which none wins.
        """
        mode: PutMode = "create" if replacing is None else {"e_tag": replacing.tag}
        unanswered = ""
        for _ in self._attempts():
            try:
                if self._put_once(name, data, mode):
                    return True
            except UnavailableError as error:
                if isinstance(error, RefusedError) and not unanswered:
                    raise
                unanswered = str(error)
            try:
                found = self.get(name)
            except UnavailableError as error:
                raise UnknownOutcomeError(unanswered or str(error)) from None
            if found != replacing:
                return found is not None and found.data == data
        if unanswered:
            raise UnknownOutcomeError(unanswered)
        raise UnavailableError(f"{self.location} keeps refusing a conditional write of {name}")

    def read(self, name: str, reader: Callable[[str], T]) -> T:
        with tempfile.TemporaryDirectory(prefix="hotset-") as scratch:
            path = os.path.join(scratch, "download")
            with open(path, "wb") as file:
                file.writelines(self.download(name).chunks)
            return reader(path)

    def download(self, name: str) -> Download:
        """In small pieces, since no memory is reserved for them."""
        result = self._retrying(lambda: self._request(READ, lambda: self._client.get(name)))

        def chunks() -> Iterator[memoryview]:
            stream = iter(result.stream(_CHUNK))
            while (chunk := self._request(READ, lambda: next(stream, None))) is not None:
                yield memoryview(chunk)

        return Download(result.meta["size"], chunks())

    def peek(self, name: str, start: int, end: int) -> None:
        return None

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._retrying(lambda: self._request(DELETE, lambda: self._client.delete(name)))

    def list(self, prefix: str) -> Iterator[BlobInfo]:
        """A listing that breaks off goes on after the last name that it gave."""
        last: str | None = None
        pages: Iterator[Sequence[ObjectMeta]] | None = None

        def next_page() -> "Sequence[ObjectMeta]":
            nonlocal pages
            stream = pages or iter(self._client.list(prefix, offset=last, chunk_size=_PAGE))
            pages = None
            page = self._request(LIST, lambda: next(stream, ()))
            pages = stream
            return page

        while page := self._retrying(next_page):
            for item in page:
                yield BlobInfo(item["path"], item["size"], item["last_modified"].timestamp())
            last = page[-1]["path"]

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
        ignored = self.put(name, b"second") or self.put(
            name, b"third", replacing=Blob(b"", '"stale"')
        )
        with suppress(UnavailableError):
            self.delete(name)
        if ignored:
            raise InvalidArgumentError(
                f"the service behind {self.location} ignores conditional writes "
                "(If-None-Match and If-Match), which a store needs"
            )

    def _put_once(self, name: str, data: bytes, mode: "PutMode") -> bool:
        def send() -> bool:
            with suppress(AlreadyExistsError, PreconditionError):
                self._client.put(name, data, mode=mode, use_multipart=False)
                return True
            return False

        return self._request(WRITE, send, len(data))

    def _request(self, action: Action, call: Callable[[], T], size: int = 0) -> T:
        check_not_forked()
        try:
            if self.for_commands:
                return within(self.timeouts.silence + size / _SLOWEST_TRANSFER, call)
            return call()
        except (BaseError, OSError) as error:
            raise translate(error, action, self.location) from None

    def _retrying(self, call: Callable[[], T]) -> T:
        """For what the client does not retry by itself, such as 400 RequestTimeout."""
        for _ in self._attempts():
            try:
                return call()
            except RefusedError:
                raise
            except UnavailableError as error:
                failure = error
        raise failure

    def _attempts(self) -> Iterator[None]:
        """Yields before each try, after a random pause that grows."""
        limit = self.timeouts.retrying
        end, at_least = time.monotonic() + limit, 3 if self.for_commands else 1
        for tried in count(1):
            yield
            if tried >= at_least and time.monotonic() >= end:
                return
            time.sleep(random.uniform(0.5, 1) * min(limit / 200 * 2**tried, limit / 4))
