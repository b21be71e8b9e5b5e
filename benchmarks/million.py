"""A server on a million generated segments against one on a thousand: start-up and memory.

python -m benchmarks.million [--quick] [--calls N] [--against PYTHONPATH]

The stores are written directly, without syncing, and all of a store's segments name one tiny model
file. The larger takes 4 GB and a million inodes in the temporary directory while this runs.

`--against` names the source folders of a Hotset that writes format 1. Start-up and a one-segment
publish are then compared with that one's, on a store that it made, before and after migrating.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import psutil

from hotset import Client
from hotset_core.sizes import MIB
from hotset_server.cluster.processes import started_server
from hotset_store.versioned import open_store
from hotset_store.versioned.cataloguing import write_snapshot
from hotset_store.versioned.head import HEADS, MODELS, Head, digest, head_name

STARTS = 7
BATCH = 2000
FEATURES = {"x": 1.0}
PUBLISHES, ROUNDS = 16, 16

# Run by either Hotset: with a store and some keys, publish those one by one, and print the times.
PUBLISHER = """
import json, math, sys, time
try:
    from hotset_store.model.inputs import Input
    from hotset_store.versioned import open_store
except ImportError:
    from hotset_store.inputs import Input
    from hotset_store.store import open_store
from hotset_store.packed.blueprint import Blueprint, Line, blank_nodes
from hotset_store.packed.writer import pack

line = Line(0, 1.0, 0.0, -math.inf, math.inf, 0.0)
artifact, times = pack([Input("x")], Blueprint(1.0, [line], blank_nodes(0)), "generated"), []
for key in sys.argv[2:]:
    wall, cpu = time.perf_counter(), time.process_time()
    open_store(sys.argv[1], create=True).publish(key, artifact)
    times.append((time.perf_counter() - wall, time.process_time() - cpu))
print(json.dumps(times))
"""


class Start(NamedTuple):
    seconds: float
    cpu_seconds: float
    rss: float


def segment(number: int) -> str:
    return f"make {number // 1000}/model {number % 1000}"


@contextmanager
def running(python_path: str | None) -> Iterator[None]:
    """Child processes import another Hotset, or with None this one."""
    with patch.dict(os.environ, {"PYTHONPATH": python_path} if python_path else {}):
        yield


def publish(path: Path, keys: list[str]) -> list[list[float]]:
    command = [sys.executable, "-c", PUBLISHER, str(path), *keys]
    times: list[list[float]] = json.loads(subprocess.check_output(command))
    return times


def generate(path: Path, segments: int) -> None:
    publish(path, ["*"])
    store = open_store(path)
    shared = store.current("*")
    assert shared
    for shard in range(256):
        (path / HEADS / f"{shard:02x}").mkdir(exist_ok=True)
    for key in map(segment, range(segments)):
        with open(f"{path}/{head_name(digest(key))}", "wb", buffering=0) as file:
            file.write(Head(key, (shared._replace(key=key),), 1, 1).encode())
    write_snapshot(store.blobs, from_scratch=True)


@contextmanager
def serving(path: Path) -> Iterator[tuple[Client, psutil.Process]]:
    with started_server(path, {"save_state": False}) as address, Client(address, timeout=60) as ask:
        (server,) = (child for child in psutil.Process().children() if "serve" in child.cmdline())
        yield ask, server


def cpu_seconds(server: psutil.Process) -> float:
    times = server.cpu_times()
    return times.user + times.system


def start(path: Path) -> Start:
    """From launching the process to the first price."""
    began = time.perf_counter()
    with serving(path) as (client, server):
        assert not client.predict(segment(999), FEATURES).fallback
        return Start(time.perf_counter() - began, cpu_seconds(server), server.memory_info().rss)


def compare_starts(stores: dict[int, Path]) -> None:
    rounds = [[start(path) for path in stores.values()] for _ in range(STARTS)]
    small, large = (
        Start(*map(statistics.median, zip(*starts, strict=True)))
        for starts in zip(*rounds, strict=True)
    )
    print("| Segments | Ready, s | CPU until ready, s | RSS, MiB |\n|---|---|---|---|")
    for segments, (seconds, cpu, rss) in zip(stores, (small, large), strict=True):
        print(f"| {segments:,} | {seconds:.2f} | {cpu:.2f} | {rss / MIB:.1f} |")
    print(
        f"| larger against smaller | {large.seconds / small.seconds:.2f}x | "
        f"{large.cpu_seconds / small.cpu_seconds:.2f}x | {(large.rss - small.rss) / MIB:+.1f} |"
    )


def compare_with(other: str, theirs: Path, ours: Path) -> None:
    """The two stores share their segments' records, and each publishes to keys of its own."""
    shared = [folder.rstrip("/") for folder in (HEADS, MODELS)]
    shutil.copytree(theirs, ours, ignore=shutil.ignore_patterns(*shared))
    for folder in shared:
        (ours / folder).symlink_to(theirs / folder)
    sides = ((other, theirs), (None, ours))

    def row(what: str, unit: float, pair: list[float]) -> None:
        print(
            f"| {what} | {pair[0] * unit:.2f} | {pair[1] * unit:.2f} | {pair[1] / pair[0]:.2f}x |"
        )

    def starts(what: str) -> None:
        runs: list[list[Start]] = [[], []]
        for _ in range(STARTS):
            for made, (python_path, path) in zip(runs, sides, strict=True):
                with running(python_path):
                    made.append(start(path))
        row(f"{what}, s", 1, [statistics.median(s.seconds for s in made) for made in runs])
        row(f"{what}, CPU s", 1, [statistics.median(s.cpu_seconds for s in made) for made in runs])

    print("\n| | Format 1's Hotset | This one | Ratio |\n|---|---|---|---|")
    starts("Start on format 1")
    times: list[list[list[float]]] = [[], []]
    for turn in range(ROUNDS):
        for side, (python_path, path) in enumerate(sides):
            first = (2 * turn + side) * PUBLISHES
            with running(python_path):
                times[side] += publish(path, [segment(1000 + first + n) for n in range(PUBLISHES)])
    row("First publish, which migrates, ms", 1e3, [made[0][0] for made in times])
    for name, average in (("median", statistics.median), ("mean", statistics.mean)):
        for column, unit in enumerate(("ms", "CPU ms")):
            pair = [average([pair[column] for pair in made]) for made in times]
            row(f"Publish, {name}, {unit}", 1e3, pair)
    starts("Start after those")


def flood(path: Path, rows: int, calls: int) -> None:
    """Ask for segments that do not exist, each only once."""
    print("\n| Made-up segments so far | Sent as | RSS, MiB | Server CPU each, µs |")
    print("|---|---|---|---|")
    with serving(path) as (client, server):

        def in_batches(names: list[str]) -> None:
            for at in range(0, len(names), BATCH):
                results = client.predict_batch((name, FEATURES) for name in names[at : at + BATCH])
                assert all(getattr(result, "fallback", False) for result in results)

        def singly(names: list[str]) -> None:
            assert all(client.predict(name, FEATURES).fallback for name in names)

        sent = 0
        stages = [("batches", in_batches, rows // 4)] * 4 + [("calls", singly, calls // 4)] * 4
        print(f"| 0 | | {server.memory_info().rss / MIB:.1f} | |")
        for how, send, count in stages:
            before = cpu_seconds(server)
            send([f"made up {n}/trim {n % 97}" for n in range(sent, sent + count)])
            each = (cpu_seconds(server) - before) / count * 1e6
            sent += count
            rss = server.memory_info().rss / MIB
            print(f"| {sent:,} | {how} | {rss:.1f} | {each:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--calls", type=int, help="single calls to make after the batches")
    parser.add_argument("--against", metavar="PYTHONPATH")
    args = parser.parse_args()
    many, calls = (20_000, 400) if args.quick else (1_000_000, 20_000)
    with tempfile.TemporaryDirectory(prefix="hotset-million-") as scratch:
        stores = {segments: Path(scratch, str(segments)) for segments in (1000, many)}
        for segments, path in stores.items():
            with running(args.against):
                generate(path, segments)
        if args.against:
            compare_with(args.against, stores[many], migrated := Path(scratch, "migrated"))
            stores[many] = migrated
        compare_starts(stores)
        flood(stores[many], many, args.calls or calls)


if __name__ == "__main__":
    main()
