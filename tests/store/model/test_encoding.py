import math

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from hotset_core.batch import NO_WARNINGS, Batch, Texts, Warnings
from hotset_core.derive import Number, Words
from hotset_core.errors import InvalidArgumentError
from hotset_core.schema import Feature, fold_category
from hotset_store import modelfile
from hotset_store.model.encoding import MAX_NAMED_VALUES, warnings_of
from hotset_store.model.inputs import Input, code_labels
from hotset_store.packed.blueprint import Blueprint, Line, Table
from hotset_store.packed.writer import pack
from tests.store.estimators import (
    AD,
    ads,
    ask,
    errors_by_row,
    fitted_lgbm,
    packed,
    pickled,
)


@pytest.fixture(scope="module", params=["packed", "joblib"])
def model(request):
    return (
        packed(fitted_lgbm())
        if request.param == "packed"
        else pickled(fitted_lgbm(linear_tree=True))
    )


def both_ways(model, features, key="vw/golf"):
    """A row's value and unseen features, or its error, which a batch of one must repeat."""
    columns = {
        name: np.array([value]) if isinstance(value, float) else Texts.of([value])
        for name, value in features.items()
    }
    batched = model.predict(Batch(Texts.of([key]), columns), np.arange(1))
    try:
        value, _, _, warnings = model.predict_row(key, features)
    except InvalidArgumentError as error:
        message = str(error)
    else:
        assert (value, warnings) == (batched.value[0], warnings_of(batched.flags))
        assert warnings.unseen == tuple(name for name, _ in batched.unseen)
        return value, warnings.unseen
    assert errors_by_row(batched) == {0: message}
    return message


def without(name):
    return {other: value for other, value in AD.items() if other != name}


@pytest.mark.parametrize(
    ("value", "folded"),
    [
        ("  Semi   AUTO ", "semi auto"),
        ("S\u030cKODA", "škoda"),
        (2017.0, "2017"),
        ("2017.0", "2017"),
        ("2017,0", "2017"),
        ("1.60", "1.6"),
        (1.6, "1.6"),
        ("3.00E+05", "300000"),
        ("007", "007"),
        ("3E5", "3e5"),
        ("1,600", "1,600"),
        ("1.0e999", "1.0e999"),
    ],
)
def test_categories_fold_to_one_spelling(value, folded):
    assert fold_category(value) == fold_category(folded) == folded


@pytest.mark.parametrize(
    "features",
    [
        AD | {"colour": "red"},
        AD | {"year": "2017", "mileage": " 4.2e4 ", "engine": "+1.6"},
        AD | {"fuel": " DIESEL", "trim": "trim  3"},
        without("mileage") | {" Mileage ": 42000.0},
        AD | {"YEAR": 1990.0},
    ],
)
def test_other_ways_to_write_a_row_give_the_same_price(model, features):
    assert both_ways(model, features) == both_ways(model, AD)


def test_null_and_nan_are_missing_values(model):
    expected = both_ways(model, AD | {"mileage": None, "fuel": None})
    assert both_ways(model, AD | {"mileage": math.nan, "fuel": math.nan}) == expected
    assert both_ways(model, AD | {"mileage": None, "fuel": "NA"}) == expected
    assert expected[1] == ()
    assert expected != both_ways(model, AD)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (without("mileage"), 'feature "mileage" is missing from the request; send null'),
        (without("mileage") | {"milage": 1.0}, 'which has "milage"; did you mean "mileage"?'),
        (without("year") | {"Year": 1.0, "YEAR": 2.0}, '"Year" is ambiguous'),
        (AD | {"mileage": "low"}, 'feature "mileage" is "low", which is not a number'),
        (AD | {"mileage": "42,000"}, '"42,000", which is not a number'),
        (AD | {"mileage": "1_000"}, "not a number"),
        (AD | {"mileage": "nan"}, "not a number"),
        (AD | {"mileage": "\x1b[2J"}, r'"\x1b[2J"'),
        (AD | {"mileage": "1e999"}, "not a finite number"),
        (AD | {"mileage": -math.inf}, 'feature "mileage" is -inf, which is not a finite number'),
        (AD | {"fuel": math.inf}, 'feature "fuel" is inf'),
        (without("engine") | {"year": "new"}, 'feature "engine" is missing'),
    ],
)
def test_a_bad_row_gets_an_error_that_names_its_cause(model, features, message):
    assert message in both_ways(model, features)


def test_only_the_bad_rows_of_a_batch_fail(model):
    frame = ads(40)[0].astype({"mileage": str})
    expected = ask(model, frame).value
    frame.loc[[3, 9], "mileage"], frame.loc[20, "mileage"] = "low", "high"
    frame.loc[[9, 30], "engine"], frame.loc[[3, 4], "fuel"] = np.inf, "Steam"
    estimates = ask(model, frame)
    errors = errors_by_row(estimates)
    assert {row: message.split(",")[0] for row, message in errors.items()} == {
        3: 'feature "mileage" is "low"',
        9: 'feature "mileage" is "low"',
        20: 'feature "mileage" is "high"',
        30: 'feature "engine" is inf',
    }
    assert estimates.unseen == {("fuel", "Steam"): 1}
    rest = np.setdiff1d(range(40), [4, *errors])
    np.testing.assert_array_equal(estimates.value[rest], expected[rest])


def test_rows_that_were_not_asked_for_play_no_part(model):
    columns = {name: Texts.of([str(value)] * 3 + ["wrong"]) for name, value in AD.items()}
    batch = Batch(Texts.of(["vw/golf"] * 4), columns)
    estimates = model.predict(batch, np.array([2, 0]))
    assert estimates.value.tolist() == [both_ways(model, AD)[0]] * 2
    assert (estimates.errors, estimates.unseen) == ([], {})
    assert len(model.predict(batch, np.arange(0)).value) == 0


def test_a_flood_of_different_bad_values_is_summarised(model):
    words = [f"word {number}" for number in range(1000)]
    refused = ask(model, ads(1000)[0].assign(mileage=words))
    assert len(errors_by_row(refused)) == 1000
    assert len(refused.errors) == MAX_NAMED_VALUES + 1
    unseen = ask(model, ads(1000)[0].assign(trim=words)).unseen
    assert (unseen.total(), len(unseen)) == (1000, MAX_NAMED_VALUES + 1)


def test_imported_categories_match_exactly_first_and_loosely_only_if_unambiguous():
    frame = pd.DataFrame({"trim": ["GT", "gt", " Sport", "None"]})
    estimator = make_pipeline(OneHotEncoder(handle_unknown="ignore"), Ridge())
    model = packed(estimator.fit(frame, [1, 2, 4, 8]))
    prices = estimator.predict(pd.DataFrame({"trim": [*frame.trim, "other"]}))
    sent = {"GT": 0, "gt": 1, " Sport": 2, "SPORT": 2, "none": 3, "Gt": 4}
    for value, place in sent.items():
        expected = pytest.approx(prices[place]), ("trim",) * (place == 4)
        assert both_ways(model, {"trim": value}) == expected


def test_a_prediction_that_overflows_is_an_error_for_its_row():
    model = packed(Ridge().fit([[0], [1]], [0, 1e30]))
    assert "not a finite number" in both_ways(model, {"f0": 1e300})
    assert list(errors_by_row(ask(model, np.array([[1.0], [1e300]])))) == [1]


def probe_of(wanted, **options):
    """A model of one input, whose price is that input's encoding."""
    line = Line(0, 1.0, 0.0, -math.inf, math.inf, -1.0)
    return modelfile.loads(pack([wanted], Blueprint(0, [line], **options), "a test").data)


@pytest.mark.parametrize("match", ["folded", "exact"])
@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (["false", "true", "maybe"], [1.0, "1", "TRUE", "1.0"]),
        (["0", "1"], [1.0, "True"]),
        (["208", "500"], ["500", 500.0, "500.0"]),
        (["1.4", "1.6"], [1.6, float(np.float32(1.6)), "1,6"]),
        (["1.4", "1.600000023841858"], [1.6, float(np.float32(1.6))]),
        (["fiat", "alfa"], ["\uff21\uff4c\uff46\uff41"]),
        (["manual", "n/a"], ["N/A"]),
    ],
)
def test_a_category_is_the_same_however_a_route_writes_it(match, labels, values):
    model = probe_of(Input("x", code_labels(labels), match))
    assert [both_ways(model, {"x": value}) for value in values] == [(3, ())] * len(values)
    assert both_ways(model, {"x": 1.6000001}) == (1, ("x",))
    assert model.predict_row("vw", {"x": "-"})[::3] == (0, Warnings(missing=("x",)))


def test_true_and_false_are_numbers_and_a_boolean_takes_no_others():
    number, boolean = probe_of(Input("x")), probe_of(Input("x", dtype="boolean"))
    for model in number, boolean:
        assert [both_ways(model, {"x": x})[0] for x in ("True", " FALSE", 1.0, "0")] == [1, 0, 1, 0]
    assert both_ways(boolean, {"x": 2.0}) == 'feature "x" is 2, which is neither true nor false'


def test_a_number_outside_its_range_is_priced_and_named():
    model = probe_of(Input("year"), ranges={0: (1990, 2022)})
    years = np.array([1990, 3017, np.nan, 17, 2022, np.inf])
    estimates = ask(model, pd.DataFrame({"year": years}))
    np.testing.assert_array_equal(estimates.value, [1990, 3017, -1, 17, 2022, np.nan])
    flagged = {(flag.kind, flag.feature): flag.rows.tolist() for flag in estimates.flags}
    assert flagged == {("out_of_range", "year"): [1, 3], ("missing", "year"): [2]}
    for year, warnings in ("3017", Warnings(out_of_range=("year",))), (2022.0, NO_WARNINGS):
        assert model.predict_row("vw", {"year": year})[3] == warnings


def test_an_optional_feature_may_be_left_out_and_is_then_named_as_missing():
    model = probe_of(Input("tax", optional=True))
    assert model.features == (Feature("tax", "number", optional=True),)
    for sent in {}, {"colour": "red"}:
        assert model.predict_row("vw", sent)[::3] == (-1, Warnings(missing=("tax",)))
        assert both_ways(model, sent) == (-1, ())
    assert both_ways(model, {"TAX": 30.0}) == (30, ())
    assert "ambiguous" in both_ways(model, {"TAX": 30.0, "Tax": 20.0})


def test_one_error_names_every_absent_feature(model):
    message = both_ways(model, {"year": 2017.0, "fuel": "Diesel"})
    assert message.startswith('features "mileage", "trim" and "engine" are missing from')


def test_a_model_of_dummy_columns_says_so_in_a_message_of_bounded_length():
    inputs = [Input(f"model_{number}") for number in range(3000)]
    message = both_ways(modelfile.loads(pack(inputs, Blueprint(), "").data), {"model": "208"})
    assert message.endswith('one 0/1 column for each category of "model"')
    assert " more are missing" in message
    assert len(message) < 2000


def test_inputs_are_derived_from_the_raw_column_once_for_each_distinct_text(monkeypatch):
    inputs = [
        Input("name:1", code_labels(["golf", "up"]), column="name", derivation=Words()),
        Input("name:2", {}, column="name", derivation=Words(count=2, warns=False)),
        Input("mileage", unit="km", derivation=Number(unit="km")),
    ]
    terms = [Table(0, np.arange(4.0)), Line(2, 1.0, 0.0, -math.inf, math.inf, 0.0)]
    model = modelfile.loads(pack(inputs, Blueprint(0, terms), "a test").data)
    assert [(f.name, f.kind) for f in model.features] == [
        ("name", "category"),
        ("mileage", "number"),
    ]
    assert both_ways(model, {"name": "Up GTI", "mileage": "1.5 Lakh km"}) == (150_003, ())
    assert both_ways(model, {"name": "Polo GTI", "mileage": 10.0}) == (11, ("name",))
    assert 'feature "mileage" is "low", which' in both_ways(model, {"name": "", "mileage": "low"})

    read, apply = [], Words.apply
    monkeypatch.setattr(Words, "apply", lambda rule, text: read.append(text) or apply(rule, text))
    frame = pd.DataFrame({"name": ["Golf R", "Polo GTI"] * 50, "mileage": 0.0})
    estimates = ask(model, frame)
    assert estimates.unseen == {("name", "Polo GTI"): 50}
    assert sorted(read) == ["Golf R"] * 2 + ["Polo GTI"] * 2


@pytest.mark.parametrize(
    ("key", "code", "unseen"),
    [("vw/polo", 2, ()), ("vw/a%2fb/gti", 3, ()), ("vw/up", 1, ("model",)), ("vw", 0, ())],
)
def test_a_part_of_the_key_is_read_from_the_key_and_is_never_missing(key, code, unseen):
    model = probe_of(Input("model", code_labels(["polo", "a/b"]), key_part=1))
    assert both_ways(model, {"model": "polo"}, key) == (code, unseen)
    assert model.predict_row(key, {})[3].missing == ()
