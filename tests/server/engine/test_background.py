import asyncio

from hotset_server.engine.admin import Admin
from hotset_store.versioned import Store
from tests.models import model, store_of


def test_a_task_that_raises_is_restarted_and_no_change_is_lost(tmp_path, with_engine, monkeypatch):
    store = store_of(tmp_path, {"a": 1})
    changes = Store.changes

    def lose_the_changes(source, in_use):
        monkeypatch.setattr(Store, "changes", changes)
        changes(source, in_use)
        raise RuntimeError

    async def body(engine):
        await engine.predict("a", {"x": 0.0})
        store.publish("a", model(2))
        monkeypatch.setattr(Store, "changes", lose_the_changes)
        while (await engine.predict("a", {"x": 0.0})).value == 1:
            await asyncio.sleep(0.02)
        assert Admin(engine).stats().background_restarts == 1

    with_engine(body)
