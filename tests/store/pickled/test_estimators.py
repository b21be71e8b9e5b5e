"""What is refused, and with what advice."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import Ridge
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from benchmarks.zoo import steps
from hotset_core.errors import InvalidArgumentError
from hotset_store.convert import convert
from hotset_store.convert.conversion import pack_or_pickle
from hotset_store.pickled import frames
from hotset_store.pickled.bundles import unbundle
from tests.store.estimators import NUMBERS, ads, assert_agrees, categorical, lgbm, pickled

FRAME, PRICE = ads(60)
ROWS, DEAR = FRAME[NUMBERS], np.median(PRICE) < PRICE
LINE = Ridge().fit(ROWS, PRICE)


def booster(objective, **options):
    rows = lightgbm.Dataset(ROWS, DEAR, **options)
    return lightgbm.train({"objective": objective, "verbose": -1}, rows, 2)


def folds():
    rows = lightgbm.Dataset(ROWS, PRICE)
    found = lightgbm.cv({"verbose": -1}, rows, 2, nfold=2, stratified=False, return_cvbooster=True)
    return found["cvbooster"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: KMeans(2, n_init=1).fit(ROWS), "a clusterer"),
        (lambda: make_pipeline(StandardScaler(), GaussianMixture()).fit(ROWS), "a clusterer"),
        (lambda: IsolationForest(n_estimators=2).fit(ROWS), "an outlier detector"),
        (lambda: booster("binary"), "a classifier"),
        (lambda: booster("lambdarank", group=[60]), "a ranker"),
        (folds, "one model for each fold"),
    ],
)
def test_what_gives_no_quantity_is_refused_as_what_it_is(make, message):
    with pytest.raises(InvalidArgumentError, match=message):
        convert(make())


class Horsepower(steps.Age):
    def transform(self, frame):
        return frame.assign(power=[float(text.split()[1]) for text in frame.power])


def test_a_model_that_fails_every_made_up_row_is_served_with_a_warning():
    frame = pd.DataFrame({"power": [f"hp {90 + row}" for row in range(60)]})
    estimator = make_pipeline(Horsepower(), Ridge()).fit(frame, PRICE)
    (warning,) = pack_or_pickle(estimator, None, "")[1]
    assert "failed on every trial row" in warning
    assert_agrees(pickled(estimator), estimator, frame)


def renamed(frame):
    return frame.assign(year=2021 - frame.year)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_without_pandas_a_model_is_served_or_says_to_install_it(monkeypatch):
    wrapped = TransformedTargetRegressor(lgbm(linear_tree=True), func=np.log, inverse_func=np.exp)
    wrapped.fit(categorical(FRAME), PRICE)
    needy = make_pipeline(FunctionTransformer(renamed), Ridge()).fit(ROWS, PRICE)
    monkeypatch.setattr(frames, "frame_library", lambda: "polars")
    assert_agrees(pickled(wrapped), wrapped, categorical(FRAME))
    with pytest.raises(InvalidArgumentError, match="pip install pandas"):
        convert(needy)


@pytest.mark.parametrize(
    ("bundle", "warning"),
    [
        ({"model": LINE, "features": NUMBERS}, ""),
        ((LINE, ROWS.columns), ""),
        ({"best": LINE, "metrics": {"mae": 900.0}, "log_target": False}, '"metrics"'),
    ],
)
def test_a_bundle_gives_its_one_estimator(bundle, warning):
    found = unbundle(bundle)
    assert found.estimator is LINE
    assert warning in found.warning if warning else not found.warning


@pytest.mark.parametrize(
    "others",
    [
        {"prep": StandardScaler()},
        {"steps": {"age": renamed}},
        {"means": np.ones(3)},
        {"log_target": True},
        {"target": "log_price"},
        {"encoders": {"fuel": {"Diesel": 0}}},
        {"second": Ridge()},
    ],
    ids=lambda others: next(iter(others)),
)
def test_a_bundle_whose_other_parts_may_be_needed_is_refused(others):
    with pytest.raises(InvalidArgumentError, match=f'"{next(iter(others))}".*hotset.publish'):
        unbundle({"model": LINE} | others)


def test_a_bundle_may_mention_a_target_transform_that_the_user_has_named():
    assert unbundle({"model": LINE, "log_target": True}, transformed=True).estimator is LINE
