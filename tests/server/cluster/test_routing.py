"""Both clients, the commands and plain gRPC, behind the proxy of one cluster."""

import asyncio
import json
import queue
from collections import Counter
from urllib.parse import quote

import grpc
import polars as pl
import pytest

from hotset import (
    AsyncClient,
    Client,
    DeadlineExceededError,
    InvalidArgumentError,
    NotFoundError,
    ResourceExhaustedError,
)
from hotset.client.channel import Channel
from hotset_core.keys import normalise_key
from hotset_protos.routing import SEGMENT_HEADER, SHARD_HEADER, shard_of
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_protos.v1.hotset_pb2_grpc import PredictionStub
from tests.clients.client.conftest import Awaited
from tests.server.cluster.clusters import PRICES, Cluster, homes, reached

ROWS = [(key.upper(), {"x": 1}) for key in PRICES]
ANSWERS = [price + 1 for price in PRICES.values()]


@pytest.fixture(scope="module")
def cluster(store):
    with Cluster(store, 3, memory_limit="1GiB") as cluster:
        yield cluster


@pytest.fixture(scope="module")
def home(cluster):
    return homes(cluster.address, PRICES)


@pytest.fixture(params=[Client, Awaited], ids=["blocking", "async"])
def client(request, cluster):
    with request.param(cluster.address) as client:
        client.evict(*PRICES)
        yield client


@pytest.fixture
def channel(cluster):
    with grpc.insecure_channel(cluster.address) as channel:
        yield channel


def residents(client):
    return sorted((model["segment"], model["replica"]) for model in client.list_models())


WAYS = {
    "row": lambda client: [client.predict(*row).value for row in ROWS],
    "batch": lambda client: [result.value for result in client.predict_batch(ROWS)],
    "stream": lambda client: [result.value for result in client.predict_stream(ROWS)],
    "frame": lambda client: client.predict_frame(
        pl.DataFrame({"key": list(PRICES), "x": 1}), segment_column="key"
    )["prediction"].to_list(),
}


@pytest.mark.parametrize("way", WAYS)
def test_however_it_is_asked_for_a_model_lives_on_one_replica(client, home, way):
    # The second time round, the client has seen where the shards go.
    assert [WAYS[way](client), WAYS[way](client)] == [ANSWERS, ANSWERS]
    assert residents(client) == sorted(home.items())
    assert min(Counter(home.values()).values()) > len(PRICES) / 5


def test_a_mixed_batch_comes_down_to_one_call_for_each_replica(cluster, monkeypatch):
    calls, exchange = [], Channel._exchange
    with Client(cluster.address) as client:
        client.predict_batch(ROWS)
        monkeypatch.setattr(Channel, "_exchange", lambda *args: calls.append(1) or exchange(*args))
        client.predict_batch(ROWS)
    assert len(calls) == 3


def test_only_the_bad_rows_fail(client):
    rows = [ROWS[1], ("none", {"x": 1}), ("make/2", {}), ("k" * 2000, {"x": 1}), ROWS[3]]
    for results in (client.predict_batch(rows), list(client.predict_stream(rows))):
        failures = [NotFoundError, InvalidArgumentError, ResourceExhaustedError]
        assert [type(result) for result in results[1:4]] == failures
        assert (results[0].value, results[4].value) == (1001, 3001)


def test_a_stream_answers_each_row_before_the_next_is_given(cluster):
    questions = queue.SimpleQueue()
    with Client(cluster.address) as client:
        answers = client.predict_stream(iter(questions.get, None))
        for row, answer in zip(ROWS[:5], ANSWERS, strict=False):
            questions.put(row)
            assert next(answers).value == answer
        questions.put(None)
        assert list(answers) == []


def test_an_async_stream_ends_at_its_deadline_or_when_dropped(cluster):
    async def rows():
        for row in ROWS[:40]:
            yield row
        await asyncio.Event().wait()

    async def run():
        async with AsyncClient(cluster.address) as client:
            stream = client.predict_stream(rows())
            assert (await anext(stream)).value == 1
            await stream.aclose()
            with pytest.raises(DeadlineExceededError):
                _ = [result async for result in client.predict_stream(rows(), timeout=0.5)]
            assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(run())


def test_a_batch_of_several_large_messages_keeps_its_order(cluster):
    frame = pl.DataFrame({"x": range(300_000)}).with_columns(
        key=pl.format("make/{}", pl.col("x") % 2)
    )
    priced = cluster.client.predict_frame(frame, segment_column="key")
    assert priced["prediction"].to_list() == [x + x % 2 * 1000 for x in range(300_000)]


def test_calls_with_no_header_work_anywhere(channel):
    request = pb.PredictRequest(segment="make/7", features={"x": pb.Value(number=1)})
    stub = PredictionStub(channel)
    assert {stub.Predict(request).prediction for _ in range(30)} == {7001}
    assert [reply.prediction for reply in stub.PredictStream(iter([request] * 3))] == [7001] * 3
    assert len({reached(channel) for _ in range(60)}) == 3


def test_the_segment_header_leads_where_the_clients_go(channel):
    spellings = ["{}", "VW / Golf  {}", "audi/{}.0", "a%2Fb/{}", "škoda/{}", "{}//-1.00/2.50"]
    for segment in (spelling.format(n) for spelling in spellings for n in range(12)):
        shard = str(shard_of(normalise_key(segment)))
        header = (SEGMENT_HEADER, quote(segment, safe="/% "))
        assert reached(channel, header) == reached(channel, (SHARD_HEADER, shard)), segment


def test_warming_and_pinning_go_to_the_owner_and_eviction_everywhere(client, channel, home):
    client.warm("make/1", "make/2")
    client.pin("MAKE/3")
    assert residents(client) == [(key, home[key]) for key in ("make/1", "make/2", "make/3")]
    assert [model["segment"] for model in client.list_models() if model["pinned"]] == ["make/3"]
    client.unpin("make/3")
    assert not any(model["pinned"] for model in client.list_models())
    for _ in range(40):
        PredictionStub(channel).Predict(pb.PredictRequest(segment="make/1", features={"x": {}}))
    assert len(residents(client)) > 3
    client.evict("make/1", "make/2", "make/3")
    assert residents(client) == []


def test_configure_divides_sizes_among_the_replicas(client):
    client.configure(cache_budget="30MiB", memory_limit=600 * 2**20, policy="lru")
    stats = client.stats()
    assert (stats["cache_budget_bytes"], stats["memory_limit_bytes"]) == (30 * 2**20, 600 * 2**20)
    assert [replica["policy"] for replica in stats["replicas"]] == ["lru"] * 3
    with pytest.raises(InvalidArgumentError, match="give their total as a size"):
        client.configure(memory_limit="50%")


def test_score_and_stats_cover_the_whole_cluster(cluster, client, home, hotset, tmp_path):
    before = client.stats()
    ads, out = tmp_path / "ads.csv", tmp_path / "out.csv"
    pl.DataFrame({"key": list(PRICES), "x": 1}).write_csv(ads)
    hotset("score", ads, "--server", cluster.address, "--segment-column", "key", "--output", out)
    assert pl.read_csv(out)["prediction"].to_list() == ANSWERS
    stats = json.loads(hotset("stats", "--server", cluster.address, "--json").stdout)
    assert [stats[name] - before[name] for name in ("rows", "loads")] == [len(PRICES)] * 2
    assert {r["replica"]: r["resident_models"] for r in stats["replicas"]} == Counter(home.values())
    assert set(stats) == {*pb.Stats.DESCRIPTOR.fields_by_name, "replicas", "missing_replicas"}


def test_the_stats_table_has_a_line_for_each_replica(cluster, hotset):
    lines = hotset("stats", "--server", cluster.address).stdout.splitlines()
    assert [line.split()[0] for line in lines[-3:]] == ["replica-0", "replica-1", "replica-2"]
