"""What `train` makes of cells as scrapers leave them, and that scoring reads them alike."""

import numpy as np
import polars as pl
import pytest

from hotset.cli.pricers import open_pricer
from hotset.scoring.frames import predict_frame
from hotset_core.batch import Batch, Texts
from hotset_core.errors import InvalidArgumentError
from hotset_core.schema import fold_category
from hotset_offline.tables import ReadOptions, open_table, values
from hotset_offline.training.dataset import read_examples
from hotset_offline.training.run import train

NAMES = {"Alfa Grand": 3.0, "Alfa City": 1.0, "Beta Tourer": 2.0, "Beta Mini": 0.7}


def scrape(rows=400):
    """Every column but "posted" moves the price."""
    random, ads = np.random.default_rng(0), []
    for row in range(rows):
        name, trim = random.choice([*NAMES]), random.choice(["LX", "GT"])
        year, km, hp, litres, built = random.integers(
            [2008, 1, 3, 10, 1990], [2024, 200, 9, 30, 2020]
        )
        worth = NAMES[name] * (1.5 if trim == "GT" else 1) * 1.08 ** (year - 2008) * 0.998**km
        ads.append({
            "name": f"{name} x{row} {trim}",
            "fuel": ["Diesel", "Petrol"][row % 2],
            "year": f"{year}/{year + row % 2}" if row % 10 else f"junk{chr(97 + row // 10 % 26)}",
            "km": f"{km / 10}万公里",
            "power": {0: "null bhp", 1: "ask"}.get(row % 50, f"{25 * hp + 1} - {25 * hp + 25} HP"),
            "engine": f"{litres / 10}{'LT'[row % 3 == 0]}",
            "motor": f"{2 * (hp // 2)} cyl, {litres / 10} L",
            "first": f"{row % 12 + 1:02}/{built}",
            "posted": f"{row % 28 + 1} de março de 2024",
            "price": f"Rs. {worth * hp**0.3 * litres**0.2 * 1.02 ** (built - 2000):.2f} Lakh",
        })  # fmt: skip
    return pl.DataFrame(ads)


@pytest.fixture
def read(tmp_path):
    def read(*frames, segment_by=("fuel",), units=None, **options):
        paths = [tmp_path / f"{at}.csv" for at in range(len(frames))]
        for path, frame in zip(paths, frames, strict=True):
            frame.write_csv(path)
        with open_table(paths, ReadOptions(units=units or {})) as table:
            return read_examples(table, segment_by, "price", **options)

    return read


def test_each_column_is_read_as_what_it_holds(read):
    _, reading = read(scrape())
    read_as = {column.column: column.read_as for column in reading.columns}
    title = read_as.pop("name")
    assert "first 2 words" in title
    assert '"gt"' in title or '"lx"' in title
    assert read_as == {
        "price": "number in lakh ₹",
        "engine": "number in l; its letters",
        "first": "date, as a year",
        "km": "number in 万 km",
        "motor": "number in cyl; number in l",
        "power": "number in hp",
        "year": "number",
    }
    assert [name for name, kind in reading.features.items() if kind == "category"] == ["name"]
    assert (reading.columns_left_out, reading.rows_left_out) == ({"posted": "a date"}, [])
    assert [omission.rows for omission in reading.cells_unreadable] == [8, 40]
    assert reading.notes[-1].endswith("so are the predictions: 1 stands for 100,000")


def test_each_stored_rule_gives_the_value_that_was_learned(read):
    dataset, _ = read(frame := scrape())
    for feature, learned in zip(dataset.features[1:], dataset.matrix.T[1:], strict=True):
        cells = frame[feature.column or feature.name][dataset.origins]
        derived = [feature.derivation.apply(cell) for cell in cells]
        if feature.kind == "category":
            codes = {label: code for code, label in enumerate(dataset.categories[feature.name])}
            derived = [codes.get(fold_category(label)) for label in derived]
        np.testing.assert_array_equal(np.array(derived, float), learned, feature.name)


def test_the_order_of_rows_and_columns_is_immaterial(read):
    frame = scrape()
    (one, _), (other, _) = read(frame), read(frame.reverse().select(frame.columns[::-1]))
    assert one.features == other.features
    np.testing.assert_array_equal(one.matrix, other.matrix)


def test_a_file_and_raw_calls_price_every_training_row_alike(tmp_path):
    frame = scrape().with_columns(pl.col("name").str.replace("Beta", "Ｂｅｔａ"))  # noqa: RUF001
    frame.write_csv(tmp_path / "ads.csv")
    segment_by, store = ["name:1", "name:2"], tmp_path / "store"
    train([tmp_path / "ads.csv"], segment_by=segment_by, target="price", store=store, jobs=1)
    cells = {column.name: Texts.of(column) for column in frame}
    with open_pricer(store=str(store)) as pricer:
        scored = predict_frame(pricer, frame, fallback=False)
        called = pricer.price(Batch(values.segment_keys(frame, segment_by), cells))
    assert scored["prediction_error"].drop_nulls().to_list() == []
    np.testing.assert_allclose(scored["prediction"], called.value, rtol=1e-6)
    true = frame["price"].str.extract(r"([0-9]+\.[0-9]+)").cast(float).to_numpy()
    assert np.median(np.abs(called.value / true - 1)) < 0.1


def test_flags_overrule_the_reading(read):
    frame = scrape().with_columns(code=pl.format("A{}", pl.int_range(pl.len()) % 7))
    _, reading = read(frame, numeric=["code"], categorical=["km", "engine"])
    read_as = {column.column: column.read_as for column in reading.columns}
    assert (reading.features["code"], read_as["km"], read_as["engine"]) == (
        ("number", "category", "category")
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"numeric": ["colour"]}, 'with --numeric, the cells of column "colour", such as "Red"'),
        ({"units": {"power": "kg"}}, 'with --units, the cells of column "power"'),
        ({"numeric": ["km"], "categorical": ["KM"]}, "is also in --categorical"),
        ({"numeric": ["fuel"]}, "is also a segment column"),
    ],
)
def test_a_flag_that_voids_a_column_is_an_error(read, options, message):
    with pytest.raises(InvalidArgumentError, match=message):
        read(scrape(60).with_columns(colour=pl.lit("Red")), **options)


@pytest.mark.parametrize(
    ("heading", "units", "km"),
    [("Miltal", {}, 10), ("driven", {"driven": "mil-se"}, 10), ("quilometragem", {}, 1000)],
)
def test_mil_is_ten_kilometres_in_swedish_and_a_thousand_elsewhere(read, heading, units, km):
    driven = pl.Series(heading, [f"{100 + 7 * row} mil" for row in range(80)])
    dataset, _ = read(scrape(80).with_columns(driven), units=units, features=[heading])
    rule = dataset.features[-1].derivation
    assert (dataset.matrix[:, -1].min(), dataset.matrix[:, -1].max()) == (100, 653)
    assert rule.apply("150 mil") == rule.apply(150.0) == 150
    assert rule.apply(f"{150 * km} km") == pytest.approx(150)


def test_names_among_numbers_stay_names(read):
    models = ["208", "308", "508", "2008", "3008", "Partner", "Expert"]
    _, reading = read(scrape(70).with_columns(model=pl.Series(models * 10)))
    assert "model" in reading.features
    assert not any("model" in omission.reason for omission in reading.cells_unreadable)


def test_what_leaks_the_target_is_left_out_or_noted(read):
    price = pl.col("price").str.extract(r"([0-9]+\.[0-9]+)").cast(float)
    frame = scrape().with_columns(
        euros=(price * 1111).round(),
        tax=price.sqrt().round(2),
        area=price * 3,
        name=pl.format("{} only {}", "name", price),
    )
    dataset, reading = read(frame)
    assert reading.columns_left_out["euros"] == "the target in another unit"
    assert [note.split()[1] for note in reading.notes if "follows" in note] == ['"area"', '"tax"']
    leaks = [np.allclose(column, np.exp(dataset.target)) for column in dataset.matrix.T]
    assert not any(leaks)


def test_a_code_that_explains_the_price_is_no_id(read):
    code = pl.col("name").str.extract(r"^(\w+ \w+)").rank("dense")
    frame = scrape().with_columns(model_id=code, seller_id=pl.int_range(pl.len()) % 7).drop("name")
    _, reading = read(frame)
    assert reading.features["model_id"] == "category"
    assert reading.columns_left_out["seller_id"] == "an id"


def test_many_labels_are_kept_unless_they_say_nothing(read):
    row = pl.int_range(pl.len())
    frame = scrape(600).with_columns(
        town=pl.format("T{}", row * 7 % 53),
        family=pl.format("{}{}", pl.col("name").str.extract(r" (\w+)"), row % 12),
    )
    _, reading = read(frame, segment_by=["name:1", "name:2"])
    assert reading.features["family"] == "category"
    assert "no effect" in reading.columns_left_out["town"]


def test_a_year_or_a_label_beside_a_number_leaves_it_a_number(read):
    row = pl.int_range(pl.len())
    frame = scrape(60).with_columns(
        plate=pl.format("{} ({} reg)", 2005 + row % 9, 55 + row % 9),
        seats=pl.format("Seats: {}", 2 + row % 5),
    )
    _, reading = read(frame)
    assert (reading.features["plate"], reading.features["seats"]) == ("number", "number")


def test_a_target_is_cut_off_after_its_number(read):
    plain, _ = read(scrape(60))
    wordy, _ = read(scrape(60).with_columns(pl.col("price") + " Make Your Offer"))
    np.testing.assert_array_equal(plain.target, wordy.target)


def test_a_column_that_one_file_lacks_is_optional(read):
    dataset, _ = read(scrape(60), scrape(30).drop("km"))
    assert [feature.name for feature in dataset.features if feature.optional] == ["km"]
