import asyncio

import pytest

from hotset_core.errors import OverloadedError
from hotset_core.sizes import MIB
from hotset_server.memory import ledger
from hotset_server.memory.ledger import Claim
from tests.server.memory.test_ledger import Process


@pytest.mark.parametrize(("copies", "deadlocked"), [((1, 2), True), ((1, 1), False)])
def test_waiters_are_refused_only_if_they_hold_every_evicted_model(copies, deadlocked, monkeypatch):
    """Two copies of a model are in memory. One that no waiter holds has a user still running."""
    monkeypatch.setattr(ledger, "_DEADLOCK_SECONDS", 0)

    async def main():
        process = Process()
        process.other += 140 * MIB
        process.ledger.evicted_in_use(140 * MIB)
        process.ledger.review()
        row = Claim(50 * MIB, "a row", self_releasing=True, holding=70 * MIB)
        first, second = (
            asyncio.create_task(process.ledger.reserve(row._replace(model_id=copy)))
            for copy in copies
        )
        await asyncio.sleep(0.01)
        process.other -= 70 * MIB
        process.ledger.freed(70 * MIB, was_in_use=True)
        outcomes = asyncio.gather(first, second, return_exceptions=True)
        return [type(outcome) for outcome in await asyncio.wait_for(outcomes, 60)]

    assert asyncio.run(main()) == [OverloadedError if deadlocked else type(None), type(None)]
