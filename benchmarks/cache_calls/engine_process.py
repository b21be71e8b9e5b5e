"""An engine with no transport, driven by lines of JSON. It runs under earlier versions too.

The first line holds the settings. Each later one is a list of calls, and is answered with the CPU
seconds that they took, and the misses so far. An empty list ends that engine.
"""

import asyncio
import json
import sys
import time
from typing import Any

from hotset_server.config import Settings
from hotset_server.engine.admin import Admin
from hotset_server.engine.engine import Engine

# A server's event loop turns between reads, which is when finished fits and timers get to run.
_CALLS_PER_TURN = 32


async def serve(settings: dict[str, Any]) -> None:
    async with Engine.running(Settings(**settings)) as engine:
        await engine.warmed.wait()
        print("{}", flush=True)
        while calls := json.loads(input()):
            started = time.process_time()
            for number, (segment, features) in enumerate(calls):
                await engine.predict(segment, features)
                if not number % _CALLS_PER_TURN:
                    await asyncio.sleep(0)
            seconds = time.process_time() - started
            print(json.dumps([seconds, Admin(engine).stats().misses]), flush=True)


if __name__ == "__main__":
    for line in sys.stdin:
        asyncio.run(serve(json.loads(line)))
