from hotset_server.engine.admin import Admin
from hotset_store.model.inputs import Input
from hotset_store.packed.blueprint import Blueprint
from hotset_store.packed.writer import pack
from hotset_store.versioned import open_store


def row(prefix):
    return {f"{prefix} {n}": 1.0 for n in range(300)}


def store_with(path, prefixes):
    """Each model has many features, so its encoder is most of its size."""
    open_store(path, create=True).publish_many(
        (key, pack([*map(Input, row(prefix))], Blueprint(1.0), "a test"))
        for key, prefix in prefixes.items()
    )


def test_a_shared_encoder_counts_once(tmp_path, with_engine):
    store_with(tmp_path, {f"s{n}": "x" for n in range(10)})

    async def body(engine):
        admin, used = Admin(engine), []
        for n in range(10):
            await engine.predict(f"s{n}", row("x"))
            used.append(admin.stats().resident_bytes)
        assert used[-1] - used[0] < used[0] * 2
        assert used[0] > 5 * (used[1] - used[0])
        admin.evict(["s0"])  # The encoder stays, for the others.
        assert admin.stats().resident_bytes == used[-1] - (used[1] - used[0])
        admin.evict(f"s{n}" for n in range(10))
        assert admin.stats().resident_bytes == 0

    with_engine(body)


def test_encoders_that_are_not_shared_stay_within_the_budget(tmp_path, with_engine):
    store_with(tmp_path, {f"s{n}": f"x{n}" for n in range(20)})

    async def body(engine):
        for n in [*range(20)] * 2:
            assert (await engine.predict(f"s{n}", row(f"x{n}"))).value == 1
            stats = Admin(engine).stats()
            assert stats.resident_bytes <= stats.cache_budget_bytes == 2**20
        assert 1 <= stats.resident_models < 10

    with_engine(body, cache_budget="1MiB", policy="lru")
