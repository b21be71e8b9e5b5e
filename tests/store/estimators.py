"""Generated ads, estimators fitted on them, and ways to ask a model about a frame."""

import warnings

import lightgbm
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

from hotset_core.batch import Batch, Texts
from hotset_store import modelfile
from hotset_store.convert import convert

NUMBERS = ["year", "mileage", "engine"]
CATEGORIES = ["fuel", "trim"]
FUELS = ["Diesel", "Petrol", "Hybrid"]
TRIMS = [f"Trim {number}" for number in range(40)]
AD = {"year": 2017.0, "mileage": 42000.0, "engine": 1.6, "fuel": "Diesel", "trim": "Trim 3"}


def ads(rows=400, seed=0, *, nulls=False, unseen=False):
    random = np.random.default_rng(seed)
    fuel, trim = random.integers(0, 3, rows), (40 * random.random(rows) ** 2).astype(int)
    frame = pd.DataFrame(
        {
            "year": random.integers(2005, 2021, rows).astype(float),
            "fuel": np.array(FUELS)[fuel],
            "mileage": random.gamma(2, 30000, rows),
            "trim": np.array(TRIMS)[trim],
            "engine": random.integers(0, 30, rows) / 10,
        }
    )
    price = np.exp(
        9
        + 0.08 * (frame.year - 2012)
        - frame.mileage / 4e5
        + 0.2 * (frame.engine + fuel + np.sin(trim))
        + random.normal(0, 0.05, rows)
    )
    if unseen:
        frame.loc[random.random(rows) < 0.1, "fuel"] = "Steam"
        frame.loc[random.random(rows) < 0.1, "trim"] = "Special"
    if nulls:
        frame = frame.mask(random.random(frame.shape) < 0.06)
    return frame, price.to_numpy()


def categorical(frame):
    return frame.astype(dict.fromkeys(CATEGORIES, "category"))


def lgbm(**options):
    quick = {"n_estimators": 15, "min_child_samples": 3, "min_data_per_group": 3, "cat_smooth": 1}
    return lightgbm.LGBMRegressor(**quick | {"n_jobs": 1, "verbose": -1} | options)


def xgb(**options):
    from xgboost import XGBRegressor

    quick = {"n_estimators": 12, "max_depth": 4, "enable_categorical": True, "n_jobs": 1}
    return XGBRegressor(**quick | options)


def cat(**options):
    from catboost import CatBoostRegressor

    quiet = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
    return CatBoostRegressor(**{"iterations": 20, "depth": 4} | quiet | options)


def fitted_lgbm(**options):
    frame, price = ads(nulls=True)
    return lgbm(**options).fit(categorical(frame), price)


def pipeline(numbers, categories, last, **options):
    columns = make_column_transformer((categories, CATEGORIES), (numbers, NUMBERS), **options)
    return make_pipeline(columns, last)


def packed(estimator):
    artifact, reason = convert(estimator)
    assert (artifact.kind, reason) == ("packed", "")
    return modelfile.loads(artifact.data)


def pickled(estimator):
    artifact, reason = convert(estimator)
    assert artifact.kind == "joblib"
    assert reason
    return modelfile.loads(artifact.data)


def batch_of(frame, segment="vw/golf"):
    columns = {
        name: column.to_numpy(float)
        if pd.api.types.is_numeric_dtype(column)
        else Texts.of(None if pd.isna(value) else value for value in column)
        for name, column in frame.items()
    }
    return Batch(Texts.of([segment] * len(frame)), columns)


def ask(model, frame):
    if isinstance(frame, np.ndarray):
        frame = pd.DataFrame(frame).add_prefix("f")
    return model.predict(batch_of(frame), np.arange(len(frame)))


def errors_by_row(estimates):
    errors = [(row, message) for rows, message in estimates.errors for row in rows.tolist()]
    assert len(dict(errors)) == len(errors)
    assert sorted(dict(errors)) == np.flatnonzero(np.isnan(estimates.value)).tolist()
    return dict(errors)


def assert_agrees(model, estimator, frame, rtol=1e-9):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = estimator.predict(frame)
    estimates = ask(model, frame)
    assert not estimates.errors
    np.testing.assert_allclose(estimates.value, np.ravel(expected), rtol=rtol)


class Fussy(RegressorMixin, BaseEstimator):
    """Doubles its first feature, but raises for 13 and overflows for 14."""

    def fit(self, rows, target=None):
        self.n_features_in_ = rows.shape[1]
        return self

    def predict(self, rows):
        if (rows[:, 0] == 13).any():
            raise RuntimeError("13 is unlucky\nand more")
        return np.where(rows[:, 0] == 14, np.inf, 2 * rows[:, 0])


class AddAge(TransformerMixin, BaseEstimator):
    def fit(self, frame, target=None):
        self.feature_names_in_ = frame.columns.to_numpy(object)
        self.n_features_in_ = frame.shape[1]
        return self

    def transform(self, frame):
        return frame.assign(year=2021 - frame.year, fuel=frame.fuel.str.title())


def lengths(frame):
    return frame.assign(fuel=frame.fuel.str.len(), trim=frame.trim.str.len())


class ThreadCounter(RegressorMixin, BaseEstimator):
    """Predicts the most threads that it would be allowed."""

    def __init__(self, n_jobs=8):
        self.n_jobs = n_jobs

    def fit(self, rows, target=None):
        self.n_features_in_ = rows.shape[1]
        return self

    def predict(self, rows):
        from threadpoolctl import threadpool_info

        pools = [pool["num_threads"] for pool in threadpool_info()]
        return np.full(len(rows), max(self.n_jobs, *pools))
