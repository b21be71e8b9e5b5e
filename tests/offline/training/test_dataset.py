import numpy as np
import polars as pl
import pytest

from hotset_core.batch import Texts
from hotset_core.errors import InvalidArgumentError
from hotset_offline.tables import open_table
from hotset_offline.training.dataset import read_examples
from hotset_offline.training.segments import rows_by_segment
from tests.offline.training.ads import ads


@pytest.fixture
def read(tmp_path):
    def read(frame, *lines, segment_by=("make", "model"), target="price", **options):
        path = tmp_path / "ads.csv"
        path.write_text(frame.write_csv() + "".join(f"{line}\n" for line in lines))
        with open_table([path]) as table:
            return read_examples(table, segment_by, target, **options)

    return read


def counts(omissions):
    return {omission.reason: omission.rows for omission in omissions}


def test_default_features_leave_out_what_cannot_generalise(read):
    row = pl.int_range(pl.len())
    frame = ads().with_columns(
        line=row + 1,
        dealerId=row % 7,
        link=pl.format("/ad/{}", row * 7919),
        title=pl.format("Lovely car no. {}", row),
        seen=pl.format("2024-03-{} 10:00", row % 18 + 10),
        listed=pl.format("{}.03.2024", row % 18 + 10),
        saleDate=row % 18 + 45_000,
        zip=row % 50 + 10_000,
        country=pl.lit("UK"),
        notes=None,
        asking=pl.col("price"),
        prediction=pl.col("price") + 1,
        damaged=pl.when(row % 5 == 0).then(pl.lit("yes")),
        width=row % 9,
    )
    _, reading = read(frame)
    assert reading.features == {
        "colour": "category",
        "damaged": "category",
        "mileage": "number",
        "width": "number",
    }
    assert reading.columns_left_out == {
        "line": "an id",
        "dealerId": "an id",
        "link": "an id",
        "title": "free text",
        "seen": "a date",
        "listed": "a date",
        "saleDate": "a date",
        "zip": "a postal code",
        "country": "constant",
        "notes": "empty",
        "asking": "a copy of the target",
        "prediction": "an earlier prediction",
    }


def test_features_can_be_named_or_ignored(read):
    frame = ads().with_columns(dealer_id=pl.int_range(pl.len()) % 7)
    assert list(read(frame, features=["Dealer ID", "make"])[1].features) == ["dealer_id"]
    assert list(read(frame, ignore=["COLOUR"])[1].features) == ["mileage"]


def test_every_row_left_out_is_accounted_for(read):
    prices = ["0", "-1", "", "N/A", "call", "1", "9999999"]
    dataset, reading = read(
        ads(), *(f"a,one,5,Red,{price}" for price in prices), "a,one,5,Red,9,9,9"
    )
    assert counts(reading.rows_left_out) == {
        "the row is malformed": 1,
        "price is not a number": 1,
        "price is missing": 2,
        "price is zero or negative": 2,
        "price is absurdly low, given the rest": 1,
        "price is absurdly high, given the rest": 1,
    }
    assert reading.rows_left_out[-1].example.endswith('ads.csv, row 432: "9999999"')
    assert len(dataset) == reading.rows_used == reading.rows_read - 8


def test_a_supercar_is_judged_among_supercars(read):
    _, reading = read(ads(), *(f"c,super,{n},Red,{2_000_000 + n}" for n in range(6)))
    assert not reading.rows_left_out


def test_jokes_go_though_they_crowd_a_segment_and_a_lone_luxury_car_stays(read):
    few = [f"c,two,{n},Red,{9000 + n}" for n in range(4)]
    jokes = ["c,two,5,Red,77777777", "c,two,6,Red,77777778", "d,lone,7,Red,77777777"]
    dataset, reading = read(ads(), *few, *jokes, "lux,grand,9000,Red,390000")
    assert counts(reading.rows_left_out) == {"price is absurdly high, given the rest": 3}
    assert np.exp(dataset.target.max()) == pytest.approx(390_000)


@pytest.mark.parametrize("line", ["Total,,123,,456", "Grand total:,,,,9", "Итого,,,,9", ",,1,,{}"])
def test_a_totals_row_is_left_out(read, line):
    _, reading = read(ads(), line.format(ads()["price"].sum()), "Total,Recall,5,,9000")
    assert counts(reading.rows_left_out) == {"it is a totals row": 1}


def test_a_classic_stays_and_a_placeholder_at_its_price_goes(read):
    _, reading = read(ads(), "a,one,900000,Red,400000", "a,one,900001,Red,444444")
    assert [omission.example[-8:] for omission in reading.rows_left_out] == ['"444444"']


def test_bounds_replace_the_guess(read):
    lines = ("a,one,5,Red,1", "a,one,5,Red,0", "a,one,5,Red,50000")
    dataset, reading = read(ads(), *lines, bounds=(0, 40_000))
    assert counts(reading.rows_left_out) == {"price is over --max-target": 1}
    assert not dataset.logarithmic


def test_an_unreadable_feature_is_missing_and_reported(read):
    dataset, reading = read(ads(), "a,one,lots,Red,9000")
    assert counts(reading.cells_unreadable) == {"mileage is not a number": 1}
    assert np.isnan(dataset.matrix).sum() == 1


def test_duplicates_are_known_as_such(read):
    dataset, _ = read(pl.concat([ads(), ads()]).with_columns(pl.col("colour").replace("Red", None)))
    assert set(np.bincount(dataset.distinct())) == {2}


def test_an_empty_part_belongs_only_to_the_levels_above():
    segments = rows_by_segment(Texts.of(["a/x", "a/", "/x", "/"]))
    assert {key: rows.tolist() for key, rows in segments.items()} == {
        "*": [0, 1, 2, 3],
        "a": [0, 1],
        "a/x": [0],
    }


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (ads(), {"target": "prise"}, 'did you mean "price"'),
        (ads(), {"target": "colour"}, "colour is not a number"),
        (ads(), {"target": "make"}, "named twice"),
        (ads(), {"features": ["price"]}, "is the target"),
        (ads(), {"ignore": ["mileage", "colour"]}, "no column to learn from"),
        (ads().head(0), {}, "no rows"),
        (ads().head(9), {}, "at least 10 usable rows"),
        (pl.concat([ads().head(3)] * 9), {}, "at least 10 different"),
        (ads().with_columns(price=0), {}, "price is zero or negative"),
    ],
)
def test_mistakes_are_named(read, frame, options, message):
    with pytest.raises(InvalidArgumentError, match=message):
        read(frame, **options)
