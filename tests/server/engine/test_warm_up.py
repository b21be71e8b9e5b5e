import asyncio

import numpy as np

from hotset_core.batch import Batch, Texts
from hotset_server.config import Settings
from hotset_server.engine import Engine
from hotset_store.versioned import Figures, Summary, open_store
from tests.models import model

ROWS = {"rare": 30, "common": 5000, "usual": 800, "odd": 40}


def train(path):
    with open_store(path, create=True).draft("train") as draft:
        for key in ROWS:
            draft.add(key, model(1, 100_000))
        segments = {key: Figures(rows, 1.0) for key, rows in ROWS.items()}
        draft.commit(Summary(target="price", overall=Figures(5870, 1.0), segments=segments))


async def residents(engine):
    await asyncio.gather(*(t for t in asyncio.all_tasks() if t.get_name().startswith("warming")))
    return set(engine.residents.cache)


def test_a_first_start_warms_the_segments_that_had_the_most_rows(tmp_path, with_engine):
    train(tmp_path)
    assert with_engine(residents, cache_budget="250KiB") == {"common", "usual"}


def test_a_batch_may_evict_that_guess(tmp_path, with_engine):
    train(tmp_path)

    async def score(engine):
        await residents(engine)
        batch = Batch(Texts.of(["rare", "odd"]), {"x": np.zeros(2)})
        await engine.predict_batch(batch, bulk=True)
        return set(engine.residents.cache)

    assert with_engine(score, cache_budget="250KiB") == {"rare", "odd"}


def test_a_slow_guess_does_not_hold_up_readiness(tmp_path, slow_disk):
    train(tmp_path)

    async def start():
        settings = Settings(store=str(tmp_path), save_state=False)
        async with slow_disk("common"), Engine.running(settings) as engine:
            return engine.warmed.is_set(), set(engine.residents.cache)

    assert asyncio.run(start()) == (True, set())


def test_saved_state_comes_before_that_guess(tmp_path, with_engine):
    train(tmp_path / "store")
    settings = {"store": str(tmp_path / "store"), "cache_budget": "250KiB", "policy": "lru"}
    settings |= {"save_state": True, "state_file": str(tmp_path / "state")}

    async def ask(engine):
        await residents(engine)
        for key in ("rare", "odd"):
            await engine.predict(key, {"x": 0.0})

    with_engine(ask, **settings)
    assert with_engine(residents, **settings) == {"rare", "odd"}
