import io
import pickle
import sys

import numpy as np
import pytest
from lightgbm import LGBMRegressor
from sklearn.ensemble import ExtraTreesRegressor, VotingRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from hotset_core.errors import InvalidArgumentError
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.pickled import frames
from hotset_store.pickled.stored import load_stored
from tests.store.estimators import (
    AD,
    NUMBERS,
    AddAge,
    Fussy,
    ThreadCounter,
    ads,
    ask,
    assert_agrees,
    categorical,
    errors_by_row,
    lengths,
    lgbm,
    pickled,
    pipeline,
)


def encoded(last):
    return pipeline(StandardScaler(), OneHotEncoder(handle_unknown="ignore"), last)


def test_only_the_rows_that_its_own_predict_raises_on_fail():
    model = pickled(Fussy().fit(np.zeros((1, 1))))
    rows = np.arange(40.0)[:, None] % 20
    estimates = ask(model, rows)
    errors = errors_by_row(estimates)
    assert sorted(errors) == [13, 14, 33, 34]
    assert errors[13] == "the model's own predict failed: RuntimeError: 13 is unlucky"
    assert "not a finite number" in errors[14]
    np.testing.assert_array_equal(
        np.delete(estimates.value, [*errors]), 2 * np.delete(rows, [*errors])
    )
    with pytest.raises(InvalidArgumentError, match="13 is unlucky"):
        model.predict_row("vw", {"f0": 13.0})


def test_the_search_for_bad_rows_is_bounded():
    estimates = ask(pickled(Fussy().fit(np.zeros((1, 1)))), np.full((50_000, 1), 13.0))
    assert len(errors_by_row(estimates)) == 50_000
    assert len(estimates.errors) < 2048


def test_features_that_pass_through_the_users_own_code_keep_their_types():
    estimator = make_pipeline(AddAge(), encoded(Ridge())).fit(*ads())
    model = pickled(estimator)
    assert [feature.name for feature in model.features if feature.kind == "number"] == NUMBERS
    assert_agrees(model, estimator, ads(30, seed=1, unseen=True)[0])
    with pytest.raises(InvalidArgumentError, match='"mileage" is "low"'):
        model.predict_row("vw", AD | {"mileage": "low"})


def test_which_features_are_text_is_found_by_trial_where_nothing_records_it():
    frame, price = ads()
    estimator = make_pipeline(AddAge(), FunctionTransformer(lengths), Ridge()).fit(frame, price)
    model = pickled(estimator)
    assert [feature.name for feature in model.features if feature.kind == "number"] == NUMBERS
    frame = frame.assign(trim="2017")
    np.testing.assert_allclose(ask(model, frame.astype(str)).value, estimator.predict(frame))


def test_categories_are_found_inside_ensembles_and_wrapped_lightgbm():
    frame, price = ads()
    voting = VotingRegressor([("line", encoded(Ridge())), ("near", encoded(KNeighborsRegressor()))])
    assert_agrees(pickled(voting.fit(frame, price)), voting, ads(30, seed=1, unseen=True)[0])
    wrapped = make_pipeline(FunctionTransformer(), lgbm(linear_tree=True))
    wrapped.fit(categorical(frame), price)
    assert_agrees(pickled(wrapped), wrapped, categorical(ads(30, 1, nulls=True, unseen=True)[0]))


def test_named_columns_are_served_without_pandas(monkeypatch):
    estimator = encoded(KNeighborsRegressor()).fit(*ads())
    model, frame = pickled(estimator), ads(30, seed=1, unseen=True)[0]
    monkeypatch.setattr(frames, "frame_library", lambda: "polars")
    assert_agrees(model, estimator, frame)


def test_an_estimator_runs_on_one_thread():
    estimator = make_pipeline("passthrough", ThreadCounter()).fit(np.zeros((1, 1)), [0])
    with threadpool_limits(2):
        assert pickled(estimator).predict_row("vw", {"f0": 0.0})[0] == 1


def test_code_from_a_script_or_a_lambda_is_stored_with_the_model(monkeypatch):
    local = type("Local", (Fussy,), {"__module__": "__main__"})
    with monkeypatch.context() as script:
        script.setattr(sys.modules["__main__"], "Local", local, raising=False)
        artifact = convert(local().fit(np.zeros((1, 1)))).artifact
    assert modelfile.loads(artifact.data).predict_row("vw", {"f0": 4.0})[0] == 8
    squared = make_pipeline(FunctionTransformer(lambda x: np.square(x)), Ridge()).fit(
        [[1], [3]], [1, 9]
    )
    assert_agrees(pickled(squared), squared, np.array([[5.0]]))


def test_a_subclass_is_served_by_its_own_predict():
    class Discounted(LGBMRegressor):
        def predict(self, frame):
            return 0.9 * super().predict(frame)

    frame, price = ads()
    estimator = Discounted(n_estimators=3, verbose=-1).fit(categorical(frame), price)
    assert_agrees(pickled(estimator), estimator, categorical(frame))


def test_a_model_of_format_1_is_still_given_float64():
    frame, price = ads()
    rows = frame[NUMBERS].astype("float32")
    estimator = make_pipeline(MinMaxScaler(), ExtraTreesRegressor(2)).fit(rows, price)
    header = {"sklearn_version": "", "booster_bytes": 0}
    for more, dtype in ({}, ""), ({"example": None}, "float32"):
        model = load_stored(io.BytesIO(pickle.dumps(estimator)), header | more)
        assert {field.as_input().dtype for field in model.signature.fields} == {dtype}
        assert_agrees(model, estimator, rows if dtype else frame[NUMBERS])
