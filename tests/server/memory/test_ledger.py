import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset_core.errors import InvalidArgumentError, OverloadedError, ResourceExhaustedError
from hotset_core.sizes import MIB
from hotset_server.cache import Cache
from hotset_server.memory.ledger import Claim, Ledger

LIMIT, OWN = 256 * MIB, 60 * MIB


class Process:
    """A process whose resident size is exactly what it holds."""

    def __init__(self):
        self.other = OWN
        self.cache = Cache(0, "lru")
        self.ledger = Ledger(self.cache, LIMIT, LIMIT, self.resident)

    def resident(self):
        return self.other + self.cache.used

    def fill(self):
        for key in range(300):
            self.cache.put(key, key, size=MIB)
        self.ledger.review()

    async def load(self, key, size, peak):
        claim = Claim(peak, f"model {key}", self_releasing=True)
        await self.ledger.reserve(claim)
        self.other += peak
        assert self.resident() <= LIMIT
        await asyncio.sleep(0)
        self.other -= peak
        self.ledger.release(claim)
        self.cache.put(key, key, size=size)


@given(st.lists(st.tuples(st.integers(1, 55), st.integers(1, 3)), max_size=60))
def test_loads_that_can_fit_all_succeed_within_the_limit(loads):
    async def main():
        process = Process()
        await asyncio.gather(
            *(process.load(key, n * MIB, n * times * MIB) for key, (n, times) in enumerate(loads))
        )
        assert process.cache.budget > LIMIT // 2

    asyncio.run(main())


@given(st.lists(st.tuples(st.integers(1, 55), st.integers(1, 100)), max_size=30))
def test_models_that_need_scratch_space_never_wait_for_each_other_for_ever(models):
    async def call(process, key, size, scratch):
        ledger, load = process.ledger, Claim(size + scratch, f"model {key}", self_releasing=True)
        await ledger.reserve(load)
        await asyncio.sleep(0)
        process.other += size
        ledger.release(load)
        ledger.evicted_in_use(size)
        await asyncio.sleep(0)
        await ledger.reserve(
            claim := Claim(scratch, f"a row of {key}", self_releasing=True, holding=size)
        )
        process.other += scratch
        assert process.resident() <= LIMIT
        await asyncio.sleep(0)
        process.other -= scratch + size
        ledger.release(claim)
        ledger.freed(size, was_in_use=True)

    async def main():
        process = Process()
        process.fill()
        calls = [call(process, key, n * MIB, m * MIB) for key, (n, m) in enumerate(models)]
        await asyncio.wait_for(asyncio.gather(*calls), 60)
        assert process.other == OWN

    asyncio.run(main())


def test_a_jam_of_models_that_all_wait_for_scratch_space_is_broken():
    async def call(process, key):
        try:
            await process.ledger.reserve(
                Claim(60 * MIB, key, self_releasing=True, holding=70 * MIB)
            )
        finally:
            process.other -= 70 * MIB
            process.ledger.freed(70 * MIB, was_in_use=True)

    async def main():
        process = Process()
        process.other += 140 * MIB
        process.ledger.evicted_in_use(140 * MIB)
        process.ledger.review()
        calls = asyncio.gather(call(process, "a"), call(process, "b"), return_exceptions=True)
        return [type(outcome) for outcome in await asyncio.wait_for(calls, 60)]

    assert asyncio.run(main()) == [OverloadedError, type(None)]


def test_a_load_that_can_never_fit_is_refused_before_anything_is_evicted():
    process = Process()
    process.fill()
    held = process.cache.used
    with pytest.raises(
        ResourceExhaustedError, match=r"model 7 needs 200\.0 MiB.*to 290MiB or more"
    ):
        asyncio.run(process.load(7, MIB, 200 * MIB))
    assert process.cache.used == held


def test_a_large_load_evicts_little_more_than_it_needs():
    process = Process()
    process.fill()
    held = process.cache.used
    asyncio.run(process.load("large", 30 * MIB, 40 * MIB))
    assert held - 12 * MIB <= process.cache.used <= held


def test_requests_that_crowd_out_a_load_make_it_worth_retrying():
    async def main():
        process = Process()
        await process.ledger.reserve(request := Claim(100 * MIB, "a request"))
        with pytest.raises(OverloadedError):
            await process.load(1, MIB, 100 * MIB)
        process.ledger.release(request)
        await process.load(1, MIB, 100 * MIB)

    asyncio.run(main())


def test_a_request_that_only_just_fits_can_still_load_its_model():
    async def main():
        process = Process()
        process.other = 210 * MIB
        process.ledger.review()
        await process.ledger.reserve(Claim(24 * MIB, "a request"))
        process.other += 10 * MIB
        process.ledger.review()
        await process.load("small", MIB, MIB)
        with pytest.raises(OverloadedError):
            await process.load("large", MIB, 10 * MIB)

    asyncio.run(main())


@pytest.mark.parametrize("holding", [0, 20 * MIB])
def test_memory_that_is_freed_late_is_waited_for(holding):
    async def main():
        process = Process()
        process.ledger.evicted_in_use(holding)
        process.other += holding + 100 * MIB
        process.ledger.touched(holding + 100 * MIB)
        claim = Claim(100 * MIB, "a claim", self_releasing=True, holding=holding)
        waiter = asyncio.create_task(process.ledger.reserve(claim))
        await asyncio.sleep(0)
        assert not waiter.done()
        process.other -= 100 * MIB
        await waiter

    asyncio.run(main())


def test_a_waiter_that_gives_up_holds_nothing():
    async def main():
        process = Process()
        await process.ledger.reserve(first := Claim(150 * MIB, "first", self_releasing=True))
        waiter = asyncio.create_task(
            process.ledger.reserve(Claim(150 * MIB, "second", self_releasing=True))
        )
        await asyncio.sleep(0)
        process.ledger.release(first)
        await asyncio.sleep(0)
        waiter.cancel()
        await asyncio.wait([waiter])
        assert waiter.cancelled()
        assert process.ledger.has_room(150 * MIB)

    asyncio.run(main())


def test_the_cache_yields_to_the_process_and_the_host_and_grows_back():
    process = Process()
    process.fill()
    budget = process.cache.budget

    process.other += 50 * MIB
    process.ledger.review()
    assert process.cache.used <= process.cache.budget == budget - 50 * MIB
    process.other -= 50 * MIB

    used = process.cache.used
    process.ledger.set_pressure(-20 * MIB)
    process.ledger.review()
    assert process.cache.used == used - 20 * MIB

    process.ledger.set_pressure(None)
    process.ledger.review()
    assert process.cache.budget == budget


def test_a_limit_too_small_says_what_is_needed():
    with pytest.raises(InvalidArgumentError, match="needs 89MiB"):
        Ledger(Cache(0, "lru"), 79 * MIB, LIMIT, lambda: OWN)
    assert Ledger(Cache(0, "lru"), 80 * MIB, LIMIT, lambda: OWN).limit == 80 * MIB
