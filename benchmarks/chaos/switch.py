"""One server under load, while releases change every one of its 2,000 segments. No faults.

python -m benchmarks.chaos.switch [--seconds 60]
"""

import argparse
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from benchmarks.chaos.load import MUST_BE_ZERO, Load, report
from hotset import Client
from hotset_core.sizes import MIB, format_size
from tests.servers import Server

SEGMENTS, MODEL_BYTES, LIMIT = 2000, 40_000, 128 * MIB


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as store:
        load = Load(store, SEGMENTS, MODEL_BYTES)
        with (
            Server(store, memory_limit=LIMIT) as server,
            Client(server.address, retries=0, timeout=60) as client,
            ThreadPoolExecutor(5) as pool,
        ):
            jobs = [pool.submit(load.publish), *(pool.submit(load.call, client) for _ in range(4))]
            try:
                time.sleep(seconds)
            finally:
                load.stop.set()
            counts = sum((job.result() for job in jobs), Counter[str]())
            peak = server.memory()
    counts["processes over their limit"] = int(peak > LIMIT)
    counts["releases named wrongly"] = load.mislabelled()
    print(f"The server's peak: {format_size(peak)} of {format_size(LIMIT)}")
    report(counts, (*MUST_BE_ZERO, "calls that failed"))


if __name__ == "__main__":
    main()
