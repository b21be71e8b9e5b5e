import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset_core.errors import DataLossError
from hotset_store.versioned.catalog import snapshot
from hotset_store.versioned.catalog.bloom import Bloom
from hotset_store.versioned.catalog.index import BinarySearch, LearnedIndex
from hotset_store.versioned.catalog.sandwich import Sandwich
from hotset_store.versioned.catalog.snapshot import Snapshot, hash_key

KEYS = {hash_key(key): key for key in (f"make {n // 40}/model {n % 40}" for n in range(2000))}


def array(hashes):
    return np.array(sorted(hashes), np.uint64)


def admitted(screen, keys):
    return np.mean([screen.admits(key, hash_key(key)) for key in keys])


@pytest.mark.parametrize("kind", [BinarySearch, LearnedIndex])
@given(st.sets(st.integers(0, 2**64 - 1)), st.integers(0, 2**64 - 2000), st.integers(0, 600))
def test_an_index_is_exact_however_badly_its_model_fits(kind, scattered, start, clump):
    members = scattered | set(range(start, start + 2 * clump, 2))
    index = kind(array(members))
    for hashed in {0, 2**64 - 1} | members | {h ^ 1 for h in members}:
        assert (hashed in index) == (hashed in members)


def test_a_plain_filter_errs_as_theory_says():
    screen = Bloom.of(array(KEYS), 2500)
    assert admitted(screen, KEYS.values()) == 1
    assert 0.004 < admitted(screen, [f"stranger {n}" for n in range(10_000)]) < 0.013


def test_a_sandwich_wins_where_strangers_look_different():
    strangers = [f"{n:x}zq{n * 7919:x}" for n in range(10_000)]
    sandwich, plain = Sandwich.of(array(KEYS), 1500, KEYS), Bloom.of(array(KEYS), 1500)
    assert sum(map(len, sandwich.parts)) == sum(map(len, plain.parts))
    assert admitted(sandwich, strangers) < admitted(plain, strangers) / 2


@given(st.sets(st.text(max_size=12), max_size=30), st.sampled_from([None, 0, 15, 30]))
def test_a_stored_snapshot_holds_its_keys_and_no_others(keys, legible):
    texts = None if legible is None else {hash_key(key): key for key in sorted(keys)[:legible]}
    read = Snapshot.decode(Snapshot.of(array(map(hash_key, keys)), "a label", texts).encode())
    assert read.label == "a label"
    for key in keys | {key + "?" for key in keys} | {"other"}:
        assert read.holds(key, hash_key(key)) == (key in keys)


def test_a_large_snapshot_is_searched_by_its_model():
    hashes = np.random.default_rng(0).integers(0, 2**64, 2 * snapshot.LEARNED_FROM, np.uint64)
    read = Snapshot.decode(Snapshot.of(hashes[::2], "").encode())
    assert [read.holds("", hashed) for hashed in hashes[:4000].tolist()] == [True, False] * 2000


def test_every_flipped_byte_and_truncation_is_noticed():
    data = Snapshot.of(array(list(KEYS)[:20]), "").encode()
    for at in range(len(data)):
        for spoilt in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
            with pytest.raises(DataLossError):
                Snapshot.decode(spoilt)


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(snapshot, "VERSION", 2)
        data = Snapshot.of(array(KEYS), "").encode()
    with pytest.raises(DataLossError, match=r"format 2.*upgrade"):
        Snapshot.decode(data)
