"""Kills and freezes a cluster's replicas and breaks its S3, under load and with releases going out.

python -m benchmarks.chaos [--faults 200] [--seed 0]

It exits with 1 on a wrong price, a mixed batch, a lost row or a process over its limit.
"""

import argparse
import os
import random
import re
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Timer

import psutil

from benchmarks.chaos.faulty_s3 import FAULTS, S3Faults
from benchmarks.chaos.load import MUST_BE_ZERO, Load, report
from hotset import Client
from hotset_core.sizes import MIB, format_size
from hotset_server.cluster.shares import replica_limit
from tests.server.cluster.clusters import Cluster
from tests.store.versioned.s3.service import S3, listening

REPLICAS, LIMIT = 3, 512 * MIB
SEGMENTS, MODEL_BYTES = 24, 100_000
KILL, PAUSE, HANG = "kill -9", "freeze for 2 s", "freeze for good"
WEIGHTS = {KILL: 8, PAUSE: 20, HANG: 2} | dict.fromkeys(FAULTS, 17)

_MAX_SECONDS = 900


class Faults:
    """Injects faults one after another, leaving at least one replica up, and watches memory."""

    def __init__(self, cluster: Cluster, s3: S3Faults, seed: int) -> None:
        self._cluster, self._s3, self._random = cluster, s3, random.Random(seed)
        self._signalled = Counter[str]()
        self._doomed: set[psutil.Process] = set()
        self.peaks: dict[int, int] = {}
        self.peak_total = 0

    @property
    def struck(self) -> Counter[str]:
        return self._signalled + self._s3.struck

    def run(self, faults: int) -> None:
        deadline = time.monotonic() + _MAX_SECONDS
        while self.struck.total() < faults and time.monotonic() < deadline:
            time.sleep(0.5)
            up = self._measure()
            (fault,) = self._random.choices(list(WEIGHTS), list(WEIGHTS.values()))
            if fault in FAULTS:
                self._s3.order(fault)
            elif len(up) > 1:
                self._signal(self._random.choice(up), fault)

    def _signal(self, replica: psutil.Process, fault: str) -> None:
        with suppress(psutil.NoSuchProcess):
            replica.kill() if fault == KILL else replica.suspend()
            self._signalled[fault] += 1
            if fault == PAUSE:
                Timer(2, _resume, [replica]).start()
            else:
                self._doomed.add(replica)

    def _measure(self) -> list[psutil.Process]:
        """Note each replica's peak memory, and return those that are serving."""
        up, total = [], 0
        for process in [psutil.Process(self._cluster.process.pid), *self._cluster.family]:
            with suppress(psutil.Error, OSError, TypeError):
                total += process.memory_info().rss
                if "hotset_server.cluster.replica" in process.cmdline():
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    self.peaks[process.pid] = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024
                    listens = any(each.laddr for each in process.net_connections("unix"))
                    stopped = process.status() == psutil.STATUS_STOPPED
                    if listens and not stopped and process not in self._doomed:
                        up.append(process)
        self.peak_total = max(self.peak_total, total)
        return up


def _resume(replica: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        replica.resume()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    s3, started = S3(), time.monotonic()
    url = f"s3://{s3.new_bucket()}/models"
    with tempfile.TemporaryDirectory() as scratch, listening(s3) as variables:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ |= variables
        folder, load = Path(scratch), Load(url, SEGMENTS, MODEL_BYTES)
        # The caches hold half of the models, so that loads go on between releases.
        sizes = {"memory_limit": LIMIT, "cache_budget": SEGMENTS * MODEL_BYTES // 2}
        with (
            Cluster(url, REPLICAS, disk_cache=folder / "cache", **sizes) as cluster,
            Client(cluster.address, timeout=60) as client,
            ThreadPoolExecutor(5) as pool,
        ):
            jobs = [pool.submit(load.publish), pool.submit(load.score, cluster.address, folder)]
            jobs += [pool.submit(load.call, client) for _ in range(3)]
            faults = Faults(cluster, S3Faults(s3), args.seed)
            try:
                faults.run(args.faults)
            finally:
                load.stop.set()
            counts = sum((job.result() for job in jobs), Counter[str]())
            counts["hung replicas replaced"] = cluster.log.count("it hung")
    share = replica_limit(LIMIT, REPLICAS)
    over = sum(peak > share for peak in faults.peaks.values()) + (faults.peak_total > LIMIT)
    counts["processes over their limit"] = over
    counts["releases named wrongly"] = load.mislabelled()
    print(f"{faults.struck.total()} faults in {time.monotonic() - started:.0f} s")
    print(f"A replica's peak: {format_size(max(faults.peaks.values()))} of {format_size(share)}")
    print(f"The cluster's peak: {format_size(faults.peak_total)} of {format_size(LIMIT)}")
    counts["faults short of the number asked"] = max(args.faults - faults.struck.total(), 0)
    report(faults.struck + counts, (*MUST_BE_ZERO, "faults short of the number asked"))


if __name__ == "__main__":
    main()
