"""The compiled encoder against the Python one, and what models share."""

import gc
import json
import math
import sys
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hotset_core.batch import Batch, Texts
from hotset_core.derive import Number, Words
from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_core.schema import fold_category
from hotset_store import modelfile
from hotset_store.model import encoding
from hotset_store.model.inputs import Input, code_labels, hashed_label
from hotset_store.model.spellings import SPECIAL_WORDS
from hotset_store.packed import kernel
from hotset_store.packed.blueprint import Blueprint, Table
from hotset_store.packed.encoder import Encoder
from hotset_store.packed.writer import pack

compiled = pytest.mark.skipif(kernel.NAME == "numpy", reason="the kernel is not compiled")

LABELS = [
    *("Golf", "golf", "semi auto", "1", "0", "True", "false", "2017", "1.6", "1.600000023841858"),
    *("NA", "n/a", "", "škoda", "\uff41lfa", "alfa", 'a"b', "a\\", '"labels":[', "]", "a,b"),
    *("x" * 201, "\ud800", "a\tb", "\x7f", "e", "-5", "1,600", "a/b", hashed_label("Golf")),
]
SPELLINGS = [" GOLF ", "Semi  Auto", "2017.0", "1,6", "1.60", "+1.6e0", "Golf GTI", "1.5k", " "]
NUMBERS = [0.0, -0.0, 1.0, True, 2017, 2**70, -5.0, 1.6, 1e15, 1e39, math.nan, math.inf, None]


@st.composite
def inputs(draw):
    match = draw(st.sampled_from([None, None, "folded", "folded", "exact", "whole", "hashed"]))
    labels = draw(st.lists(st.sampled_from(LABELS), max_size=12))
    labels = map(fold_category, labels) if match == "folded" else labels
    rarely = st.sampled_from([False] * 5 + [True])
    return Input(
        draw(st.sampled_from("abc")),
        code_labels(dict.fromkeys(labels)) if match else None,
        match or "folded",
        key_part=draw(st.sampled_from([None] * 5 + [0, 1])),
        takes_null=not draw(rarely),
        takes_unseen=not draw(rarely),
        largest=draw(st.sampled_from([1e38, 1e300])),
        dtype="boolean" if draw(rarely) else "",
        optional=draw(st.booleans()),
        derivation=draw(st.sampled_from([None] * 4 + [Number(), Words(warns=False)])),
    )


def header_of(wanted):
    return json.dumps({"features": [w.to_json() for w in wanted]}, separators=(",", ":")).encode()


def outcome(encode, *arguments):
    try:
        row, warnings = encode(*arguments)
    except InvalidArgumentError as error:
        return str(error)
    return [None if x != x else x for x in row], warnings


def as_batch_of_one(encoder, key, sent):
    columns = {
        name: Texts.of([value]) if isinstance(value, str) else np.array([value], float)
        for name, value in sent.items()
    }
    encoded = encoder.batch(Batch(Texts.of([key]), columns), np.arange(1))
    if encoded.errors:
        raise InvalidArgumentError(encoded.errors[0][1])
    return encoded.matrix[:, 0].tolist(), encoding.warnings_of(encoded.flags)


@settings(max_examples=100, deadline=None)
@given(st.lists(inputs(), min_size=1, max_size=3), st.randoms(use_true_random=True))
def test_a_row_is_encoded_alike_by_the_kernel_by_python_and_in_a_batch(wanted, chance):
    bounds = np.array([(-1, 3, 0) if w.codes is None else (-np.inf, np.inf, 2) for w in wanted])
    bounds = bounds.astype(float)
    encoder = Encoder(header_of(wanted), bounds.tobytes())
    values = [*LABELS, *SPELLINGS, *sorted(SPECIAL_WORDS), *NUMBERS * 3]
    for _ in range(20):
        key = chance.choice(["*", "golf", "golf/", "/2017", "a%2fb/1.6", "škoda/semi auto/gti"])
        names = chance.choice(["abc"] * 5 + ["ab", "bc", "Abc", "acd"])
        sent = {name: chance.choice(values) for name in names}
        expected = outcome(encoding.encode_row, wanted, key, sent, bounds[:, :2])
        assert outcome(encoder.row, key, sent) == expected
        batched = outcome(as_batch_of_one, encoder, key, sent)
        assert isinstance(batched, str) if isinstance(expected, str) else batched == expected


def model_of(labels, unit=""):
    table = Table(0, np.arange(len(labels) + 2.0))
    wanted = [Input("trim", code_labels(labels)), Input("x", unit=unit)]
    return modelfile.loads(pack(wanted, Blueprint(0, [table]), "a test").data)


@compiled
def test_models_that_differ_only_in_labels_share_an_encoder_and_keep_their_own_codes():
    first, second, other = model_of(["a", "b"]), model_of(["c", "b", "a"]), model_of(["a"], "km")
    assert first.shared is second.shared is not other.shared
    for model, expected in (first, [2, 3, 1]), (second, [4, 3, 2]):
        assert [model.predict_row("vw", {"trim": t, "x": 0})[0] for t in "ABC"] == expected


def test_a_shared_encoder_that_no_model_holds_is_soon_freed_with_no_collection():
    gc.disable()
    try:
        models = [model_of(["a"], "leagues") for _ in range(2)]
        assert models[0].predict_row("vw", {"trim": "é", "x": "1"})[3].unseen == ("trim",)
        shared = weakref.ref(models.pop().shared)
        assert shared() is models[0].shared
        models.clear()
        for number in range(4):
            model_of(["a"], f"unit {number}")
        assert shared() is None
    finally:
        gc.enable()


@compiled
def test_the_usual_row_never_reaches_python(monkeypatch):
    model = model_of(["semi auto", "2017"])
    monkeypatch.delattr(Input, "encode")
    for trim, code in (" Semi  AUTO", 2), (2017.0, 3), ("GT 2.0", 1), (None, 0):
        assert model.predict_row("vw", {"trim": trim, "x": 1.5, "other": ""})[0] == code


def test_every_one_of_many_labels_is_found():
    labels = [f"{'long ' * (number % 4)}{number}x" for number in range(5000)]
    batch = Batch(Texts.of(["vw"] * 5000), {"trim": Texts.of(labels), "x": np.zeros(5000)})
    found = model_of(labels).predict(batch, np.arange(5000)).value
    np.testing.assert_array_equal(found, np.arange(5000) + 2)


@pytest.mark.parametrize(
    "header",
    [
        '{"features": [{"name": "t", "labels": ["a", "é"]}]}',
        '{"features":[{"name":"t","labels":["a", "\\u00E9"]}]}',
        '{"features":[{"name":"t","labels":["a","é"]}]}',
        '{"labels":["z"],"features":[{"name":"t","labels":["a","\\u00e9"]}]}',
    ],
)
def test_a_header_that_the_kernel_cannot_split_is_read_by_python(header):
    encoder = Encoder(header.encode(), b"")
    assert [encoder.row("vw", {"t": label})[0] for label in "aéz"] == [[2], [3], [1]]


@settings(max_examples=150, deadline=None)
@given(st.data())
def test_a_damaged_header_is_refused_or_has_the_labels_that_json_finds(data):
    text = bytearray(header_of([Input("t", code_labels(["a", "é\n", 'q"'])), Input("u", {})]))
    at = data.draw(st.integers(25, len(text) - 1))
    cut = data.draw(st.sampled_from([0, 1, 1, 1, 99]))
    text[at : at + cut] = data.draw(
        st.sampled_from([b"", *(bytes([c]) for c in b'"\\,[]u0\0\xff')])
    )
    try:
        encoder = Encoder(bytes(text), b"")
    except DataLossError:
        return
    entries = json.loads(text)["features"]
    assert [list(w.codes or ()) for w in encoder._inputs()] == [
        e.get("labels", []) for e in entries
    ]


def test_encoding_leaks_nothing_whether_a_row_is_priced_flagged_or_refused():
    inputs = [Input("k", {}, key_part=1), Input("t", code_labels(["a"])), Input("x", optional=True)]
    encoder = Encoder(header_of(inputs), b"")

    def encode_all():
        for sent in {"t": "A", "x": 1e3}, {"t": "é"}, {"t": None, "x": "low"}, {}, {"t": 2.5}:
            outcome(encoder.row, "vw/golf", dict(sent))
            outcome(as_batch_of_one, encoder, "vw/golf", sent)
        gc.collect(1)
        return sys.getallocatedblocks()

    blocks = [encode_all() for _ in range(400)]
    assert blocks[-1] - blocks[100] < 450  # The list itself holds 300.
