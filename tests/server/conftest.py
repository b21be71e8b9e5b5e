import asyncio
import threading
from contextlib import asynccontextmanager

import pytest

from hotset_server.config import Settings
from hotset_server.engine import Engine
from hotset_store.versioned import Store


@pytest.fixture
def with_engine(tmp_path):
    """Runs an async test body against an engine on the store in `tmp_path`."""

    def run(body, **settings):
        async def main():
            chosen = {"store": str(tmp_path), "save_state": False} | settings
            async with Engine.running(Settings(**chosen)) as engine, asyncio.timeout(60):
                await engine.warmed.wait()
                return await body(engine)

        return asyncio.run(main())

    return run


@pytest.fixture
def slow_disk(monkeypatch):
    """Inside `async with slow_disk(*keys)`, loads of those keys start and do not finish."""
    load = Store.load
    gates = {}

    def gated(store, model_version, explain=False):
        if gate := gates.get(model_version.key):
            gate.wait(60)
        return load(store, model_version, explain=explain)

    @asynccontextmanager
    async def stall(*keys):
        gates.update(dict.fromkeys(keys, gate := threading.Event()))
        try:
            yield
        finally:
            gates.clear()
            gate.set()

    monkeypatch.setattr(Store, "load", gated)
    monkeypatch.setattr(Store, "load_at_once", lambda store, model_version: None)
    return stall
