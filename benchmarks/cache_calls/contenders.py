"""Engines and servers that take the same calls in turns, so that a busy moment slows them all."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks.cache_calls.workloads import Call
from hotset import Client, UnavailableError

_MEMORY_LIMIT = "4GiB"
_PACKAGES = ("clients", "server", "model_store", "protos", "core")
_START_SECONDS = 60


class Cost(NamedTuple):
    """What some calls took: in all, or on average."""

    cpu_seconds: float
    seconds: float
    misses: float


Contender = Callable[[Sequence[Call]], Cost]


def race(
    contenders: Sequence[Contender], calls: Sequence[Call], turn: int, *, together: bool = False
) -> list[Cost]:
    """Each one's mean cost of a call, after the first quarter of them has filled its cache.

    `together` lets them take a turn at once, after one in which they mostly waited for loads.
    """
    turns = [calls[start : start + turn] for start in range(0, len(calls), turn)]
    costs: list[list[Cost]] = []
    for some in turns:
        waiting = together and costs and min(cost.misses for cost in costs[-1]) > turn / 8
        with ThreadPoolExecutor(len(contenders) if waiting else 1) as pool:
            futures = [pool.submit(each, some) for each in contenders]
        costs.append([future.result() for future in futures])
    warm = len(turns) // 4
    means = np.sum(costs[warm:], axis=0) / (len(calls) - warm * turn)
    return [Cost(*mean) for mean in means.tolist()]


class EngineProcess:
    """A process that runs one engine after another, from `checkout` or else from this tree."""

    def __init__(self, checkout: Path | None = None) -> None:
        variables = os.environ | {"OMP_NUM_THREADS": "1"}
        if checkout:
            variables["PYTHONPATH"] = os.pathsep.join(str(checkout / name) for name in _PACKAGES)
        command = [sys.executable, str(Path(__file__).with_name("engine_process.py"))]
        pipe = subprocess.PIPE
        self._child = subprocess.Popen(command, env=variables, stdin=pipe, stdout=pipe, text=True)

    @contextmanager
    def engine(self, store: Path, policy: str, budget: int) -> Iterator[Contender]:
        limits = {"memory_limit": _MEMORY_LIMIT, "cache_budget": str(budget)}
        self._ask({"store": str(store), "policy": policy, "save_state": False} | limits)
        missed = 0

        def take(calls: Sequence[Call]) -> Cost:
            nonlocal missed
            before, (seconds, missed) = missed, self._ask(calls)
            return Cost(seconds, seconds, missed - before)

        yield take
        print([], file=self._child.stdin, flush=True)

    def close(self) -> None:
        self._child.communicate()

    def _ask(self, message: object) -> Any:
        assert self._child.stdout is not None
        print(json.dumps(message), file=self._child.stdin, flush=True)
        return json.loads(self._child.stdout.readline())


@contextmanager
def server(
    store: Path | str, policy: str, budget: int, variables: Mapping[str, str] | None = None
) -> Iterator[Contender]:
    """`hotset serve`, called by the Python client one row at a time."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "hotset", "serve", "--config", os.devnull, "--listen", address]
    command += ["--store", str(store), "--policy", policy, "--memory-limit", _MEMORY_LIMIT]
    own = {"HOTSET_CACHE_BUDGET": str(budget), "HOTSET_SAVE_STATE": "false"}
    own |= variables or {}
    child = subprocess.Popen(command, env=os.environ | own, stdout=subprocess.DEVNULL)
    try:
        _wait_for(address)
        with Client(address) as client:
            process = psutil.Process(child.pid)

            def totals() -> Cost:
                misses = client.stats()["misses"]
                return Cost(sum(process.cpu_times()[:2]), 0, misses)

            before = totals()

            def take(calls: Sequence[Call]) -> Cost:
                nonlocal before
                started = time.perf_counter()
                for segment, features in calls:
                    client.predict(segment, features)
                seconds, (earlier, before) = time.perf_counter() - started, (before, totals())
                return Cost(*np.subtract(before, earlier))._replace(seconds=seconds)

            yield take
    finally:
        child.kill()
        child.wait()


def _wait_for(address: str) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        with suppress(UnavailableError), Client(address) as client:
            client.stats()
            return
        time.sleep(0.1)
    raise SystemExit(f"no server came up at {address}")
