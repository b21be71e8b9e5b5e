"""What sharding is for. benchmarks/cluster.py shows the same at full size."""

import random
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from threading import Event, Timer

import grpc
import polars as pl
import psutil
import pytest

from hotset import Client, UnavailableError
from hotset.cli.pricers import open_pricer
from hotset.client.connection import Connection
from hotset.scoring import score_files
from hotset.scoring.segments import Segmenting
from hotset_protos.routing import REPLICA_HEADER
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_protos.v1.hotset_pb2_grpc import PredictionStub
from tests.server.cluster.clusters import PRICES, Cluster, homes, round_robin
from tests.servers import Server, eventually

BUDGET = 2 * 2**20
KEYS = [f"segment/{number}" for number in range(600)]


@pytest.fixture(scope="module")
def four(store):
    with Cluster(store, 4, cache_budget=BUDGET, policy="lru") as cluster:
        yield cluster


def hit_rate(server, way_in=None):
    odds = [1 / rank for rank in range(1, len(PRICES) + 1)]
    server.client.evict(*PRICES)
    before = server.client.stats()["hits"]
    with Client(way_in or server.address) as client:
        for key in random.Random(0).choices(list(PRICES), odds, k=1500):
            client.predict(key, {"x": 0})
    return (server.client.stats()["hits"] - before) / 1500


def test_the_replicas_caches_add_up(store, four):
    with Server(store, cache_budget=BUDGET, policy="lru") as large:
        whole = hit_rate(large)
    sharded = hit_rate(four)
    with round_robin(four) as address:
        assert sharded > hit_rate(four, address) + 0.15
    assert whole - 0.03 < sharded < 0.9


def test_a_fifth_replica_takes_a_fifth_and_nothing_else_moves(store, four):
    before = homes(four.address, KEYS)
    with Cluster(store, 5) as five:
        after = homes(five.address, KEYS)
    moved = Counter(after[key] for key in KEYS if after[key] != before[key])
    assert list(moved) == ["replica-4"]
    assert 0.15 < moved.total() / len(KEYS) < 0.25


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM], ids=lambda s: s.name)
def test_ending_a_replica_under_load_fails_no_call(four, ending):
    before, answered, enough = homes(four.address, KEYS), [], Event()

    def call(client):
        while not enough.wait(0.01):
            key = random.choice(list(PRICES))
            assert client.predict(key, {"x": 1}).value == PRICES[key] + 1
            answered.append(key)

    # With no retries of its own, so that it is Envoy which saves the calls.
    with Client(four.address, retries=0) as client, ThreadPoolExecutor(16) as pool:
        callers = [pool.submit(call, client) for _ in range(16)]
        try:
            eventually(lambda: len(answered) > 50)
            victim = four.child("replica-1")
            victim.suspend()
            eventually(lambda: stalled(answered))
            victim.send_signal(ending)
            with suppress(psutil.NoSuchProcess):
                victim.resume()
            so_far = len(answered)
            eventually(lambda: len(answered) > so_far + 100 or any(c.done() for c in callers))
        finally:
            enough.set()
        for caller in callers:
            caller.result()
    eventually(lambda: not victim.is_running())
    four.wait_until_whole()
    eventually(lambda: homes(four.address, KEYS) == before)


def test_a_reply_cut_off_by_a_replicas_death_is_worth_retrying(four):
    requests = SimpleQueue()
    requests.put(pb.PredictRequest(segment="make/1"))
    with grpc.insecure_channel(four.address) as channel:
        replies = PredictionStub(channel).PredictStream(iter(requests.get, None))
        next(replies)
        four.child(dict(replies.initial_metadata())[REPLICA_HEADER]).kill()
        with pytest.raises(grpc.RpcError) as failure:
            next(replies)
        requests.put(None)
    connection = Connection(four.address, 1, 0, None, None, None, None)
    assert isinstance(connection.translate(failure.value), UnavailableError)
    four.wait_until_whole()


def stalled(answered):
    count = len(answered)
    Event().wait(0.3)
    return len(answered) == count


def test_killing_a_replica_loses_no_row_of_a_score(four, tmp_path):
    ads, out = tmp_path / "ads.csv", tmp_path / "out.csv"
    table = pl.DataFrame({"key": list(PRICES) * 100, "x": range(100 * len(PRICES))})
    table.write_csv(ads)
    victim = four.child("replica-2")

    class Interrupted:
        """The replica dies holding its part of the first batch."""

        def __init__(self, pricer):
            self.describe, self._price = pricer.describe, pricer.price

        def price(self, batch, **options):
            if not victim.is_running():
                return self._price(batch, **options)
            victim.suspend()
            Timer(0.5, victim.kill).start()
            return self._price(batch, **options)

    with open_pricer(server=four.address) as pricer:
        score_files(Interrupted(pricer), [ads], out, segmenting=Segmenting(column="key"))
    expected = [PRICES[key] + x for key, x in table.iter_rows()]
    assert pl.read_csv(out)["prediction"].to_list() == expected
    four.wait_for("replica-2 is down: it was killed by signal 9")
    four.wait_until_whole()
