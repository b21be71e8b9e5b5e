"""What comes with a price: its warnings, its explanation, and the counts that operators see."""

import math

import numpy as np
import pytest

from hotset_core.batch import Batch, Texts, Warnings
from hotset_server.engine.admin import Admin
from hotset_store.model.inputs import Input, code_labels
from hotset_store.packed.blueprint import Blueprint, Line, Table
from hotset_store.packed.writer import pack
from hotset_store.versioned import open_store
from tests.models import model, store_of


@pytest.fixture
def store(tmp_path):
    inputs = [Input("x"), Input("fuel", code_labels(["gas"]), optional=True)]
    terms = [Line(0, 2.0, 0.0, -math.inf, math.inf, 0.0), Table(1, np.array([0, 0, 5.0]))]
    store = open_store(tmp_path, create=True)
    store.publish("a", pack(inputs, Blueprint(100.0, terms, ranges={0: (0, 10)}), "a test"))
    store.publish("b", model(7))


def test_warnings_are_counted_alike_for_rows_and_batches(store, with_engine, caplog):
    async def body(engine):
        rows = [{"x": 1.0, "fuel": "gas"}, {"x": 99.0, "fuel": "coal"}, {"x": 1.0, "fuel": None}]
        alone = [(await engine.predict("a", row)).warnings for row in rows]
        assert alone == [Warnings(), Warnings(("fuel",), ("x",)), Warnings(missing=("fuel",))]
        columns = {"x": np.array([1, 99, 1.0]), "fuel": Texts.of(row["fuel"] for row in rows)}
        assert (await engine.predict_batch(Batch(Texts.of("aaa"), columns))).warnings() == alone
        assert "do not send" not in caplog.text

        for _ in range(2):
            assert (await engine.predict("a", {"x": 1.0})).warnings.missing == ("fuel",)
        assert caplog.text.count('callers do not send "fuel"') == 1
        stats = Admin(engine).stats()
        assert (stats.unseen_values, stats.out_of_range_values, stats.missing_values) == (2, 2, 4)
        assert ("missing", "fuel", 4) in stats.warnings

    with_engine(body)


def test_a_batch_is_explained_by_each_rows_own_model(store, with_engine):
    async def body(engine):
        columns = {"x": Texts.of(["3", "4", "oops"]), "fuel": Texts.of(["gas"] * 3)}
        prices = await engine.predict_batch(Batch(Texts.of("aba"), columns), explain=True)
        total = prices.base + sum(prices.contributions.values())
        np.testing.assert_allclose(total, [111, 11, np.nan])
        assert prices.contributions["fuel"][1] == 0

        answer = await engine.predict("a", {"x": 3.0, "fuel": "gas"}, explain=True)
        assert answer.explanation.base == prices.base[0]
        assert answer.explanation.contributions["x"] == prices.contributions["x"][0] == 6
        assert Admin(engine).stats().loads == 2

    with_engine(body)


def test_a_full_width_segment_finds_either_spelling(tmp_path, with_engine):
    wide = str.maketrans({code: code + 0xFEE0 for code in range(ord("a"), ord("z") + 1)})
    store_of(tmp_path, {"*": 0, "alfa": 1, "kia": 2, "kia".translate(wide): 3})

    async def body(engine):
        keys = [key.translate(wide) for key in ("alfa", "kia", "alfa/mito")]
        answers = [await engine.predict(key, {"x": 0.0}) for key in keys]
        assert [(a.value, a.fallback) for a in answers] == [(1, False), (3, False), (1, True)]

    with_engine(body)
