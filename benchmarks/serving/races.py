"""Each comparison with a peer. They yield the rows of the table."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from multiprocessing.synchronize import Event
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.serving import contenders, driver, fleet
from benchmarks.serving.traffic import (
    EMPTY,
    INFER,
    PREDICT,
    REST,
    STREAM,
    Effort,
    Figures,
    Traffic,
    compare,
)
from hotset import Client
from hotset.cli.pricers import open_pricer
from hotset_core.batch import Batch, Texts
from hotset_core.sizes import format_size
from hotset_store.versioned import open_store

MODELS = 2000

_WARMING_SECONDS = 10


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    theirs: str
    ratio: float
    rates: tuple[float, float] | None = None
    """Ours and theirs, where the ratio is one of calls a second."""

    @property
    def markdown(self) -> str:
        return f"| {self.work} | {self.ours} | {self.peer} | {self.theirs} | {self.ratio:.2f} |"


def open_inference(effort: Effort) -> Iterator[Row]:
    def traffic(server: contenders.Running) -> list[Callable[[float], Figures]]:
        return [Traffic(server.address, INFER).run, Traffic(server.http, REST).run]

    tried = {}
    for settings in effort.mlserver or product((0, 1, 2), (0, 16, 32)):
        with contenders.mlserver(*settings) as peer:
            tried[settings] = compare(Effort(effort.seconds, 2), *traffic(peer))
        print(
            "MLServer, {} workers, batches of {}: gRPC {}; REST {}".format(
                *settings, *tried[settings]
            )
        )
    with contenders.hotset(fleet.packed_store(MODELS)) as us:
        for place, work in enumerate(("`ModelInfer`, one row", "REST, one row")):
            workers, batch = max(tried, key=lambda settings: tried[settings][place].rate)
            with contenders.mlserver(workers, batch) as peer:
                ours, theirs = compare(effort, traffic(us)[place], traffic(peer)[place])
            print(f"the load generator took {ours.driver_load:.0%} of a core")
            yield _rates(work, ours, f"MLServer, {workers} workers, batches of {batch}", theirs)


def own_protocol(effort: Effort) -> Iterator[Row]:
    with (
        contenders.hotset(fleet.packed_store(MODELS)) as us,
        contenders.baseline(effort.baseline) as base,
        contenders.empty_handler() as peer,
    ):
        traffic = (
            Traffic(us.address, PREDICT),
            Traffic(peer.address, EMPTY),
            *(Traffic(server.address, STREAM) for server in (us, base)),
            *(Traffic(server.address, PREDICT, callers=1) for server in (us, base)),
        )
        figures = compare(effort, *(each.run for each in traffic))
    unary, empty, stream, base_stream, alone, base_alone = figures
    print(f"the load generator took at most {max(f.driver_load for f in figures):.0%} of a core")
    name = _baseline_name(effort)
    yield _rates("`Predict`, one row", unary, "a grpc.aio handler that does nothing", empty)
    yield _rates("`PredictStream`, one row a message", stream, name, base_stream)
    ours, theirs = (f"{each.p50 * 1e6:.0f} µs" for each in (alone, base_alone))
    yield Row("one caller's median latency", ours, name, theirs, alone.p50 / base_alone.p50)


def many_models(effort: Effort) -> Iterator[Row]:
    segments = fleet.zipf(MODELS, 200_000, seed=0)
    store, folder = fleet.packed_store(MODELS), fleet.joblib_folder(MODELS)

    def best_effort(threads: int) -> float:
        with contenders.joblib_server(folder, MODELS // 10, threads) as peer:
            traffic = Traffic(peer.address, PREDICT, segments)
            traffic.run(_WARMING_SECONDS / 2)
            (figures,) = compare(Effort(effort.seconds, 2), traffic.run)
        print(f"joblib server, {threads} threads: {figures}")
        return figures.rate

    threads = max((0, 2, 8), key=best_effort)
    with ExitStack() as servers:
        peer = servers.enter_context(contenders.joblib_server(folder, MODELS // 10, threads))
        peer_traffic = Traffic(peer.address, PREDICT, segments)
        peer_traffic.run(_WARMING_SECONDS)
        memory = peer.memory()
        equal = servers.enter_context(contenders.hotset(store, "--memory-limit", str(memory)))
        tenth = servers.enter_context(
            contenders.hotset(store, "--cache-budget", str(tenth_of(MODELS)))
        )
        runs = [Traffic(server.address, PREDICT, segments).run for server in (equal, tenth)]
        for run in runs:
            run(3 * _WARMING_SECONDS)  # A larger cache takes longer to fill.
        *ours, theirs = compare(effort, *runs, peer_traffic.run)
        name = f"grpcio, joblib and an LRU of a tenth of them, in {format_size(peer.memory())}"
        for work, server, figures in zip(
            ("the peer's memory as our limit", "a cache of a tenth of them"),
            (equal, tenth),
            ours,
            strict=True,
        ):
            row = _rates(f"{MODELS:,} models, Zipf traffic, {work}", figures, name, theirs)
            hits, held = hit_rate(server.address), format_size(server.memory())
            yield row._replace(ours=f"{figures}, {hits:.0%} hits, {held}")


def disturbed_hits(effort: Effort) -> Iterator[Row]:
    flags = "--cache-budget", str(tenth_of(MODELS)), "--pinned", "m0"
    with contenders.hotset(fleet.packed_store(MODELS), *flags) as us:
        for callers in (32, 1):
            hits = Traffic(us.address, PREDICT, callers=callers)

            def disturbed(seconds: float, hits: Traffic = hits) -> Figures:
                with _disturbance(us.address):
                    return hits.run(seconds)

            busy, quiet = compare(effort, disturbed, hits.run)
            work = f"p99 of hits, {callers} in flight, while 4 callers miss and large batches run"
            yield Row(
                work, str(busy), "the same hits on a quiet server", str(quiet), busy.p99 / quiet.p99
            )


def idle(effort: Effort) -> Iterator[Row]:
    store, samples = fleet.packed_store(5 * MODELS), []
    for _ in range(effort.repeats):
        sample = []
        for server in (contenders.hotset(store), contenders.mlserver(0, 0)):
            with server as running:
                time.sleep(1)
                sample += [running.memory(), running.ready_seconds]
        samples.append(sample)
    memory, ready, their_memory, their_ready = map(median, zip(*samples, strict=True))
    peer, ours = "MLServer with one model and no workers", f"with {5 * MODELS:,} models and HTTP"
    yield Row(
        f"idle memory {ours}",
        format_size(memory),
        peer,
        format_size(their_memory),
        memory / their_memory,
    )
    with contenders.baseline(effort.baseline, http=False) as base:
        time.sleep(1)
        name, held = f"{_baseline_name(effort)}, without HTTP", base.memory()
    yield Row(f"idle memory {ours}", format_size(memory), name, format_size(held), memory / held)
    yield Row(
        f"time to the first answer {ours}",
        f"{ready:.2f} s",
        peer,
        f"{their_ready:.2f} s",
        ready / their_ready,
    )


def tenth_of(models: int) -> int:
    model_version = open_store(fleet.packed_store(models)).current("m0")
    assert model_version is not None
    return model_version.footprint.resident * models // 10


def hit_rate(address: str) -> float:
    with Client(address) as client:
        stats = client.stats()
    return float(stats["hits"] / (stats["hits"] + stats["misses"]))


def mixed_batch(rows: int, models: int) -> Batch:
    random = np.random.default_rng(0)
    segments = Texts(
        [f"m{n}" for n in range(models)], random.integers(models, size=rows, dtype=np.int32)
    )
    return Batch(segments, {name: random.normal(size=rows) for name in fleet.FEATURES})


def _baseline_name(effort: Effort) -> str:
    return "the baseline" if effort.baseline else "our grpcio transport"


def _rates(work: str, ours: Figures, peer: str, theirs: Figures) -> Row:
    return Row(
        work, str(ours), peer, str(theirs), ours.rate / theirs.rate, (ours.rate, theirs.rate)
    )


@contextmanager
def _disturbance(address: str) -> Iterator[None]:
    """In processes of their own, so that they do not share the load generator's interpreter."""
    context = multiprocessing.get_context("spawn")
    stop, jobs = context.Event(), []
    for job in (_miss, _score):
        started = context.Event()
        jobs.append(context.Process(target=job, args=(address, started, stop), daemon=True))
        jobs[-1].start()
        if not started.wait(120):
            raise RuntimeError("the disturbance did not start")
    try:
        yield
    finally:
        stop.set()
        for process in jobs:
            process.join()
    if any(process.exitcode for process in jobs):
        raise RuntimeError("the disturbance failed")


def _miss(address: str, started: Event, stop: Event) -> None:
    messages = [fleet.predict_request(segment, 0) for segment in range(1, MODELS)]
    for _ in range(1000):
        run = driver.unary(address, fleet.PREDICT, messages, callers=4, seconds=0.2)
        done = len(run.latencies) % len(messages)
        messages = messages[done:] + messages[:done]
        started.set()
        if stop.is_set():
            return


def _score(address: str, started: Event, stop: Event) -> None:
    batch = mixed_batch(200_000, models=50)
    with open_pricer(server=address) as pricer:
        for _ in range(1000):
            started.set()
            if not np.isfinite(pricer.price(batch, bulk=True).value).all():
                raise RuntimeError("a row of the batch failed")
            if stop.is_set():
                return
