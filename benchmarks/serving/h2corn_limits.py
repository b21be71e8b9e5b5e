"""Shows why the server is not built on h2corn. It needs `pip install h2corn==2.0.0`.

Each trial is an ordinary caller against a bare ASGI application, with h2corn's smallest windows.
"""

import asyncio
import multiprocessing
import socket
import time
from contextlib import ExitStack, contextmanager, suppress

import grpc
import psutil

MIB = 2**20


async def application(scope, receive, send):
    if scope["path"] == "/wait":  # As a request does that waits for memory.
        await asyncio.sleep(60)
    size = 3 * MIB // 2 if scope["path"] == "/large" else 1  # The reply to a batch of 56,000 rows.
    headers = [(b"content-type", b"application/grpc")]
    await send({"type": "http.response.start", "status": 200, "headers": headers, "trailers": True})
    reply = size.to_bytes(5) + bytes(size)
    for start in range(0, len(reply), 16384):
        piece = reply[start : start + 16384]
        await send({"type": "http.response.body", "body": piece, "more_body": True})
    await send({"type": "http.response.body"})
    await send({"type": "http.response.trailers", "headers": [(b"grpc-status", b"0")]})


def serve(listener):
    import h2corn

    config = h2corn.Config(
        bind=(f"fd://{listener.fileno()}",),
        grpc=True,
        lifespan="off",
        access_log=False,
        runtime_threads=1,
        h2_initial_stream_window_size=65_535,
        h2_initial_connection_window_size=16 * MIB,
    )
    asyncio.run(h2corn.Server(application, config).serve())


@contextmanager
def server():
    with socket.create_server(("127.0.0.1", 0), backlog=512) as listener:
        process = multiprocessing.get_context("spawn").Process(target=serve, args=(listener,))
        process.start()
        address, narrow = listener.getsockname(), [("grpc.http2.bdp_probe", 0)]
        try:
            with grpc.insecure_channel(f"127.0.0.1:{address[1]}", narrow) as channel:
                channel.unary_unary("/small")(b"", timeout=30, wait_for_ready=True)
                yield channel, address, psutil.Process(process.pid)
        finally:
            process.kill()


def outcome(call):
    error = call.exception()
    return f"{error.code().name} ({error.details()})" if error else "OK"


def main():
    with server() as (channel, _, _):
        unread = [channel.unary_stream("/large")(b"") for _ in range(3)]
        time.sleep(1)
        small = channel.unary_unary("/small").future(b"", timeout=5)
        print(f"A small call beside {len(unread)} unread replies:", outcome(small))

    with server() as (channel, _, _):
        bystander = channel.unary_unary("/wait").future(b"", timeout=5)
        for _ in range(5):
            late = [channel.unary_unary("/wait").future(b"", timeout=0.2) for _ in range(50)]
            for call in late:
                call.exception()
        print("A waiting call beside 250 that pass their deadline:", outcome(bystander))

    with server() as (_, address, process), ExitStack() as callers:
        before = process.memory_info().rss
        head = b"POST /wait HTTP/1.1\r\nHost: localhost\r\nContent-Length: 3500000\r\n\r\n"
        for _ in range(200):
            caller = callers.enter_context(socket.create_connection(address, timeout=0.02))
            with suppress(TimeoutError):
                caller.sendall(head + bytes(3_500_000))
        time.sleep(1)
        grown = (process.memory_info().rss - before) / MIB
        print(f"200 HTTP/1.1 uploads that the application has not read: {grown:.0f} MiB")


if __name__ == "__main__":
    main()
