# ruff: noqa: RUF001

import decimal
import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hotset_core.derive import (
    Derivation,
    Items,
    Keyword,
    Letters,
    Number,
    Quantity,
    Words,
    Year,
    narrow_key,
)
from hotset_core.errors import DataLossError, InvalidArgumentError

RULES = [
    Number(unit="万 km", decimal=",", doubtful=".", in_full_above=60.0, junk=("new",)),
    Number(any_junk=True),
    Quantity(unit="l", place=1, warns=False),
    Quantity(any_unit=True),
    Letters(),
    Year(months=True),
    Words(count=2),
    Keyword(word="amg"),
    Items(),
]


@pytest.mark.parametrize(
    "cell",
    [
        *("150000", "１５００００", "١٥٠٠٠٠", "1.5 Lakh", "1.5 लाख", "15万公里", "14万10000km"),
        *("150 tys. km", "150 Tkm", "150 тыс.км", "150 mil", "150 bin", "150k", "0,15 Mio. km"),
        *(
            "100k - 200k",
            "140 000 - 160 000 km",
            "ca. 150 000 km",
            "150000+ km",
            "150000 km (approx)",
        ),
    ],
)
def test_spellings_of_one_distance(cell):
    assert Number(unit="km").apply(cell) == 150_000


@pytest.mark.parametrize(
    ("unit", "cell", "value"),
    [
        ("", "2019/2020", 2019),
        ("", "2019/20", 2019),
        ("", "2010-2020", 2015),
        ("", "1 tỷ 200 triệu", 1.2e9),
        ("$", "$1.2m", 1.2e6),
        ("m", "1.2M", 1.2),
        ("lakh ₹", "₹1.2 Cr", 120),
        ("hp", "101 - 125 HP", 113),
        ("PS", "150 KM", 150),
        ("km", "10 miles", 16.09344),
        ("", "TRUE", 1),
        *(("hp", cell, None) for cell in ("- / -", "null bhp", "bhp", "- (kW)", "не указано")),
    ],
)
def test_a_cell_in_a_models_unit(unit, cell, value):
    assert Number(unit=unit).apply(cell) == value


@pytest.mark.parametrize(
    "cell", ["lots", "5 kg", "5 zillion", "1,234", "1万5", "2019/2024", "1e999", "5 km - 6 mi"]
)
def test_a_guess_is_refused(cell):
    with pytest.raises(InvalidArgumentError, match="not a number in km"):
        Number(unit="km").apply(cell)


def test_marks_mean_what_they_did_in_training():
    german = Number(decimal=",", doubtful=".")
    assert [german.apply(cell) for cell in ("12.500", "1,6", "1.6")] == [12_500, 1.6, 1.6]
    with pytest.raises(InvalidArgumentError):
        german.apply("12,500")


def test_a_programs_decimal_precision_rounds_nothing():
    with decimal.localcontext(prec=2):
        assert Number().apply("1.2345 Lakh") == 123_450


def test_only_junk_that_training_met_is_missing():
    rule = Number(unit="kmpl", junk=("99.9 km/kg",))
    assert rule.apply("30.4 KM/kg") is None
    with pytest.raises(InvalidArgumentError):
        rule.apply("thirsty")
    assert Number(any_junk=True).apply("thirsty") is None


def test_a_bare_number_far_above_a_multiplied_column_is_in_full():
    rule = Number(unit="万 km", in_full_above=60.0)
    assert not rule.keeps_numbers
    assert {rule.apply(cell) for cell in ("0.8万公里", "8000公里", "8000", 8000.0, 0.8)} == {0.8}


@pytest.mark.parametrize(
    ("rule", "cell", "value"),
    [
        (Quantity(unit="l"), "4 cyl, 2.2 L", 2.2),
        (Quantity(unit="l"), "1 598 cm3 5,6 l/100 km", 1.598),
        (Quantity(unit="l"), "Electric", None),
        (Quantity(unit="rpm"), "190Nm@ 1750-2,750rpm", 2250),
        (Quantity(unit="Nm"), "10 kgm at 2000rpm", pytest.approx(98.0665)),
        (Quantity(unit="PS"), "1.6 л / 110 л.с. / Бензин", 110),
        (Quantity(place=1), "320 M 2.0 CR", 2),
        (Quantity(unit="l", any_unit=True), "2.0T", 2),
        (Quantity(unit="l", any_unit=True), 1.6, 1.6),
        (Letters(), "2.0T", "t"),
        (Words(count=2), "2015 Ｍaruti_Swift, VDI", "maruti swift"),
        (Words(count=2), " N/A", None),
        (Keyword(word="amg"), "C63 (AMG)", 1),
        (Keyword(word="amg"), "Amgen", 0),
        (Items(), "ABS, ESP, Sunroof", 3),
        (Year(), "Swift 2000 cc, 2015", 2015),
        *(
            (Year(months=True), date, 2015.5)
            for date in ("Jul-15", "07/2015", "2015年7月", "2015-07-31", "3 Temmuz 2015")
        ),
    ],
)
def test_parts_of_a_text(rule, cell, value):
    assert rule.apply(cell) == value


def test_a_narrowed_key_keeps_its_parts():
    assert narrow_key("ａｌｆａ/ａ／ｂ") == "alfa/a%2fb"


@pytest.mark.parametrize("rule", RULES)
def test_a_stored_rule_is_the_same_rule(rule):
    assert Derivation.from_json(json.loads(json.dumps(rule.to_json()))) == rule


@pytest.mark.parametrize(
    "entry",
    [
        *(None, [], "words", {}, {"rule": "newer"}, {"rule": []}, {"rule": "words", "x": 1}),
        *({"rule": "words", "count": count} for count in ("2", -1, 10**30, True)),
        *({"rule": "number"} | field for field in ({"junk": [1]}, {"decimal": ";"})),
    ],
)
def test_a_damaged_rule_is_refused(entry):
    with pytest.raises(DataLossError):
        Derivation.from_json(entry)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.text() | st.text("0159.,-/ e万kM€５٥²+(", max_size=12))
def test_any_cell_gives_a_value_or_a_clear_refusal(cell):
    for rule in RULES[1:]:
        value = rule.apply(cell)
        assert value is None or isinstance(value, str) or math.isfinite(value)
