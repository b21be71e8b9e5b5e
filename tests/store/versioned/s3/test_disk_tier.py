import os
import random
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from hotset_core.sizes import KIB
from hotset_store.versioned.s3 import disk_tier
from hotset_store.versioned.s3.disk_tier import DiskTier
from tests.store.versioned.inspection import age, files

COPY = b"x" * 8 * KIB


def held(path):
    return sum(file.stat().st_size for file in files(path) if file.name != "used")


def kept(tier, names):
    return "".join(name for name in names if tier.get(name))


def test_the_least_recently_used_go_also_after_a_restart(tmp_path):
    tier = DiskTier(tmp_path, 32 * KIB)
    for name in "abcd":
        tier.put(name, COPY)
    age(tmp_path)
    assert kept(tier, "acd") == "acd"
    DiskTier(tmp_path, 32 * KIB).put("e", COPY)
    assert kept(tier, "abcde") == "acde"
    DiskTier(tmp_path, 16 * KIB)
    assert held(tmp_path) == 16 * KIB


def test_a_copy_in_use_is_spared_and_one_too_large_evicts_nothing(tmp_path):
    tier = DiskTier(tmp_path, 8 * KIB)
    tier.put("a", COPY)
    with tier.adding("large", 2 * len(COPY), [COPY, COPY]) as path:
        assert Path(path).read_bytes() == 2 * COPY
    with tier.holding("a"):
        DiskTier(tmp_path, 8 * KIB).put("b", COPY)
    assert kept(tier, ["a", "b", "large"]) == "a"
    assert held(tmp_path) == 8 * KIB


def test_sharers_stay_within_the_bound_and_never_read_half_a_copy(tmp_path):
    def use(seed):
        tier, rng = DiskTier(tmp_path, 96 * KIB), random.Random(seed)
        for number in rng.choices(range(40), k=150):
            data = bytes([number]) * 4 * KIB * (1 + number % 3)
            assert tier.get(str(number)) in (None, data)
            tier.put(str(number), data)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(use, range(4)))
    assert 48 * KIB < held(tmp_path) <= 96 * KIB


def test_a_killed_download_is_never_a_copy_and_is_cleared_first(tmp_path):
    script = f"""
import os
from hotset_store.versioned.s3.disk_tier import DiskTier
with DiskTier({str(tmp_path)!r}, 16384).adding("a", 8192, (os.kill(os.getpid(), 9) for _ in "x")):
    pass
"""
    tier = DiskTier(tmp_path, 16 * KIB)
    tier.put("b", COPY)
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    assert held(tmp_path) == 16 * KIB
    tier.put("c", COPY)
    assert (kept(tier, "abc"), held(tmp_path)) == ("bc", 16 * KIB)


def test_it_leaves_room_on_a_disk_smaller_than_its_limit(tmp_path, monkeypatch):
    def usage(path, whole=shutil.disk_usage(tmp_path)):  # noqa: B008
        return whole._replace(free=disk_tier._LEFT_FREE + 32 * KIB - held(tmp_path))

    monkeypatch.setattr(shutil, "disk_usage", usage)
    tier = DiskTier(tmp_path, 2**40)
    for name in "abcdefgh":
        tier.put(name, COPY)
    assert tier.get("h")
    assert held(tmp_path) <= 32 * KIB


@pytest.mark.parametrize("meddle", [shutil.rmtree, lambda folder: os.truncate(folder / "used", 3)])
def test_it_outlives_meddling_and_deletes_only_its_own(tmp_path, meddle):
    tier = DiskTier(tmp_path, 16 * KIB)
    tier.put("a", COPY)
    meddle(next(tmp_path.iterdir()))
    (tmp_path / ("0" * 32)).touch()
    for name in "bcd":
        tier.put(name, COPY)
    assert tier.get("d")
    assert held(tmp_path) == 16 * KIB
    assert (tmp_path / ("0" * 32)).exists()
