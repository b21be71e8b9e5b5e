"""The compiled hot path does what its Python twins do."""

import gc
import math
import os
import weakref
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.cache_traces import zipf
from hotset_server.cache import Cache, native, request_log, state
from hotset_server.cache.history import History
from hotset_server.cache.policies.base import Item
from hotset_server.cache.rates import BAND_ENDS, HALF_LIVES, OUTLOOKS, RateModel
from hotset_server.cache.request_log import RequestLog
from hotset_server.cache.sampler import Sampler
from hotset_server.cache.shadow import ShadowLru
from tests.server.cache.traffic import ask, named

pytestmark = pytest.mark.skipif(
    native.MODULE is None and not os.environ.get("REQUIRE_EXTENSIONS"), reason="not compiled"
)

KEYS = named(zipf(np.random.default_rng(0), 400, 3000))


def both(work):
    """What `work` gives with the compiled forms, and with the twins."""
    assert native.MODULE is not None
    compiled = work()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "MODULE", None)
        return compiled, work()


def logged(keys, **options):
    log = RequestLog(len(HALF_LIVES))
    log.set_share(0.7)
    history = History(HALF_LIVES, burst=50, log=log, **options)
    for now, key in enumerate(keys, start=1):
        history.record(key, now)
    return history, log


def test_counts_and_examples_are_equal_for_any_kind_of_key(monkeypatch):
    monkeypatch.setattr(request_log, "CAPACITY", 500)
    odd = ["škoda/\udc80", "", None, -1, 2**70, (1, "a"), 2.5, b"golf"]
    (ours, our_log), (twin, twin_log) = both(lambda: logged(odd + KEYS + odd * 2, spare=100))
    for name, array in ours.save_state().items():
        np.testing.assert_allclose(array, twin.save_state()[name], rtol=1e-12, err_msg=name)
    np.testing.assert_allclose(our_log.examples, twin_log.examples, rtol=1e-12)
    assert set(np.sign(our_log.examples[:, -1])) == {-1, 0, 1}


def test_fits_are_equal():
    batch = logged(KEYS)[1].draw(600, Random(0), len(KEYS))
    start = RateModel.untrained(Random(0))
    ours, twin = both(lambda: start.fitted(batch))
    assert ours.steps == twin.steps == 5
    assert np.abs(ours.network - start.network).mean() > 0.01
    np.testing.assert_allclose(ours.state, twin.state, atol=1e-4)


def test_samplers_are_equal_as_rows_ages_and_the_network_change():
    model, log = RateModel.untrained(Random(0)), logged(KEYS)[1]
    networks = [model.fitted(log.draw(256, Random(n), len(KEYS))).network for n in range(4)]

    def observations():
        random, sizes, history = Random(0), {}, History(HALF_LIVES, spare=64)
        sampler = native.compiled(Sampler)(history, model.network, BAND_ENDS, OUTLOOKS, True)
        for turn, key in enumerate(KEYS[:800]):
            sampler.now += random.choice([0, 0, 0, 40]) if turn < 799 else 2**30
            if turn % 9:
                sampler.request(key)
            if turn % 200 == 100:
                sampler.set_network(networks[turn // 200])
            if key in sizes:
                continue
            item = Item(key, random.choice([1, 1, 2, 3, 9]), random.lognormvariate(-9, 1.5))
            shortfall = sum(sizes.values()) + item.size - 150
            victims = sampler.displace(item, shortfall) if shortfall > 0 else ()
            yield victims
            if victims is None or victims == []:
                yield sampler.bid(item)
                continue
            for victim in victims:
                sampler.evict(victim, key if turn % 2 else None)
                del sizes[victim]
            sampler.add(item)
            sizes[key] = item.size
            if turn % 10 == 0:
                sampler.set_prefetch(key, 1e-4, sampler.now + 100)
            for pair in sampler.cheapest() + sampler.worths(7):
                yield from pair
        yield history.holds.tolist()

    ours, twin = both(lambda: list(observations()))
    assert None in ours
    assert [] in ours
    for one, other in zip(ours, twin, strict=True):
        assert math.isclose(one, other, rel_tol=1e-4) if isinstance(one, float) else one == other


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["request", "put", "put", "discard", "resize", "move", "move"]),
            st.sampled_from([*"abcd", None, -1, -2]),
            st.integers(1, 60),
            st.sampled_from([0.0, 0.25, 8.0]),
            st.booleans(),
        ),
        min_size=30,
    )
)
def test_shadows_are_equal(steps):
    def observations():
        shadow, residents = native.compiled(ShadowLru)(100), set()
        for step, key, size, price, loaded in steps:
            if step == "put":
                yield shadow.put(key, size, price, loaded)
            elif step == "move":
                (shadow.note_departure if key in residents else shadow.note_arrival)(key)
                residents ^= {key}
            else:
                yield getattr(shadow, step)(2 * size if step == "resize" else key)
            yield len(shadow), shadow.misses, shadow.overdrawn, shadow.extra_residents(3)

    ours, twin = both(lambda: list(observations()))
    assert ours == twin


def test_adaptive_misses_alike_and_either_form_opens_the_others_state(tmp_path):
    def run():
        cache = Cache(40)
        return cache, len(ask(cache, KEYS))

    def worths_after_restart(cache):
        state.save(tmp_path / "state", state.snapshot(cache))
        successor = Cache(40)
        for key in state.restore(successor, tmp_path / "state"):
            successor.put(key, True, size=1)
        return {resident.key: resident.worth for resident in successor.residents()}

    (cache, ours), (_, twin) = both(run)
    assert ours == pytest.approx(twin, rel=0.02)  # float32 sums differ in their last bit
    ours, twin = both(lambda: worths_after_restart(cache))
    assert len(ours) == 40
    assert ours == pytest.approx(twin, rel=1e-4)


def test_wrong_arguments_raise_and_touch_no_memory():
    model = RateModel.untrained(Random(0))
    arguments = model.network, BAND_ENDS, OUTLOOKS, True
    sampler = native.MODULE.Sampler(History(HALF_LIVES), *arguments)
    short, holds = np.ones((5, 11)), np.zeros(5, np.int32)
    counter = native.MODULE.RequestCounter({}, short, holds, np.ones(9), 1, None)
    with pytest.raises(KeyError):
        sampler.remove("absent")
    with pytest.raises(IndexError):
        counter.log(5, 1)
    with pytest.raises(ValueError, match="shape"):
        native.MODULE.Sampler(History([2]), *arguments)
    with pytest.raises(TypeError):
        native.MODULE.Sampler(History(HALF_LIVES), model.network, BAND_ENDS, None, True)
    with pytest.raises(ValueError, match="shape"):
        sampler.set_network(model.state)
    with pytest.raises(ValueError, match="shape"):
        native.MODULE.train(model.state, 0, short, np.ones(6, bool), short, short)
    with pytest.raises(ValueError, match="size"):
        native.MODULE.RequestCounter({}, short, holds, np.ones(9), 1, RequestLog(9))
    with pytest.raises(TypeError, match="unhashable"):
        counter.record([], 1)


def test_keys_are_freed_when_they_leave_and_with_a_cache_that_they_refer_to():
    class Key:
        pass

    cache, keys = Cache(2), [Key() for _ in range(3)]
    ask(cache, keys[:1] + keys[1:] * 9)
    keys[2].cache = cache
    alive = [weakref.ref(key) for key in keys]
    del keys
    assert [key() is not None for key in alive] == [False, True, True]
    del cache
    gc.collect()
    assert not any(key() for key in alive)
