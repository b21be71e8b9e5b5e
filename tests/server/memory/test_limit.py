"""The limit, as the kernel sees a real server keep it. benchmarks/soak.py does so at length."""

import asyncio
import random
import re
import signal
import sys

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

from hotset import AsyncClient, InvalidArgumentError, ResourceExhaustedError
from hotset.cli.pricers import open_pricer
from hotset_core.batch import Batch, Texts
from hotset_core.sizes import KIB, MIB
from hotset_server.memory import process
from hotset_store.convert import convert
from hotset_store.versioned import open_store
from tests.models import model, store_of
from tests.servers import Server, eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

ROW = {"x": 0.0, "f0": 0.0}


def pickled(price, size):
    rows = size // 16
    fitted = KNeighborsRegressor(1, algorithm="brute").fit(np.ones((rows, 1)), np.full(rows, price))
    return convert(fitted).artifact


def call_at_once(address, callers, segments):
    """The price of each segment, without retries."""

    async def main():
        queue, prices = iter(segments), []
        async with AsyncClient(address, timeout=200, retries=0) as client:

            async def caller():
                for segment in queue:
                    prices.append((segment, (await client.predict(segment, ROW)).value))

            await asyncio.gather(*(caller() for _ in range(callers)))
        return prices

    return asyncio.run(main())


def test_the_limit_holds_for_64_callers_on_a_store_of_mixed_models_that_dwarfs_it(tmp_path):
    limit, sizes = 320 * MIB, [10 * KIB, 300 * KIB, 4 * MIB, 24 * MIB]
    artifacts = [model(1, size) for size in sizes] + [pickled(1.0, size) for size in sizes]
    store = open_store(tmp_path, create=True)
    releases = store.publish_many((f"s{n}", artifacts[n % 8]) for n in range(160))
    assert sum(release.size for release in releases) > 3 * limit
    segments = [release.key for release in releases] * 2
    random.Random(0).shuffle(segments)
    with Server(tmp_path, memory_limit=limit) as server:
        assert {price for _, price in call_at_once(server.address, 64, segments)} == {1}
        assert server.has_loaded("sklearn")
        assert server.client.stats()["evictions"] > 0
        assert server.memory("VmHWM") <= limit


def test_the_scratch_space_of_pickled_predictions_counts(tmp_path):
    samples = np.random.default_rng(0).normal(size=(300_000, 1))
    hungry = KNeighborsRegressor(1, metric="nan_euclidean").fit(samples, np.ones(len(samples)))
    open_store(tmp_path, create=True).publish("a", convert(hungry).artifact)
    with Server(tmp_path, memory_limit=320 * MIB, threads=32) as server:
        assert {price for _, price in call_at_once(server.address, 64, ["a"] * 128)} == {1}
        assert server.memory("VmHWM") <= 320 * MIB


def test_a_full_cache_uses_most_of_the_limit_and_gives_it_back_when_told(tmp_path):
    artifact = model(1, 3 * MIB)
    open_store(tmp_path, create=True).publish_many((f"s{n}", artifact) for n in range(160))
    config = tmp_path / "hotset.toml"
    config.write_text('memory_limit = "512MiB"')
    with Server(tmp_path, "--config", config) as server:
        client = server.client
        call_at_once(server.address, 8, [f"s{n}" for n in range(160)])
        assert client.stats()["resident_bytes"] > 0.7 * 512 * MIB
        assert server.memory("VmHWM") <= 512 * MIB

        client.configure(memory_limit="256MiB", policy="gdsf")
        eventually(lambda: server.memory("VmRSS") <= 256 * MIB)
        with pytest.raises(InvalidArgumentError, match="too small"):
            client.configure(memory_limit="10MiB", policy="lru")
        with pytest.raises(InvalidArgumentError, match="did you mean"):
            client.configure(memory_limit="1GiB", policy="lur")
        assert [client.stats()[key] for key in ("memory_limit_bytes", "policy")] == [
            256 * MIB,
            "gdsf",
        ]

        config.write_text("memory_limit = ")
        server.process.send_signal(signal.SIGHUP)
        server.wait_for("keeping the settings")
        config.write_text('memory_limit = "160MiB"\npolicy = "lru"\npinned = ["s0"]')
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: server.memory("VmRSS") <= 160 * MIB)
        eventually(lambda: any(resident["pinned"] for resident in client.list_models()))
        assert client.stats()["policy"] == "lru"


def test_what_cannot_fit_is_refused_by_name_and_evicts_nothing(tmp_path):
    store = store_of(tmp_path, {"small": 1})
    store.publish("huge", model(1, 48 * MIB))
    store.publish("pickle", pickled(1.0, KIB))
    with Server(tmp_path, memory_limit="120MiB") as server:
        server.client.predict("small", ROW)
        with pytest.raises(ResourceExhaustedError, match=r'importing .*sklearn.*"pickle"'):
            server.client.predict("pickle", ROW)
        with pytest.raises(ResourceExhaustedError, match='"huge"') as refusal:
            server.client.predict("huge", ROW)
        assert [resident["segment"] for resident in server.client.list_models()] == ["small"]
        assert server.memory("VmHWM") <= 120 * MIB

        needed = int(re.search(r"to (\d+)MiB", str(refusal.value))[1])
        server.client.configure(memory_limit=f"{needed}MiB")
        assert server.client.predict("huge", ROW).value == 1


def test_a_limit_too_small_to_start_with_says_what_is_needed(tmp_path, hotset):
    store_of(tmp_path, {"a": 1})
    refusal = hotset("serve", "--store", tmp_path, "--memory-limit", "30MiB", expect=1).stderr
    with Server(tmp_path, memory_limit=re.search(r"needs (\d+MiB)", refusal)[1]) as server:
        assert server.client.predict("a", ROW).value == 1


def test_memory_and_descriptors_are_flat_over_thousands_of_evictions(tmp_path):
    artifact, keys = model(1, 40 * KIB), [f"s{n}" for n in range(2000)]
    open_store(tmp_path, create=True).publish_many((key, artifact) for key in keys)
    batch = Batch(Texts.of(keys), {"x": np.zeros(len(keys))})
    few_descriptors = ["sh", "-c", 'ulimit -n 256 && exec "$@"', "sh"]
    with (
        Server(tmp_path, cache_budget="40MiB", before=few_descriptors) as server,
        open_pricer(server=server.address) as pricer,
    ):
        sizes = []
        for _ in range(8):
            assert set(pricer.price(batch).value) == {1}
            sizes.append(server.memory("VmRSS"))
        stats = server.client.stats()
        assert stats["resident_models"] > 1000
        assert stats["evictions"] > 5000
        assert sizes[-1] - sizes[1] < 8 * MIB


def test_memory_is_flat_over_500_swaps(tmp_path, with_engine):
    store, artifact = store_of(tmp_path, {"a": 0}), model(1, 300 * KIB)

    async def body(engine):
        sizes = []
        for version in range(2, 502):
            store.publish("a", artifact)
            await engine.updater.apply(["a"])
            assert (await engine.predict("a", ROW)).model_version.version == version
            sizes.append(process.resident_bytes())
        assert sizes[-1] - sizes[20] < 15 * MIB

    with_engine(body)
