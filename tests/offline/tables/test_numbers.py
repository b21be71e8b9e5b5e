# ruff: noqa: RUF001

from math import nan

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hotset_core.derive import Number
from hotset_core.derive.numerals import parse_numeral
from hotset_core.derive.units import parse_unit
from hotset_core.errors import InvalidArgumentError
from hotset_offline.tables.numerals import NumberStyle, parse_numbers

BAD = "unreadable"


def column(cells, beside="x", delimiter=","):
    rows = [("n", "other"), *((cell, beside) for cell in cells)]
    return "".join(f'"{cell}"{delimiter}"{other}"\n' for cell, other in rows)


def read(table, unit=None):
    numbers = table.numbers(table.read(), "n", unit)
    assert np.isnan(numbers.values[numbers.unreadable]).all()
    pairs = zip(numbers.values.tolist(), numbers.unreadable, strict=True)
    return pytest.approx([BAD if bad else value for value, bad in pairs], nan_ok=True)


@pytest.mark.parametrize(
    ("cell", "value"),
    {
        "2017.0": 2017,
        "007": 7,
        "3.00E+05": 300_000,
        "3,00E+05": 300_000,
        "-.5": -0.5,
        "\u22125": -5,
        "+5": 5,
        " £8,000": 8000,
        "-£8.50": -8.5,
        "$-8.50": -8.5,
        "150,000km": 150_000,
        "150.000 km": 150_000,
        "km 150.000": 150_000,
        "20 100 km": 20_100,
        "20\xa0100,5\xa0Kč": 20_100.5,
        "12.500,00 €": 12_500,
        "12.500,- €": 12_500,
        "CHF 12'500.50": 12_500.5,
        "Rs.5,00,000": 500_000,
        "1.234.567": 1_234_567,
        "45k miles": 45_000,
        "0.999": 0.999,
        "1598 cm³": 1598,
        "TRUE": 1,
        "5 lakh": 500_000,
        "101 - 125 HP": 113,
        **dict.fromkeys(["n/a km", "- / -", "null bhp"], nan),
        **dict.fromkeys(["", " N/A ", "NA", "None", "null", "#N/A", "-", "NaN", "Unknown"], nan),
        **dict.fromkeys(["A4", "1 2", "1.2.3", "12,34,5", "2016-03-12", "6-5"], BAD),
        **dict.fromkeys(["inf", "1e999", "0x10", "1_000", "£5 €", "=1+1"], BAD),
    }.items(),
)
def test_one_cell(table, cell, value):
    assert [value] == read(table(column([cell])), unit="")


@pytest.mark.parametrize(
    ("cells", "beside", "delimiter", "values"),
    [
        (["1.598", "2", "1.5"], "x", ",", [1.598, 2, 1.5]),
        (["1.598", "2"], "x", ",", [1.598, 2]),
        (["1.598", "1.968"], "58.9", ",", [1.598, 1.968]),
        (["1,598", "1,968"], "58,9", ";", [1.598, 1.968]),
        (["58.900", "61.400"], "17307.000", ",", [58.9, 61.4]),
        (["12.345", "500"], "58,9", ";", [12_345, 500]),
        (["12.345", "1.234.567"], "x", ";", [12_345, 1_234_567]),
        (["74.000", "500"], "1.6", ",", [74_000, 500]),
        (["38,852", "500"], "x", ",", [38_852, 500]),
        (["38,852", "1,200"], "1.6", "\t", [38_852, 1200]),
        (["12.500 €", "8.990 €"], "1.6", ",", [12_500, 8990]),
        (["1,6", "1.4"], "x", ",", [1.6, 1.4]),
        (["12,345", "74,000", "12,34"], "x", ",", [12_345, 74_000, BAD]),
        (["12.345", "74.000", "12.5"], "1,6", ";", [12_345, 74_000, BAD]),
        (["£145", "£20", "1999CC"], "x", ",", [145, 20, BAD]),
    ],
)
def test_the_column_and_its_neighbours_settle_the_style(table, cells, beside, delimiter, values):
    assert values == read(table(column(cells, beside, delimiter)))


@pytest.mark.parametrize(
    ("cells", "beside", "delimiter"),
    [
        (["1.234", "2.345"], "x", ","),
        (["1.234", "2.345"], "x", ";"),
        (["1,234", "2,345"], "x", ";"),
        (["12.345", "74.000"], "1.6", ","),
        (["12.345", "500"], "1.6", ","),
        (["1.234", "1,234"], "1.6", ","),
        (["1.234", "1.5", "1,5"], "x", ";"),
    ],
)
def test_true_ambiguity_names_the_column_and_the_flag(table, cells, beside, delimiter):
    opened = table(column(cells, beside, delimiter))
    assert opened.is_numeric("n")
    with pytest.raises(InvalidArgumentError, match=r'column "n" is ambiguous.*--decimal n=,'):
        read(opened)


def test_the_flag_settles_it(table):
    text = "n,size\n1.234,1.598\n2.345,1.5\n"
    assert read(table(text, decimal={"N": ","})) == [1234, 2345]
    everywhere = table(text, decimal={"": ","})
    assert read(everywhere) == [1234, 2345]
    assert everywhere.numbers(everywhere.read(), "size").values.tolist() == [1.598, 1.5]
    with pytest.raises(InvalidArgumentError, match='no column "typo"'):
        table(text, decimal={"typo": ","})


def test_a_doubtful_reading_is_announced(table):
    opened = table(column(["51.507", "48.857"], beside="1.6"))
    assert read(opened) == [51.507, 48.857]
    assert "--decimal n=," in opened.notes()[0]


def test_a_few_marked_cells_do_not_speak_for_the_bare_ones(table):
    assert read(table(column(["10", "10", "10 mi"])), unit="km") == [10, 10, 16.09344]


def test_late_evidence_governs_the_first_window(table):
    opened = table("n;id\n" + "1.234;x\n" * 300_000 + "1.234.567;x\n")
    assert opened.numbers(next(opened.windows(2)), "n").values.tolist() == [1234, 1234]


def test_each_file_has_its_own_style(table):
    opened = table(column(["1.234", "1.5"]), column(["1.234", "1,5"], delimiter=";"))
    assert read(opened) == [1.234, 1.5, 1234, 1.5]


@pytest.mark.parametrize("files", [[["10 km", "10 km", "10 Miles"]], [["10 km"] * 2, ["10 Miles"]]])
def test_mixed_units_are_converted_aloud(table, files):
    opened = table(*map(column, files))
    assert read(opened) == [10, 10, 16.09344]
    assert "numbers in mi were converted to km" in opened.notes()[0]


def test_bare_numbers_among_mixed_units_need_the_flag(table):
    text = column(["10 km", "10 km", "10 Miles", "10"])
    with pytest.raises(InvalidArgumentError, match=r'"n" mixes km and mi.*--units n=km'):
        read(table(text))
    assert read(table(text, units={"n": "km"})) == [10, 10, 16.09344, 10]


def test_currencies_are_never_mixed(table):
    assert read(table(column(["10 zł"] * 9 + ["10 EUR"]))) == [10] * 9 + [BAD]
    with pytest.raises(InvalidArgumentError, match="mixes zł and €"):
        read(table(column(["10 zł", "10 zł", "10 EUR"])))


@pytest.mark.parametrize(
    ("cells", "unit", "values"),
    [
        (["2.55 Lakh", "Rs. 6 lacs", "₹3L"], "lakh ₹", [2.55, 6, 3]),
        (["8.5万公里", "0.8万公里"], "万 km", [8.5, 0.8]),
        (["2.55 Lakh", "91,240"], "", [255_000, 91_240]),
        (["17.7 Lakh", "1.1 Crore"], "", [1_770_000, 11_000_000]),
        (["45k", "50k"], "", [45_000, 50_000]),
    ],
)
def test_only_a_column_wholly_in_one_multiplier_keeps_its_scale(table, cells, unit, values):
    opened = table(column(cells))
    numbers = opened.numbers(opened.read(), "n")
    assert (numbers.unit, numbers.values.tolist()) == (unit, values)


@pytest.mark.parametrize("unit", ["万 km", "万公里"])
def test_a_models_multiplier_is_kept_however_it_was_stored(table, unit):
    assert read(table(column(["0.8万公里", "8000公里", "8k", "0.8"])), unit) == [0.8] * 4


def test_polish_km_is_power_when_the_heading_or_the_flag_says_so(table):
    for heading, flags, unit in [("moc", {}, "PS"), ("n", {"n": "PS"}, "PS"), ("n", {}, "km")]:
        opened = table(f"{heading},x\n150 KM,a\n", units=flags)
        numbers = opened.numbers(opened.read(), heading)
        assert (numbers.unit, numbers.values.tolist()) == (unit, [150])


def test_junk_that_training_met_is_excused_even_alone(table):
    rule = Number(unit="kmpl", junk=("99.9 km/kg",))
    for cells, excused in [
        (["25.1 km/kg"], [True]),
        (["25.1 km/kg", "9", "x"], [True, False, False]),
    ]:
        opened = table(column(cells))
        numbers = opened.numbers(opened.read(), "n", "kmpl", rule)
        assert (numbers.excused.tolist(), numbers.unreadable.sum()) == (excused, "x" in cells)


def test_float32_is_read_as_it_was_written(table, tmp_path):
    pl.DataFrame({"n": [1.6]}, {"n": pl.Float32}).write_parquet(tmp_path / "ads.parquet")
    opened = table(tmp_path / "ads.parquet")
    assert opened.numbers(opened.read(), "n").values.tolist() == [1.6]


_WRITTEN = st.builds(
    "{}{}{}".format,
    st.sampled_from(["", "", "-", "Rs.", "€ ", "km ", "ca. ", ".", "1-"]),
    st.from_regex(r"[0-9５]{1,3}([., ][0-9]{1,3}){0,2}", fullmatch=True),
    st.sampled_from(["", "", " km", " mi", "万公里", " lakh", "k", ",-", ".", " cm3", "T", "/20"]),
)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(_WRITTEN, min_size=20, max_size=40),
    st.sampled_from(["", ".", ","]),
    st.sampled_from(["", "km", "万 km", "₹"]),
)
def test_a_column_reads_exactly_as_its_cells_do_alone(cells, decimal, unit):
    wanted = parse_unit(unit)
    values = parse_numbers(pl.Series(cells), NumberStyle(decimal), wanted).values
    alone = [(numeral := parse_numeral(cell)) and numeral.value(decimal, wanted) for cell in cells]
    np.testing.assert_array_equal(values, np.array(alone, float))


def test_numbers_are_converted_to_a_models_unit_aloud(table):
    opened = table(column(["10", "10 mi", "10 mi"]))
    assert read(opened, unit="km") == [16.09344] * 3
    assert "numbers in mi were converted to km" in opened.notes()[0]
    with pytest.raises(InvalidArgumentError, match="is in €, which cannot be converted"):
        read(table(column(["10 EUR"])), unit="£")


@pytest.mark.parametrize(
    ("cells", "numeric"),
    [
        (["5 doors", "3 doors"], True),
        ([*map(str, range(30)), "call us"], True),
        (["3er", "5er", "golf", "polo"], False),
        (["320d", "118i", "500"], False),
        (["A1", "A4"], False),
        (["46", "37"] * 45 + ["Diesel"] * 10, False),
        (["true", "false"], False),
        (["", "N/A"], False),
    ],
)
def test_tells_numbers_from_names(table, cells, numeric):
    assert table(column(cells)).is_numeric("n") == numeric


def test_real_scrapes_need_no_flags(table, data):
    opened = table(*sorted((data / "ads/uk_unclean").iterdir()))
    window = opened.read()
    assert opened.size() == (9455, 155)
    firsts = [opened.numbers(window, name).values[0] for name in ("price", "mileage2")]
    assert firsts == [30_495, 1200]
    ebay = table(data / "ads/ebay_de_2016.csv")
    odometer = ebay.numbers(ebay.read(), "odometer")
    assert (odometer.unit, odometer.values.min(), odometer.values.max()) == ("km", 5000, 150_000)
    assert ebay.read().frame["name"].str.contains("TÜV").any()
