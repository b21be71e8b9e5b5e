"""Real retrains on small generated tables, each checked with the live record and without it."""

import shutil
from unittest.mock import patch

import polars as pl
import pytest

from hotset_core.batch import Batch, Texts
from hotset_offline.releases import Sample, live_features, review, review_import
from hotset_offline.releases.evidence import Evidence
from hotset_offline.training import train
from hotset_store.model.inputs import Input
from hotset_store.packed.blueprint import Blueprint, blank_nodes
from hotset_store.packed.writer import pack
from hotset_store.versioned import open_store
from tests.models import file_of, flip_a_byte, model, store_of
from tests.offline.training.ads import ads

PRICE, MODEL, MILEAGE = pl.col("price"), pl.col("model"), pl.col("mileage")
NEXT = ads(seed=1)


def run(folder, rows, **options):
    rows.write_csv(folder / "ads.csv")
    options = {"segment_by": ["make", "model"], "target": "price", "unconstrained": True} | options
    return train([folder / "ads.csv"], store=folder / "store", jobs=1, **options)


def in_units(rows, price, mileage):
    return rows.with_columns(
        pl.format(f"{price}{{}}", PRICE).alias("price"),
        pl.format(f"{{}} {mileage}", MILEAGE).alias("mileage"),
    )


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    assert run(folder, in_units(ads(), "£", "km")).review == (None, (), ())
    return folder / "store"


@pytest.fixture
def retrain(live, tmp_path):
    """Gives the checks that fail, and those that would with no record of the live release."""
    shutil.copytree(live, tmp_path / "store")
    failed = []

    def reviewing_twice(*arguments):
        with patch.object(Evidence, "live_summary", None):
            without_record = review(*arguments)
        result = review(*arguments)
        failed.extend({reason.check for reason in r.reasons} for r in (result, without_record))
        return result

    def retrain(rows, **options):
        with patch("hotset_offline.training.run.review", reviewing_twice):
            run(tmp_path, rows, **options)
        assert open_store(tmp_path / "store").release == (1 if failed[0] else 2)
        return failed

    return retrain


FAULTY = {
    "pence": (NEXT.with_columns(PRICE * 100), "price_level"),
    "one segment in pence": (
        ads({"a/one": 300, "a/two": 60}).with_columns(
            PRICE * pl.when(MODEL == "two").then(100).otherwise(1)
        ),
        "price_level",
    ),
    "renamed": (NEXT.rename({"mileage": "miles"}), "features"),
    "emptied": (NEXT.with_columns(pl.when(MILEAGE % 20 == 0).then(MILEAGE)), "features"),
    "another unit": (in_units(NEXT, "£", "miles"), "features"),
    "shuffled": (NEXT.with_columns(PRICE.shuffle(0)), "error"),
    "noisier": (ads(noise={"a/one": 0.3, "a/two": 0.3}), "error"),
    "other vehicles": (NEXT.with_columns(make=pl.lit("bike")), "segments"),
}


@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_retrain_is_held(retrain, fault):
    rows, check = FAULTY[fault]
    assert [check in failed for failed in retrain(rows)] == [True, True]


def test_another_target_is_held(retrain):
    failed = retrain(NEXT, target="mileage", ignore=["price"])
    assert ["target" in checks for checks in failed] == [True, True]


@pytest.mark.parametrize(
    ("rows", "check"), [(NEXT.sample(200, seed=0), "rows"), (in_units(NEXT, "€", "km"), "target")]
)
def test_only_the_record_tells_of_fewer_rows_or_another_currency(retrain, rows, check):
    assert retrain(rows) == [{check}, set()]


ORDINARY = {
    "more rows, dearer": ads({"a/one": 300, "a/two": 300}).with_columns(PRICE * 115 // 100),
    "new segments, cheaper": pl.concat(
        [NEXT, NEXT.with_columns(PRICE * 5, make=pl.lit("c"))]
    ).with_columns(PRICE * 85 // 100),
    "an idle column gone, and a new one": NEXT.drop("colour").with_columns(doors=MILEAGE % 4),
}


@pytest.mark.parametrize("change", ORDINARY)
def test_an_ordinary_retrain_goes_live(retrain, change):
    assert retrain(ORDINARY[change]) == [set(), set()]


def test_a_retrain_may_ignore_the_main_feature_and_replace_damaged_models(retrain, tmp_path):
    flip_a_byte(file_of(tmp_path / "store", "*"), at=60)
    assert retrain(NEXT, ignore=["mileage"]) == [set(), set()]


def test_ignoring_a_feature_does_not_excuse_learning_nothing(retrain):
    assert retrain(NEXT.with_columns(PRICE.shuffle(0)), ignore=["colour"])[0] >= {"error"}


def test_an_import_is_held_only_for_a_renamed_feature(tmp_path):
    assert live_features(store_of(tmp_path, {})) is None
    store = store_of(tmp_path, {"a": 1, "b": 2})
    assert list(live_features(store)) == ["x"]
    renamed = pack([Input("y")], Blueprint(1.0, [], blank_nodes(0)), "a test")
    with store.draft("import") as draft:
        draft.add("a", model(100))
        draft.add("new", renamed)
        assert review_import(store, draft).reasons == ()
        draft.add("b", renamed)
        assert '"b" needs "y"' in review_import(store, draft).reasons[0].message


def test_a_text_column_counts_as_present_only_if_it_is_filled_and_varies():
    columns = {"title": "abcd", "same": "aaaa", "sparse": ["a", "b", None, None]}
    batch = Batch(Texts.of("kkkk"), {name: Texts.of(cells) for name, cells in columns.items()})
    assert list(filter(Sample(batch, None, {}).varies, [*columns, "absent"])) == ["title"]
