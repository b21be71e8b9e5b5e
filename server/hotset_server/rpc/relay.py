"""Answers a stream's messages in order, while the next is being read and the last written.

Each read and each write is a round trip through gRPC's polling thread, which takes longer than a
prediction. Done in turn, they would leave the event loop idle for half of the time.
"""

import asyncio
from collections.abc import Awaitable, Callable

from hotset_server.tasks import together
from hotset_server.transport.admission import SMALL_BYTES

_AHEAD = 4


async def relay(
    read: Callable[[], Awaitable[bytes | None]],
    answer: Callable[[bytes], Awaitable[bytes]],
    write: Callable[[bytes], Awaitable[None]],
) -> None:
    """Return once `read`, which must not raise, has given None and every reply is written."""
    requests: asyncio.Queue[bytes | None] = asyncio.Queue(_AHEAD)
    replies: asyncio.Queue[bytes | None] = asyncio.Queue(_AHEAD)

    reading = over = False

    async def keep_reading() -> None:
        nonlocal reading
        while True:
            reading = True
            request = await read()
            reading = False
            if over:
                return
            await requests.put(request)
            if request is None:
                return
            if len(request) > SMALL_BYTES:  # Nothing is claimed for a message that only waits.
                await requests.join()

    async def keep_answering() -> None:
        while (request := await requests.get()) is not None:
            await replies.put(await answer(request))
            requests.task_done()
        await replies.put(None)

    async def keep_writing() -> None:
        while (reply := await replies.get()) is not None:
            await write(reply)

    reader = asyncio.create_task(keep_reading())
    try:
        await together([keep_answering(), keep_writing()])
    finally:
        # grpc.aio leaks the message of a read that is cancelled. Left alone, it ends with the call.
        over = True
        if not reading:
            reader.cancel()
