"""Receives and inflates one gRPC message or HTTP body, within the memory limit."""

import asyncio
import zlib
from contextlib import suppress
from time import monotonic

from hotset_core.errors import DeadlineExceededError, InvalidArgumentError, ResourceExhaustedError
from hotset_core.sizes import KIB, format_size
from hotset_protos.limits import MAX_MESSAGE_BYTES
from hotset_server.memory import sizing
from hotset_server.transport.call import Call
from hotset_server.transport.stream import SMALL_BYTES, Stream

TIMEOUT_SECONDS = 30
"""How long a caller may take to send a message, not counting its waits for our turn."""

# A sender that is slower than this gives up its turn.
_STEP_BYTES, _STEP_SECONDS = 64 * KIB, 0.05
_INFLATE_BYTES = 256 * KIB
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS

Body = bytes | bytearray


class DamagedMessageError(InvalidArgumentError):
    """A message is cut short, or does not inflate."""


def check_size(size: int) -> None:
    if size > MAX_MESSAGE_BYTES:
        raise ResourceExhaustedError(
            f"the request is larger than the limit of {format_size(MAX_MESSAGE_BYTES)}; "
            "send fewer rows at a time"
        )


def too_slow() -> DeadlineExceededError:
    return DeadlineExceededError(f"the request did not arrive within {TIMEOUT_SECONDS} seconds")


async def fill(call: Call, stream: Stream, size: int, seconds: float | None, *, last: bool) -> bool:
    """`Stream.fill`. A call's `last` message is awaited after the call has been admitted."""
    if last and not call.rules.urgent:
        return await call.admission.arriving.fill(stream, size, seconds)
    return await stream.fill(size, seconds)


async def receive(
    call: Call, stream: Stream, size: int | None, encoding: str, *, last: bool
) -> Body:
    """The next `size` bytes, or with None all that are left, inflated if there is an `encoding`.

    A large result leaves the call with an upload turn, so that few are in memory unclaimed.
    """
    check_size(size or 0)
    first = SMALL_BYTES if size is None else min(size, SMALL_BYTES)
    if not await fill(call, stream, first, TIMEOUT_SECONDS, last=last):
        raise too_slow()
    inflated = MAX_MESSAGE_BYTES if encoding else 0
    small = len(stream.buffer) < SMALL_BYTES if size is None else size <= SMALL_BYTES
    body: Body
    if small:
        body = stream.take(first)
    else:
        body = await _upload(call, stream, size, inflated, last=last)
    if last:
        stream.stop_reading()
    if size is not None and len(body) < size:
        raise DamagedMessageError(f"the request ended after {len(body):,} of {size:,} bytes")
    if encoding:
        body = await _inflate(call, body, encoding, has_turn=not small)
    call.release_claims()  # It is resident now, where the ledger measures it.
    return body


async def _upload(call: Call, stream: Stream, size: int | None, extra: int, *, last: bool) -> bytes:
    """Read only during a turn, with memory claimed for what is still to come and `extra` more."""
    most = MAX_MESSAGE_BYTES + 1 if size is None else size
    await _first_turn(call, most + extra)
    if last:  # A window cannot be taken back, so no other message may follow through it.
        stream.widen(sizing.upload_window(call.admission.ledger.limit))
    pieces, received, seconds_left = [], 0, float(TIMEOUT_SECONDS)
    while True:
        pieces.append(stream.take(most - received))
        check_size(received := received + len(pieces[-1]))
        if received == most or stream.ended:
            return b"".join(pieces)
        step, started = min(_STEP_BYTES, stream.window // 2, most - received), monotonic()
        if await stream.fill(step, _STEP_SECONDS):
            seconds_left -= monotonic() - started
            continue
        call.release()
        with call.admission.stalled.holding(stream, min(received + stream.window, most)):
            if not await fill(call, stream, step, max(seconds_left, 0), last=last):
                raise too_slow()
            seconds_left -= monotonic() - started
            await call.begin_upload(most + extra)
            await call.claim_more(most - received + extra)


async def _first_turn(call: Call, size: int) -> None:
    stalled = call.admission.stalled
    while True:
        await stalled.wait_for_room()
        await call.begin_upload(size)
        if not stalled.full:
            return await call.claim_more(size)
        call.end_upload()  # A stalled sender that has resumed needs a turn to free its memory.


def inflate_small(packed: Body, encoding: str) -> bytes | None:
    """None if the message inflates to more than a small one."""
    inflater = _Inflater(packed, encoding)
    body = inflater.read(SMALL_BYTES)
    return body if inflater.done else None


async def _inflate(call: Call, packed: Body, encoding: str, *, has_turn: bool) -> bytes:
    """A piece at a time, so that it neither passes the size limit nor holds up the event loop."""
    if not has_turn:
        if (body := inflate_small(packed, encoding)) is not None:
            return body
        await _first_turn(call, MAX_MESSAGE_BYTES)
    inflater, pieces, size = _Inflater(packed, encoding), [], 0
    while not inflater.done:
        pieces.append(inflater.read(_INFLATE_BYTES))
        check_size(size := size + len(pieces[-1]))
        await asyncio.sleep(0)
    return b"".join(pieces)


class _Inflater:
    def __init__(self, packed: Body, encoding: str) -> None:
        self._zlib = zlib.decompressobj(_GZIP_OR_ZLIB)
        self._packed, self._encoding = packed, encoding
        self.done = False

    def read(self, size: int) -> bytes:
        with suppress(zlib.error):
            piece = self._zlib.decompress(self._packed, size)
            self._packed, self.done = self._zlib.unconsumed_tail, self._zlib.eof
            if not self._zlib.unused_data and (self.done or len(piece) == size):
                return piece
        raise DamagedMessageError(f"the request is not one whole {self._encoding} stream")
