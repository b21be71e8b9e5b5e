import hashlib
import threading

import numpy as np
import polars as pl
import pytest

from hotset_offline.training.generated import write_ads
from hotset_store.versioned import open_store
from tests.offline.training.ads import ads, worth
from tests.offline.training.runs import price, run


def versions(folder):
    store = open_store(folder / "store")
    keys = store.keys()
    return {key: store.current(key).version for key in keys}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    return folder, run(folder, ads())


def test_thin_segments_fall_back_to_models_that_still_know_them(trained):
    folder, report = trained
    assert (report.models, report.segments, report.thin_segments) == (4, 4, 2)
    priced = price(folder, ads(seed=1))
    answers = {"a/one": "a/one", "a/two": "a/two", "a/rare": "a", "b/rare": "*"}
    for (make, model), rows in priced.group_by("make", "model"):
        segment = f"{make}/{model}"
        assert set(rows["prediction_model"]) == {f"{answers[segment]}@1"}
        errors = rows["prediction"] / worth(segment, rows["mileage"]) - 1
        assert errors.abs().median() < (0.1 if model == "rare" else 0.03)


def test_a_null_is_priced_as_typical_rather_than_as_zero(trained):
    frame = ads().head(2).with_columns(mileage=pl.Series([None, 0]))
    unknown, new = price(trained[0], frame)["prediction"]
    assert unknown == pytest.approx(worth("a/one", 50_000), rel=0.2)
    assert new == pytest.approx(worth("a/one", 0), rel=0.1)


def test_models_depend_on_neither_threads_nor_the_order_of_the_file(trained, tmp_path):
    shuffled = ads().sample(fraction=1, shuffle=True, seed=3).select(reversed(ads().columns))
    assert run(tmp_path, shuffled, jobs=1).per_segment == trained[1].per_segment
    assert price(tmp_path, ads(seed=1)).equals(price(trained[0], ads(seed=1)))


def test_reported_error_is_not_flattered_by_duplicates(tmp_path):
    frame = ads({"a/one": 60}, noise={"a/one": 0.5})
    assert run(tmp_path, pl.concat([frame] * 10)).per_segment.median_relative_error > 0.2


def test_retraining_makes_versions_and_accounts_for_the_old(tmp_path):
    run(tmp_path, ads({"a/one": 40, "a/two": 40, "b/rare": 40}))
    later = ads({"a/one": 40, "a/two": 5})
    report = run(tmp_path, later, force=True)
    assert (report.retired, report.stale) == (["a/two"], ["b", "b/rare"])
    assert versions(tmp_path) == {"*": 2, "a": 2, "a/one": 2, "b": 1, "b/rare": 1}
    report = run(tmp_path, later, retire_absent=True, force=True)
    assert (report.retired, report.stale) == (["b", "b/rare"], [])
    assert versions(tmp_path) == {"*": 3, "a": 3, "a/one": 3}
    assert open_store(tmp_path / "store").rollback("a/two").version == 1


def test_a_target_may_be_negative(tmp_path):
    frame = ads({"a/one": 300}).with_columns(margin=pl.col("price") - 6000).drop("price")
    assert run(tmp_path, frame, target="margin").rows_used == 300
    priced = price(tmp_path, frame)
    assert priced["prediction"].min() < -1500
    assert (priced["prediction"] - priced["margin"]).abs().mean() < 300


@pytest.mark.parametrize("change", [{}, {"price": 500}, {"make": None}])
def test_the_smallest_table_trains(tmp_path, change):
    frame = ads({"a/one": 7, "a/two": 2, "b/rare": 1}).with_columns(**change)
    run(tmp_path, frame, min_rows=1)
    priced = price(tmp_path, frame)
    assert priced["prediction"].is_between(400, 40_000).sum() == 10
    assert (
        priced["prediction"].is_between(priced["prediction_low"], priced["prediction_high"]).all()
    )


def test_an_interruption_ends_the_threads_and_publishes_nothing(tmp_path):
    def interrupt(stage, done, total):
        if stage.startswith("Measuring"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, ads(), on_progress=interrupt)
    assert not [t for t in threading.enumerate() if t.name.startswith("hotset-train")]
    assert not versions(tmp_path)


def test_generated_ads_have_a_long_tail_of_segments(tmp_path):
    for name, seed in ("first", 0), ("again", 0), ("other", 1):
        write_ads(tmp_path / name, 20_000, seed)
    first, again, other = (pl.read_csv(tmp_path / name) for name in ("first", "again", "other"))
    assert first.equals(again)
    assert not first.equals(other)
    sizes = first.group_by("make", "model").len()["len"].to_numpy()
    assert len(sizes) == 300
    assert sizes.max() > 10 * np.median(sizes)


def test_a_release_records_its_file_and_figures(trained):
    folder, report = trained
    summary = open_store(folder / "store").releases.summary(report.release.number)
    (file,) = summary.files
    assert file.sha256 == hashlib.sha256((folder / "ads.csv").read_bytes()).hexdigest()
    assert summary.segments == report.by_segment
    rows = {key: figures.rows for key, figures in report.by_segment.items()}
    assert rows == {"*": 424, "a": 412, "a/one": 200, "a/two": 200}
    assert summary.overall.mae == report.per_segment.mae
    assert summary.segments["a/two"].price_level == pytest.approx(worth("a/two", 50_000), rel=0.1)
    assert [feature.name for feature in summary.features] == ["mileage", "colour"]
    assert report.importance["mileage"] > 0.9


def test_a_new_feature_is_optional_for_the_callers_of_earlier_releases(tmp_path):
    frame = ads({"a/one": 200})
    assert run(tmp_path, frame, ignore=["colour"]).optional_features == []
    for _ in range(2):
        report = run(tmp_path, frame)
        assert (report.release.staged, report.optional_features) == (False, ["colour"])
    assert price(tmp_path, frame.drop("colour"))["prediction"].is_finite().all()


def test_the_one_supercar_is_not_priced_as_an_ordinary_car(tmp_path):
    frame = ads({"a/one": 120})
    supercar = frame.head(1).with_columns(
        pl.col("price") * 30, make=pl.lit("z"), model=pl.lit("gt")
    )
    run(tmp_path, pl.concat([frame, supercar]), max_target=1e9)
    assert price(tmp_path, supercar)["prediction"][0] == pytest.approx(
        supercar["price"][0], rel=0.3
    )


def test_extreme_numbers_do_not_overflow(tmp_path):
    frame, random = ads({"a/one": 60}), np.random.default_rng(0)
    frame = frame.with_columns(
        huge=random.choice([-1.7e308, 1.0, 1.7e308], 60), tiny=random.random(60) * 1e-310
    )
    run(tmp_path, frame, features=["huge", "tiny", "mileage"])
    assert price(tmp_path, frame)["prediction_high"].is_between(1000, 50_000).all()
