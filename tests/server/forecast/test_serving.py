import json
import time

from hotset_server.forecast.history import CountHistory
from tests.models import store_of
from tests.server.forecast.rhythm import SHIFT_SIZE, SHIFTS, echo, shift_keys, shifts
from tests.servers import Server, eventually

KEYS = [key for shift in range(SHIFTS) for key in shift_keys(shift)]


def test_a_server_prefetches_the_next_shift_and_saves_its_counts(tmp_path):
    store = store_of(tmp_path / "store", {key: KEYS.index(key) for key in KEYS}, size=100_000)
    budget = (2 * SHIFT_SIZE + 1) * store.current(KEYS[0]).footprint.resident
    forecaster = echo(bucket=1)
    (tmp_path / "f").write_bytes(forecaster.dumps())
    flags = ["--policy", "lru:forecast", "--forecaster", tmp_path / "f", "--prefetch"]
    settings = {"cache_budget": budget, "state_file": tmp_path / "state"}

    with Server(tmp_path / "store", *flags, **settings) as server:

        def a_shift_finds_its_models_waiting():
            before = server.client.stats()
            time.sleep((0.5 - time.time()) % 1)
            for key in shift_keys(int(time.time())):
                assert server.client.predict(key, {"x": 0.5}).value == KEYS.index(key) + 0.5
            after = server.client.stats()
            return after["prefetches_used"] - before["prefetches_used"] == SHIFT_SIZE

        eventually(a_shift_finds_its_models_waiting, seconds=90)
        stats = server.client.stats()
        assert stats["evictions"] > 0
        assert stats["predictor_failures"] == 0 or "stalled" in stats["predictor_error"]
        assert not any(map(server.has_loaded, ["torch", "sklearn", "lightgbm"]))
        assert server.stop() == 0

    saved = CountHistory.load(str(tmp_path / "state.counts"), forecaster.window)
    assert len(saved.rows.keys() & KEYS) >= SHIFT_SIZE


def test_a_damaged_forecaster_stops_the_start(hotset, tmp_path):
    store_of(tmp_path / "store", {"vw": 1})
    (tmp_path / "f").write_bytes(echo().dumps()[:-40])
    flags = ["--store", tmp_path / "store", "--listen", "127.0.0.1:0", "--forecaster", "f"]
    assert "f is damaged" in hotset("serve", *flags, expect=1, cwd=tmp_path, timeout=60).stderr


def test_simulate_replays_the_forecaster_on_the_traces_clock(hotset, tmp_path):
    rows = "".join(f"{when},{key}\n" for when, key in shifts(range(20)))
    (tmp_path / "trace.csv").write_text("time,key\n" + rows)
    (tmp_path / "f").write_bytes(echo().dumps())
    flags = [
        "--policy",
        "lru:forecast",
        "--slots",
        2 * SHIFT_SIZE,
        "--forecaster",
        "f",
        "--prefetch",
    ]
    (result,) = json.loads(hotset("simulate", "trace.csv", *flags, "--json", cwd=tmp_path).stdout)
    assert (
        result["prefetches_used"]
        == result["loads"] - result["misses"]
        == (20 - SHIFTS) * SHIFT_SIZE
    )
