"""Damage that a checksum would not catch, because it was there when the checksum was made."""

import json
import os
import random
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hotset_core.batch import Batch, Texts
from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_store import modelfile
from hotset_store.model import envelope
from hotset_store.packed import kernel, layout
from hotset_store.packed.sections import sections_of
from tests.store.packed.blueprints import (
    FEATURES,
    SPREAD,
    explain,
    parts_of,
    random_blueprint,
    random_rows,
    score,
)

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "300"))
WILD = [np.nan, np.inf, -np.inf, -1, 0, 4, 5, 69, 70, 65535, 65536, 2.0**32, 1e300]
ROWS = np.hstack([random_rows(0, 120), np.tile(WILD, (FEATURES, 1))])


def whole(symmetric):
    blueprint, _ = random_blueprint(0, [1, 6, 12], symmetric=symmetric)
    return parts_of(replace(blueprint, interval=(-1, 1), spread=SPREAD))


BODY = whole(symmetric=False).body


def damaged(body, chance):
    halves = np.frombuffer(body, "<u2").copy()
    for _ in range(chance.choice([1, 1, 1, 2, 4])):
        at = chance.randrange(chance.choice([len(halves), len(halves), 100]))
        at = chance.choice([at, at, -1 - at])
        near = int(halves[at]) + chance.choice([-2, -1, 1, 2])
        edge = chance.choice([0, 1, 4, 8, 16, 2**14, 2**15 - 1, 2**15, 2**16 - 1])
        halves[at] = chance.choice(
            [near % 2**16, edge, chance.choice(halves), chance.getrandbits(16)]
        )
    if chance.random() < 0.1:  # Move the border between two sections, keeping the whole size.
        head = halves.view(np.uint8)[: layout.HEAD.itemsize].view(layout.HEAD)
        grows, shrinks = chance.sample(list(layout.SECTIONS), 2)
        head[grows] += 16 // layout.SECTIONS[grows].itemsize
        head[shrinks] -= 16 // layout.SECTIONS[shrinks].itemsize
    return halves.tobytes()[: chance.randrange(len(body)) if chance.random() < 0.02 else None]


def outcome(each, body, appendix):
    # In an allocation of its own, so that a sanitizer sees a read just before it or just after.
    exact = np.frombuffer(body, np.uint8).copy().data.toreadonly()
    try:
        scorer = each.scorer(exact)
    except ValueError:
        return None
    rows = np.resize(ROWS[:, -20:], (scorer.features, 20)) if scorer.features != FEATURES else ROWS
    scorer.score_row(rows[:, -1].tolist())
    scored = score(scorer, rows[:, -3:]).shape, score(scorer, rows).shape, scorer.bounds
    try:
        explainer = each.explainer(exact, appendix)
    except ValueError:
        return scored
    return scored, explainer.depth, explain(explainer, rows[:, -40:])[1].shape


@pytest.mark.parametrize("symmetric", [False, True])
def test_every_kernel_refuses_the_same_bodies_and_reads_the_rest_in_bounds(symmetric):
    # NumPy checks each index that it uses, so it would raise where the C would read astray.
    chance, accepted, parts = random.Random(0), 0, whole(symmetric)
    for _ in range(ROUNDS):
        body, appendix = damaged(parts.body, chance), parts.appendix
        if chance.random() < 0.2:
            appendix = chance.randbytes(len(appendix) + chance.choice([0, 0, -4, 4]))
        found = {outcome(each, body, appendix) for each in kernel.AVAILABLE.values()}
        assert len(found) == 1, body.hex()
        accepted += found != {None}
    assert 0.2 * ROUNDS < accepted < 0.8 * ROUNDS


def with_steps(split, left, right):
    """A tree of four splits, with the steps of one replaced."""
    body, appendix = parts_of(random_blueprint(0, [4], categories=False)[0])
    body = bytearray(body)
    splits = sections_of(body)["cells"].view(layout.SPLIT)[5:]
    splits["left"][split], splits["right"][split] = left, right
    return bytes(body), appendix


@pytest.mark.parametrize("name", kernel.AVAILABLE)
def test_a_split_that_leads_back_to_itself_or_an_earlier_one_is_refused(name):
    for step in 0, -1, 1, -9:
        with pytest.raises(ValueError, match="splits"):
            kernel.AVAILABLE[name].scorer(with_steps(3, step, -4)[0])


@pytest.mark.parametrize("name", kernel.AVAILABLE)
def test_two_ways_to_one_split_are_refused_as_explaining_could_take_exponential_time(name):
    with pytest.raises(ValueError, match="trees"):
        kernel.AVAILABLE[name].explainer(*with_steps(0, 1, 1))


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-9, 9) | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=4,
)
KEYS = ["name", "labels", "match", "unit", "key_part", "takes_null", "largest", "codes", "other"]
KEYS += ["dtype", "optional", "column", "derivation"]


@settings(max_examples=160)
@given(st.sampled_from([0, 3]), st.sampled_from(KEYS), JSON)
def test_a_header_holding_anything_is_refused_or_served(index, key, value):
    features = [{"name": f"f{number}"} for number in range(FEATURES)]
    features[3]["labels"] = ["a", "b"]
    assert modelfile.loads(envelope.seal("packed", {"features": features}, BODY)).features
    features[index][key] = value
    try:
        model = modelfile.loads(envelope.seal("packed", {"features": features}, BODY))
    except DataLossError:
        return
    json.dumps([[feature.name, feature.unit, feature.key_part] for feature in model.features])
    row = {feature.name: 1.0 for feature in model.features}
    with suppress(InvalidArgumentError):
        model.predict_row("vw/golf", row)
    batch = Batch(Texts.of(["vw/golf"]), {name: np.ones(1) for name in row})
    assert len(model.predict(batch, np.arange(1)).value) == 1
