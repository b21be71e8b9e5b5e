import json

import numpy as np
import pytest

from hotset_core.sizes import MIB
from tests.models import store_of
from tests.servers import Server


def test_a_server_reaches_the_target_with_the_advised_config(hotset, tmp_path):
    store_of(tmp_path / "store", {f"m{number}": number for number in range(30)}, size=MIB)
    segments = [f"m{number % 30}" for number in np.random.default_rng(0).zipf(1.3, 400)]
    (tmp_path / "t.csv").write_text("\n".join(["key", *segments]))
    flags = "--store store --target-hit-rate 0.8 --report r.html --write-config tuned.toml --json"
    # A policy that weighs load times would choose differently on a busy machine.
    flags += " --policy adaptive,damped-frequency,lru --option objective=hit-rate"
    advice = json.loads(hotset("tune", "t.csv", *flags.split(), cwd=tmp_path).stdout)
    assert advice["reachable"]
    assert advice["cache_budget"] < advice["model_bytes"]
    assert {"adaptive", "lru"} < {curve["policy"] for curve in advice["curves"]}
    assert f"{advice['memory_limit'] // MIB}MiB" in (tmp_path / "r.html").read_text()

    with Server(tmp_path / "store", "--config", tmp_path / "tuned.toml") as server:
        for segment in segments:
            server.client.predict(segment, {"x": 0})
        stats = server.client.stats()
        assert stats["memory_limit_bytes"] == advice["memory_limit"] > server.memory()
        assert stats["cache_budget_bytes"] >= advice["cache_budget"]
        # Learning runs on a thread, so its choices may differ a little.
        assert stats["hits"] / len(segments) >= 0.77


def test_it_says_why_a_target_is_out_of_reach(hotset, tmp_path):
    (tmp_path / "t.csv").write_text("key,size\na,5000\nb,5000\na,5000\n")
    text = " ".join(hotset("tune", tmp_path / "t.csv").stdout.split())
    assert "No memory limit reaches a hit rate of 95%" in text
    assert "at most 33.33%" in text


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--target-hit-rate 95", 2, "such as 0.95"),
        ("--policy belady", 2, "simulate"),
        ("--report t.csv", 1, "the trace itself"),
        ("--write-config mine.toml", 1, "would be lost"),
    ],
)
def test_mistakes_are_named_and_lose_nothing(hotset, tmp_path, flags, code, message):
    files = {"t.csv": "key,size\na,1\n", "mine.toml": 'listen = "127.0.0.1:1"\n'}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert message in hotset("tune", "t.csv", *flags.split(), cwd=tmp_path, expect=code).stderr
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == files
