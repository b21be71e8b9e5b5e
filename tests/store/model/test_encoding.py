import math

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from hotset_core.batch import Batch, Texts
from hotset_core.errors import InvalidArgumentError
from hotset_core.schema import fold_category
from hotset_store.model.encoding import MAX_NAMED_VALUES, warnings_of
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
