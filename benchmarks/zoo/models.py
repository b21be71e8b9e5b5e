"""The models: each is an estimator, the columns that it is fitted on, and their types."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import category_encoders
import numpy as np
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn import ensemble, linear_model, preprocessing
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor, XGBRFRegressor

from benchmarks.zoo import steps

NUMBERS = ["year", "mileage", "tax", "mpg", "engineSize"]
TEXTS = ["model", "transmission", "fuelType"]
BOTH = [*TEXTS, *NUMBERS]

_CATEGORICAL = dict.fromkeys(TEXTS, "category")
_FLOAT32 = dict.fromkeys(NUMBERS, "float32")
_DOWNCAST = _FLOAT32 | {"year": "int16", "tax": "int16"}


class Entry(NamedTuple):
    """One model, before it is fitted."""

    name: str
    estimator: Any
    columns: list[str]
    types: Mapping[str, str] = {}
    nulls: bool = False
    """Whether some of its numbers are missing."""
    array: bool = False
    """Whether it is fitted on an array rather than a frame."""


def forest() -> Any:
    return ensemble.RandomForestRegressor(8, random_state=0)


def ridge() -> Any:
    return linear_model.Ridge()


def lightgbm(**options: Any) -> Any:
    return LGBMRegressor(n_estimators=30, n_jobs=1, verbose=-1, min_data_per_group=5, **options)


def xgboost(**options: Any) -> Any:
    return XGBRegressor(n_estimators=30, n_jobs=1, enable_categorical=True, **options)


def catboost(**options: Any) -> Any:
    quiet = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
    return CatBoostRegressor(iterations=30, **quiet, **options)


def one_hot(**options: Any) -> Any:
    return preprocessing.OneHotEncoder(**{"handle_unknown": "ignore"} | options)


def encoded(last: Any, numbers: Any = "passthrough", texts: Any = None, **options: Any) -> Any:
    columns = make_column_transformer((texts or one_hot(), TEXTS), (numbers, NUMBERS), **options)
    return make_pipeline(columns, last)


def logged(regressor: Any) -> Any:
    return TransformedTargetRegressor(regressor, func=np.log1p, inverse_func=np.expm1)


def after(step: Callable[[Any], Any], *rest: Any) -> Any:
    return make_pipeline(FunctionTransformer(step), *rest)


def keyed(step: Callable[[Any], Any], numbers: list[str]) -> Any:
    columns = make_column_transformer((one_hot(), ["key"]), (StandardScaler(), numbers))
    return after(step, columns, ridge())


def entries() -> list[Entry]:
    return [*_scikit_learn(), *_boosters(), *_float32(), *_own_code()]


def _scikit_learn() -> Iterator[Entry]:
    def imputed(strategy: str = "median") -> Any:
        return make_pipeline(SimpleImputer(strategy=strategy), StandardScaler())

    ordinal = preprocessing.OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1)
    target = preprocessing.TargetEncoder(target_type="continuous")
    rare = one_hot(handle_unknown="infrequent_if_exist", min_frequency=10)
    boosting = ensemble.GradientBoostingRegressor(n_estimators=20, random_state=0)
    histogram = ensemble.HistGradientBoostingRegressor(max_iter=20)
    years = make_column_transformer((one_hot(), ["year", "engineSize", "automatic"]))
    words = make_column_transformer((TfidfVectorizer(), "title"), (StandardScaler(), NUMBERS))
    spaced = ["Model Year", "mileage"]
    members = [("forest", forest()), ("boost", lightgbm())]

    yield Entry("ridge", ridge(), NUMBERS)
    yield Entry("tree on an array", DecisionTreeRegressor(random_state=0), NUMBERS, array=True)
    yield Entry("forest with nulls", forest(), NUMBERS, nulls=True)
    yield Entry("one-hot ridge", encoded(ridge(), imputed()), BOTH, nulls=True)
    yield Entry("strict one-hot", encoded(ridge(), texts=one_hot(handle_unknown="error")), BOTH)
    yield Entry("rare categories", encoded(boosting, texts=rare), BOTH)
    yield Entry("ordinal forest", encoded(forest(), texts=ordinal), BOTH)
    yield Entry("target-encoded forest", encoded(forest(), imputed(), target), BOTH, nulls=True)
    yield Entry("histogram boosting", histogram, BOTH, _CATEGORICAL, nulls=True)
    yield Entry("log target", logged(encoded(ridge(), StandardScaler())), BOTH)
    yield Entry("gamma", encoded(linear_model.GammaRegressor(), StandardScaler()), BOTH)
    yield Entry("grid search", GridSearchCV(encoded(ridge()), {"ridge__alpha": [1, 9]}, cv=2), BOTH)
    yield Entry("numbers as categories", make_pipeline(years, ridge()), [*NUMBERS, "automatic"])
    yield Entry("a boolean", forest(), [*NUMBERS, "automatic"])
    yield Entry("nullable integers", forest(), NUMBERS, {"year": "Int64", "mileage": "Int64"})
    yield Entry("neighbours", encoded(KNeighborsRegressor(), MinMaxScaler()), BOTH)
    yield Entry("support vectors", make_pipeline(StandardScaler(), SVR(C=1e4)), NUMBERS)
    yield Entry("polynomial", encoded(ridge(), preprocessing.PolynomialFeatures()), BOTH)
    yield Entry("components", make_pipeline(KNNImputer(), PCA(3), ridge()), NUMBERS, nulls=True)
    yield Entry("words", make_pipeline(words, ridge()), ["title", *NUMBERS])
    yield Entry("voting, a space in a name", ensemble.VotingRegressor(members), spaced)
    yield Entry("stacking", ensemble.StackingRegressor(members[::-1], cv=2), spaced)


def _boosters() -> Iterator[Entry]:
    robust = make_pipeline(SimpleImputer(strategy="median"), preprocessing.RobustScaler())
    years = {"year": "category"}
    one_hot_only = {"cat_features": TEXTS, "one_hot_max_size": 255}
    flags = {"cat_features": ["automatic", "year"], "one_hot_max_size": 255}
    voting = ensemble.VotingRegressor([("a", lightgbm()), ("b", xgboost())])

    yield Entry("LightGBM", lightgbm(), BOTH, _CATEGORICAL, nulls=True)
    yield Entry("LightGBM, years as categories", lightgbm(), NUMBERS, years)
    yield Entry("LightGBM, log target", logged(lightgbm()), BOTH, _CATEGORICAL)
    yield Entry("LightGBM, linear trees", lightgbm(linear_tree=True), BOTH, _CATEGORICAL)
    yield Entry("LightGBM, one-hot", encoded(lightgbm(), StandardScaler()), BOTH)
    yield Entry("XGBoost", xgboost(), BOTH, _CATEGORICAL, nulls=True)
    yield Entry("XGBoost on an array", xgboost(), NUMBERS, array=True)
    yield Entry("XGBoost, years as categories", xgboost(), NUMBERS, years)
    yield Entry("XGBoost, gamma", xgboost(objective="reg:gamma"), [*NUMBERS, "automatic"])
    yield Entry("XGBoost, dart", xgboost(booster="dart", rate_drop=0.1), NUMBERS)
    yield Entry("XGBoost, zero is missing", xgboost(missing=0), NUMBERS)
    yield Entry("XGBoost, forest", XGBRFRegressor(n_estimators=10, n_jobs=1), NUMBERS)
    yield Entry("XGBoost, sparse one-hot", encoded(xgboost(), StandardScaler()), BOTH)
    yield Entry("XGBoost, sparse and robust", encoded(xgboost(), robust), BOTH, nulls=True)
    yield Entry("XGBoost, log target", logged(xgboost()), BOTH, _CATEGORICAL)
    yield Entry("XGBoost, accents", xgboost(), ["colour", *NUMBERS], {"colour": "category"})
    yield Entry("LightGBM and XGBoost", voting, BOTH, _CATEGORICAL)
    yield Entry("CatBoost", catboost(), NUMBERS, nulls=True)
    yield Entry("CatBoost, one-hot", catboost(**one_hot_only), BOTH)
    yield Entry("CatBoost, statistics", catboost(cat_features=TEXTS), BOTH)
    yield Entry("CatBoost, categoricals", catboost(cat_features=TEXTS), BOTH, _CATEGORICAL)
    yield Entry("CatBoost, boolean and year", catboost(**flags), [*NUMBERS, "automatic"])
    yield Entry("CatBoost, log target", logged(catboost(grow_policy="Depthwise")), NUMBERS)
    yield Entry("CatBoost after one-hot", encoded(catboost(), StandardScaler()), BOTH)


def _float32() -> Iterator[Entry]:
    mixed = {"mpg": "float32", "engineSize": "float32"}
    yield Entry("float32 forest", forest(), NUMBERS, _FLOAT32)
    yield Entry("float32 scaler", make_pipeline(StandardScaler(), forest()), NUMBERS, _FLOAT32)
    yield Entry("float32 and int64", make_pipeline(StandardScaler(), xgboost()), NUMBERS, mixed)
    yield Entry("downcast", make_pipeline(MinMaxScaler(), xgboost()), NUMBERS, _DOWNCAST)
    yield Entry("float32 LightGBM", lightgbm(), NUMBERS, _FLOAT32)
    yield Entry("float32 one-hot", encoded(forest(), preprocessing.RobustScaler()), BOTH, _FLOAT32)


def _own_code() -> Iterator[Entry]:
    dated, flagged = ["listed", *NUMBERS], ["automatic", *NUMBERS]
    some = ["model", *NUMBERS]
    targets = category_encoders.TargetEncoder(cols=["model", "year"])
    binary = category_encoders.BinaryEncoder(cols=TEXTS)
    skewed = make_column_transformer(
        (FunctionTransformer(np.log1p), ["mileage"]), remainder="passthrough"
    )

    yield Entry("log of a column", make_pipeline(skewed, ridge()), NUMBERS)
    yield Entry("a ratio", after(steps.miles_a_year, forest()), NUMBERS)
    yield Entry("a step that writes in place", after(steps.log_in_place, ridge()), NUMBERS)
    yield Entry("a derived column", make_pipeline(steps.Age(), ridge()), NUMBERS)
    yield Entry("tidied text", after(steps.tidy_fuel, encoded(ridge())), BOTH)
    yield Entry("a key of text and year", keyed(steps.model_year, ["mileage"]), some)
    yield Entry("a key, and year too", keyed(steps.model_year, ["year"]), some)
    yield Entry(
        "a key of floats", keyed(steps.engine_year, ["mileage"]), NUMBERS, {"year": "float"}
    )
    yield Entry("all as text", after(steps.all_text, one_hot(), ridge()), ["model", "year", "tax"])
    yield Entry("a date as text", after(steps.month_of_text, ridge()), dated)
    yield Entry("a date", after(steps.month_of_date, forest()), dated, {"listed": "datetime64[s]"})
    yield Entry("a table of integers", after(steps.tax_bands, forest()), NUMBERS)
    yield Entry("a table of booleans", after(steps.gearbox, ridge()), flagged)
    yield Entry("a negated boolean", after(steps.manual, ridge()), flagged)
    yield Entry("coerced to numbers", after(steps.coerced, forest()), NUMBERS, nulls=True)
    yield Entry("digits of a number", after(steps.digits_only, forest()), NUMBERS)
    yield Entry(
        "category codes", after(steps.category_codes, forest()), some, {"model": "category"}
    )
    yield Entry("codes by batch", after(steps.batch_codes, forest()), some)
    yield Entry("own encoder", make_pipeline(steps.MeanEncoder(["model", "tax"]), ridge()), some)
    yield Entry("own dummies", make_pipeline(steps.Dummies(), ridge()), BOTH)
    yield Entry("own regressor", steps.GroupMedian(), ["model", "year"])
    yield Entry("a step, then LightGBM", after(steps.add_age, lightgbm()), BOTH, _CATEGORICAL)
    yield Entry("a step, then XGBoost", after(steps.add_age, xgboost()), BOTH, _CATEGORICAL)
    yield Entry("a step, then CatBoost", after(steps.add_age, catboost(cat_features=TEXTS)), BOTH)
    yield Entry("category_encoders, target", make_pipeline(targets, ridge()), some)
    yield Entry("category_encoders, binary", make_pipeline(binary, forest()), BOTH)
