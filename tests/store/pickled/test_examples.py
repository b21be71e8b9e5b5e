"""Example rows: the types that they give, and the check that they make possible."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from xgboost import XGBRegressor

from benchmarks.zoo import steps
from hotset_core.errors import InvalidArgumentError
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.convert.conversion import pack_or_pickle
from hotset_store.formats.example import example_of
from hotset_store.formats.example_files import read_example
from tests.store.estimators import (
    AD,
    NUMBERS,
    ads,
    ask,
    assert_agrees,
    batch_of,
    categorical,
    errors_by_row,
    fitted_lgbm,
    lgbm,
    pipeline,
)

FRAME, PRICE = ads()


def served(estimator, rows=None, transform="", **options):
    example = None if rows is None else example_of(rows)
    return modelfile.loads(convert(estimator, example, transform).artifact.data, **options)


def of_csv(tmp_path, text):
    (tmp_path / "example.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_example(str(tmp_path / "example.csv"))


def described(frame):
    """A number for each column's type, so that a wrong type is a wrong answer."""
    expected = ["str", "category", "int16", "float32", "bool", "datetime64[ms]", "Int64"]
    assert [str(dtype) for dtype in frame.dtypes] == expected
    return frame[["year"]].assign(day=frame.listed.dt.day, trim=frame.trim.cat.codes)


def test_each_type_is_stored_and_reaches_the_users_code_but_the_rows_are_not(tmp_path):
    frame = pd.DataFrame(
        {
            "name": ["secret ad", "500"],
            "trim": pd.Categorical(["S", "L"], ["S", "M", "L"]),
            "year": np.int16([2017, 2018]),
            "mpg": np.float32([1.6, 2]),
            "new": [True, False],
            "listed": pd.to_datetime(["2020-03-01", "2020-04-09"]).as_unit("ms"),
            "owners": pd.array([1, None], "Int64"),
        }
    )
    estimator = make_pipeline(FunctionTransformer(described), Ridge()).fit(frame, [1, 9])
    data = convert(estimator, example_of(frame)).artifact.data
    (tmp_path / "model").write_bytes(data)
    dtypes = [
        feature["dtype"] for feature in modelfile.inspect(str(tmp_path / "model"))["features"]
    ]
    assert dtypes == ["text", "category", "integer", "float32", "boolean", "date", "integer"]
    assert b"secret" not in data

    model = modelfile.loads(data)
    row = {"name": 500.0, "trim": "L", "year": "2018", "mpg": 2.0, "new": "false", "owners": None}
    found = model.predict_row("a", row | {"listed": "2020-04-09"})[0]
    assert found == pytest.approx(estimator.predict(frame)[1])
    with pytest.raises(InvalidArgumentError, match='"listed" is "09/04/2020", which is not a date'):
        model.predict_row("a", row | {"listed": "09/04/2020"})


def test_a_null_integer_does_not_make_floats_of_the_rows_beside_it():
    frame = pd.DataFrame({"model": "Panda", "year": FRAME.year.astype(int)})
    estimator = make_pipeline(
        FunctionTransformer(steps.all_text), OneHotEncoder(handle_unknown="ignore"), Ridge()
    ).fit(frame, PRICE)
    sent = frame.head(4).astype({"year": float})
    sent.loc[3, "year"] = np.nan
    for rows in frame.head(2), None:
        found = ask(served(estimator, rows), sent).value
        np.testing.assert_allclose(found[:3], estimator.predict(frame.head(3)))


def month(frame):
    return frame.select(pl.col("listed").dt.month(), pl.col("year"))


def test_a_model_that_was_fitted_on_polars_is_given_polars():
    days = [datetime.date(2020, 1 + row % 12, 1) for row in range(400)]
    frame = pl.DataFrame({"listed": days, "year": FRAME.year.to_numpy(int)})
    estimator = make_pipeline(FunctionTransformer(month), Ridge()).fit(frame, PRICE)
    found = served(estimator, frame.head(3)).predict_row(
        "a", {"listed": "2020-02-01", "year": 2017}
    )
    row = pl.DataFrame({"listed": days[1:2], "year": [2017]})
    assert found[0] == pytest.approx(estimator.predict(row)[0])


def test_an_example_names_the_columns_of_a_model_that_was_fitted_on_an_array():
    estimator = Ridge().fit(FRAME[NUMBERS].to_numpy(), PRICE)
    found = ask(served(estimator, FRAME[NUMBERS].head()), FRAME)
    np.testing.assert_allclose(found.value, estimator.predict(FRAME[NUMBERS].to_numpy()))
    with pytest.raises(
        InvalidArgumentError, match="3 columns without names, and the example has 5"
    ):
        served(estimator, FRAME.head())


def test_an_example_may_have_more_columns_in_any_order_and_text_for_categoricals():
    estimator, rows = fitted_lgbm(), FRAME[FRAME.columns[::-1]].assign(price=PRICE).head()
    assert_agrees(served(estimator, rows), estimator, categorical(FRAME))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (FRAME.rename(columns={"mileage": "milage"}), 'no column "mileage"; did you mean "milage"'),
        (FRAME.assign(year="new"), 'answers none of the example\'s rows: feature "year" is "new"'),
        (FRAME.head(0), "has no rows"),
        (FRAME.to_dict("records"), "the example is a list"),
        (FRAME[["year", "year"]], 'two columns named "year"'),
    ],
    ids=["absent", "text", "empty", "list", "twice"],
)
def test_an_example_that_does_not_suit_the_model_is_named(rows, message):
    with pytest.raises(InvalidArgumentError, match=message):
        served(Ridge().fit(FRAME[NUMBERS], PRICE), rows)


def centred(frame):
    return frame - frame.mean()


def reads_the_index(frame):
    return frame.assign(year=frame.index)


@pytest.mark.parametrize(
    ("step", "with_rows", "message"),
    [
        (centred, True, "example row 1 gives .* alone and .* among the others"),
        (centred, False, "depends on the rows beside it"),
        (reads_the_index, True, "differs from its own predict on 5 of 5 example rows"),
    ],
)
def test_a_model_that_a_request_cannot_reproduce_is_refused(step, with_rows, message):
    estimator = make_pipeline(FunctionTransformer(step), Ridge()).fit(FRAME[NUMBERS], PRICE)
    with pytest.raises(InvalidArgumentError, match=message):
        served(estimator, FRAME[NUMBERS].tail() if with_rows else None)


def test_a_row_whose_answer_rests_on_a_guess_is_refused_and_the_others_are_not():
    frame = FRAME[["mileage"]].astype(int)
    estimator = make_pipeline(FunctionTransformer(steps.digits_only), Ridge()).fit(frame, PRICE)
    found = ask(served(estimator), pd.DataFrame({"mileage": ["42000", "42,000 miles"]}))
    assert found.value[1] == pytest.approx(estimator.predict(pd.DataFrame({"mileage": [42000]}))[0])
    assert "--example" in errors_by_row(found)[0]


@pytest.mark.parametrize("fitted_as", [str, int])
def test_a_csv_of_digits_is_read_as_whichever_type_the_model_knows(tmp_path, fitted_as):
    frame = pd.DataFrame({"model": [500, 208] * 5}).astype(fitted_as)
    estimator = make_pipeline(steps.MeanEncoder(["model"]), Ridge())
    estimator.fit(frame, pd.Series([9e3, 5e3] * 5))
    artifact = convert(estimator, of_csv(tmp_path, "model\n500\n208\n")).artifact
    assert_agrees(modelfile.loads(artifact.data), estimator, frame)


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: ("\n" + text.replace(",", "\t") + "\n\n").encode("utf-16"),
    ],
)
def test_a_csv_is_typed_as_pandas_would_type_it(tmp_path, save):
    text = ",a,b,c,d,e\n0,2017,1.0,TRUE,007,Škoda\n1,,NA,false,12,500\n"
    example = of_csv(tmp_path, save(text))
    assert [column.kind for column in example.types.values()] == [
        *("integer", "", "boolean", "text", "text")
    ]
    assert list(example.values.values()) == [
        *([2017, None], [1.0, None], [True, False], ["007", "12"], ["Škoda", "500"])
    ]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a,b\n", "a header and at least one row"),
        (b"a,b\n1,2,3\n", "line 2 has 3 cells"),
        (b"a\n\xff\xfe\xfa\n", "nor UTF-8"),
        (b"PAR1 cut off", "cannot read the example"),
    ],
)
def test_an_unreadable_example_is_named(tmp_path, data, message):
    with pytest.raises(InvalidArgumentError, match=message):
        of_csv(tmp_path, data)


def test_an_empty_column_gives_the_users_code_no_type(tmp_path):
    estimator = make_pipeline(FunctionTransformer(steps.add_age), Ridge()).fit(
        FRAME[NUMBERS], PRICE
    )
    with pytest.raises(InvalidArgumentError, match='column "engine" is empty'):
        convert(estimator, of_csv(tmp_path, "year, mileage, engine\n2017, 9000,\n"))


def test_a_float32_column_beside_a_wider_one_is_noticed_and_served_from_parquet(tmp_path):
    frame = FRAME[["year", "engine"]].astype({"engine": "float32"})
    estimator = make_pipeline(StandardScaler(), RandomForestRegressor(5, random_state=0))
    estimator.fit(frame, PRICE)
    with pytest.raises(InvalidArgumentError, match='"engine" was float32'):
        convert(estimator)
    pl.DataFrame({name: frame[name].to_numpy()[:3] for name in frame}).write_parquet(tmp_path / "e")
    artifact, reason = convert(estimator, read_example(str(tmp_path / "e")))
    assert not reason
    found = ask(modelfile.loads(artifact.data), FRAME)
    np.testing.assert_allclose(found.value, estimator.predict(frame), rtol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "trees",
    [
        lambda: RandomForestRegressor(5, random_state=0),
        lambda: HistGradientBoostingRegressor(max_iter=10),
        lambda: XGBRegressor(n_estimators=10, n_jobs=1),
        lgbm,
    ],
)
def test_thresholds_show_in_which_precision_whole_numbers_were_scaled(trees, dtype):
    frame = FRAME[["year", "mileage"]].round().astype(dtype)
    estimator = make_pipeline(StandardScaler(), trees()).fit(
        frame[frame.year != 2015], PRICE[frame.year != 2015]
    )
    conversion, warnings = pack_or_pickle(estimator, None, "")
    found = ask(modelfile.loads(conversion.artifact.data), frame.astype("float64"))
    np.testing.assert_allclose(found.value, estimator.predict(frame), rtol=1e-5)
    assert not warnings


@pytest.mark.parametrize(
    ("name", "log", "exp"), [("log", np.log, np.exp), ("log1p", np.log1p, np.expm1)]
)
@pytest.mark.parametrize("last", [Ridge, KNeighborsRegressor, lambda: lgbm(objective="gamma")])
def test_a_target_that_was_logged_by_hand_is_turned_back(name, log, exp, last):
    estimator = last().fit(FRAME[NUMBERS], log(PRICE))
    found = ask(served(estimator, FRAME[NUMBERS].head(), name), FRAME)
    np.testing.assert_allclose(found.value, exp(estimator.predict(FRAME[NUMBERS])), rtol=1e-9)


def test_ranges_come_from_lightgbm_or_from_many_rows_and_never_from_a_few():
    frame, price = ads(1000)
    line = Ridge().fit(frame[NUMBERS], price)
    for model, flagged in (
        (served(fitted_lgbm()), ("year",)),
        (served(line, frame), ("year",)),
        (served(line, frame.head(50)), ()),
    ):
        assert model.predict_row("vw", AD | {"year": 3017.0})[3].out_of_range == flagged
        assert not model.predict_row("vw", AD | {"year": 2021.0})[3].out_of_range


@pytest.mark.parametrize("last", ["Ridge", "ExtraTreesRegressor", "HistGradientBoostingRegressor"])
def test_an_imported_model_is_explained_from_its_mean_prediction(last):
    from sklearn import ensemble

    options = {"ExtraTreesRegressor": {"n_estimators": 2}, "Ridge": {}}.get(last, {"max_iter": 5})
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    estimator = pipeline("passthrough", encoder, getattr(ensemble, last, Ridge)(**options))
    model = served(estimator.fit(FRAME, PRICE), FRAME, explain=True)
    base, contributions = model.explain(batch_of(FRAME), np.arange(10))
    np.testing.assert_allclose(base, estimator.predict(FRAME).mean())
    np.testing.assert_allclose(base + sum(contributions.values()), estimator.predict(FRAME[:10]))


def compared(frame):
    return frame == "true"


def test_a_csv_of_booleans_is_read_as_text_if_that_is_what_the_model_knows(tmp_path):
    frame = pd.DataFrame({"new": ["true", "false"]})
    estimator = make_pipeline(FunctionTransformer(compared), Ridge()).fit(frame, [9, 5])
    artifact = convert(estimator, of_csv(tmp_path, "new\ntrue\nfalse\n")).artifact
    found = ask(modelfile.loads(artifact.data), frame == "true")
    np.testing.assert_allclose(found.value, estimator.predict(frame))


def lengths_of_others(frame):
    return frame.select_dtypes(exclude="number").astype(str).map(len)


def test_code_that_takes_both_a_boolean_and_text_is_not_guessed_at():
    frame = pd.DataFrame({"new": [True, False]})
    estimator = make_pipeline(FunctionTransformer(lengths_of_others), Ridge()).fit(frame, [9, 5])
    assert "--example" in errors_by_row(ask(served(estimator), frame))[0]
    assert_agrees(served(estimator, frame), estimator, frame)
