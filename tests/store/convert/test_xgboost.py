import json

import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn import preprocessing
from sklearn.compose import TransformedTargetRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from hotset_core.errors import InvalidArgumentError
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.formats import xgboost_json
from hotset_store.formats.example import example_of
from tests.store.estimators import (
    NUMBERS,
    ads,
    ask,
    assert_agrees,
    batch_of,
    categorical,
    packed,
    pickled,
    pipeline,
    xgb,
)

FRAME, PRICE = ads(nulls=True)
FITTED_ON = categorical(FRAME)
ODD_ADS = ads(seed=1, nulls=True, unseen=True)[0]
RTOL = 2e-5


def as_fitted(frame, like=FITTED_ON):
    """An unseen category becomes a missing one, as XGBoost refuses it."""
    for name, column in like.select_dtypes("category").items():
        known = frame[name].where(frame[name].isin(column.cat.categories))
        frame = frame.assign(**{name: known.astype(column.dtype)})
    return frame


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "count:poisson"},
        {"objective": "reg:gamma"},
        {"objective": "reg:tweedie"},
        {"objective": "reg:absoluteerror"},
        {"objective": "reg:quantileerror", "quantile_alpha": 0.9},
        {"booster": "dart", "rate_drop": 0.3},
        {"max_cat_to_onehot": 64},
        {"num_parallel_tree": 3, "subsample": 0.7},
        {"missing": 0},
        {"missing": 2017},
        {"gamma": 1e15},
    ],
    ids=lambda options: "-".join(map(str, next(iter(options.items()), ["default"]))),
)
def test_predictions_equal_xgboosts(options):
    estimator = xgb(**options).fit(FITTED_ON, PRICE)
    found = ask(packed(estimator), ODD_ADS)
    np.testing.assert_allclose(found.value, estimator.predict(as_fitted(ODD_ADS)), RTOL)
    assert found.unseen["fuel", "Steam"] == (ODD_ADS.fuel == "Steam").sum() > 0


def test_a_random_forest_and_pruned_trees_pack():
    for estimator in (
        xgboost.XGBRFRegressor(n_estimators=5, n_jobs=1),
        xgb(tree_method="exact", gamma=3e7, enable_categorical=False),
    ):
        estimator.fit(FRAME[NUMBERS], PRICE)
        assert_agrees(packed(estimator), estimator, ODD_ADS[NUMBERS], RTOL)
    trees = json.loads(estimator.get_booster().save_raw("json"))["learner"]["gradient_booster"]
    assert any(tree["tree_param"]["num_deleted"] != "0" for tree in trees["model"]["trees"])


def test_the_regressor_stops_at_its_best_iteration_and_its_booster_does_not():
    rows, noise = FRAME[NUMBERS], np.random.default_rng(0).permutation(PRICE)
    estimator = xgb(n_estimators=40, early_stopping_rounds=5)
    estimator.fit(rows, PRICE, eval_set=[(rows, noise)], verbose=False)
    booster = estimator.get_booster()
    best, everything = estimator.predict(rows), booster.predict(xgboost.DMatrix(rows))
    assert not np.allclose(best, everything, 0.01)
    np.testing.assert_allclose(ask(packed(estimator), rows).value, best, RTOL)
    np.testing.assert_allclose(ask(packed(booster), rows).value, everything, RTOL)


@pytest.mark.parametrize(
    "numbers",
    [
        "passthrough",
        make_pipeline(SimpleImputer(), preprocessing.StandardScaler()),
        make_pipeline(SimpleImputer(add_indicator=True), preprocessing.MinMaxScaler()),
        make_pipeline(SimpleImputer(strategy="median"), preprocessing.RobustScaler()),
    ],
    ids=["plain", "standard", "min-max", "robust"],
)
@pytest.mark.parametrize("sparse_threshold", [0, 1])
def test_a_zero_that_a_sparse_matrix_leaves_out_is_missing(numbers, sparse_threshold):
    encoder = preprocessing.OneHotEncoder(handle_unknown="ignore")
    estimator = pipeline(numbers, encoder, xgb(), sparse_threshold=sparse_threshold)
    estimator.fit(FRAME, PRICE)
    assert estimator[0].sparse_output_ == sparse_threshold
    assert_agrees(packed(estimator), estimator, pd.concat([FRAME, ODD_ADS]), RTOL)


def test_a_log_target_and_small_integer_categories_pack():
    frame = categorical(ads()[0]).astype({"year": "int16"}).astype({"year": "category"})
    estimator = TransformedTargetRegressor(xgb(), func=np.log, inverse_func=np.exp)
    estimator.fit(frame, PRICE)
    found = ask(packed(estimator), frame.astype({"year": float}))
    np.testing.assert_allclose(found.value, estimator.predict(frame), RTOL)


def test_integer_codes_in_an_array_are_categories():
    rows = np.column_stack([np.arange(400) % 12, FRAME.mileage])
    estimator = xgb(feature_types=["c", "q"]).fit(rows, PRICE * (1 + rows[:, 0] % 5))
    odd = np.column_stack([[*range(14), 500, np.nan], np.full(16, 5e4)])
    assert_agrees(packed(estimator), estimator, odd, RTOL)


def without_labels(booster):
    """As XGBoost wrote it before version 3.1."""
    saved = json.loads(booster.save_raw("json"))
    del saved["learner"]["gradient_booster"]["model"]["cats"]
    return xgboost.Booster(model_file=bytearray(json.dumps(saved).encode()))


@pytest.mark.parametrize("lost_by", ["version", "accent"])
def test_categories_whose_labels_it_lost_need_an_example_that_has_them(lost_by):
    frame = categorical(FRAME.replace({"Diesel": "Gazóleo"} if lost_by == "accent" else {}))
    booster = xgb().fit(frame, PRICE).get_booster()
    expected = booster.inplace_predict(frame)
    booster = without_labels(booster) if lost_by == "version" else booster
    with pytest.raises(InvalidArgumentError, match=r'which category of "fuel".*example'):
        convert(booster)
    with pytest.raises(InvalidArgumentError, match="take the example from the frame"):
        convert(booster, example_of(categorical(frame.head(1).astype({"fuel": object}))))
    artifact, reason = convert(booster, example_of(frame.head(3)))
    assert not reason
    np.testing.assert_allclose(ask(modelfile.loads(artifact.data), frame).value, expected, RTOL)


def test_a_linear_booster_is_served_by_its_own_predict():
    frame, price = ads()
    estimator = xgboost.XGBRegressor(booster="gblinear", n_estimators=3, n_jobs=1)
    estimator.fit(frame[NUMBERS], price)
    assert_agrees(pickled(estimator), estimator, frame[NUMBERS], RTOL)


def test_explanations_equal_xgboosts():
    booster = xgb().fit(FITTED_ON, PRICE).get_booster()
    model = modelfile.loads(convert(booster).artifact.data, explain=True)
    rows = FITTED_ON.head(20)
    _, contributions = model.explain(batch_of(rows), np.arange(20))
    expected = booster.predict(xgboost.DMatrix(rows, enable_categorical=True), pred_contribs=True)
    found = np.column_stack([contributions[name] for name in rows])
    np.testing.assert_allclose(found, expected[:, :-1], atol=0.05)


@pytest.mark.parametrize("form", ["json", "ubj"])
def test_a_damaged_file_is_an_error_and_never_a_traceback(form):
    data = bytes(
        xgb(n_estimators=2, max_depth=2).fit(FITTED_ON, PRICE).get_booster().save_raw(form)
    )
    for end in range(1, len(data), 37):
        with pytest.raises(InvalidArgumentError, match="damaged XGBoost"):
            xgboost_json.parse(data[:end])
    random, refused = np.random.default_rng(0), 0
    for at in random.integers(0, len(data), 300):
        try:
            xgboost_json.parse(
                data[:at] + bytes([random.choice(list(b"09-\0\xff["))]) + data[at + 1 :]
            )
        except InvalidArgumentError:
            refused += 1
    assert refused > 50
