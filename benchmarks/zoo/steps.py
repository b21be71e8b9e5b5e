"""The kind of code that teams put in their pipelines."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin


def add_age(ads: Any) -> Any:
    return ads.assign(age=2021 - ads["year"])


def miles_a_year(ads: Any) -> Any:
    return ads.assign(usage=ads["mileage"] / (2022 - ads["year"]))


def model_year(ads: Any) -> Any:
    return ads.assign(key=ads["model"] + "_" + ads["year"].astype(str))


def engine_year(ads: Any) -> Any:
    return ads.assign(key=ads["engineSize"].astype(str) + "/" + ads["year"].astype(str))


def all_text(ads: Any) -> Any:
    return ads.astype(str)


def month_of_text(ads: Any) -> Any:
    return ads.assign(listed=pd.to_datetime(ads["listed"]).dt.month)


def month_of_date(ads: Any) -> Any:
    return ads.assign(listed=ads["listed"].dt.month)


def tax_bands(ads: Any) -> Any:
    return ads.assign(tax=ads["tax"].map({0: 1.0, 20: 2.0, 30: 3.0, 145: 4.0}).fillna(9.0))


def gearbox(ads: Any) -> Any:
    return ads.assign(automatic=ads["automatic"].map({True: 3.0, False: 1.0}).fillna(0.0))


def manual(ads: Any) -> Any:
    return ads.assign(automatic=(~ads["automatic"]).astype(float))


def tidy_fuel(ads: Any) -> Any:
    return ads.assign(fuelType=ads["fuelType"].str.strip().str.title())


def coerced(ads: Any) -> Any:
    return ads.apply(pd.to_numeric, errors="coerce").fillna(0)


def digits_only(ads: Any) -> Any:
    digits = ads["mileage"].astype(str).str.replace(r"\D", "", regex=True)
    return ads.assign(mileage=pd.to_numeric(digits, errors="coerce").fillna(0))


def category_codes(ads: Any) -> Any:
    return ads.assign(model=ads["model"].cat.codes)


def batch_codes(ads: Any) -> Any:
    """A bug: the codes depend on which models are in the batch."""
    return ads.assign(model=ads["model"].astype("category").cat.codes)


def log_in_place(ads: Any) -> Any:
    ads.loc[:, "mpg"] = np.log1p(ads["mpg"])
    return ads


class Age(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Records nothing of what it was fitted on."""

    def fit(self, ads: Any, price: Any = None) -> "Age":
        return self

    def transform(self, ads: Any) -> Any:
        return add_age(ads).drop(columns="year")


class MeanEncoder(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    def __init__(self, columns: list[str]) -> None:
        self.columns = columns

    def fit(self, ads: Any, price: Any) -> "MeanEncoder":
        self.means_ = {name: price.groupby(ads[name]).mean().to_dict() for name in self.columns}
        self.mean_ = price.mean()
        return self

    def transform(self, ads: Any) -> Any:
        return ads.assign(**{n: ads[n].map(m).fillna(self.mean_) for n, m in self.means_.items()})


class Dummies(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    def fit(self, ads: Any, price: Any = None) -> "Dummies":
        self.feature_names_in_, self.n_features_in_ = np.array(ads.columns), ads.shape[1]
        self.columns_ = pd.get_dummies(ads).columns
        return self

    def transform(self, ads: Any) -> Any:
        return pd.get_dummies(ads).reindex(columns=self.columns_, fill_value=False)


class GroupMedian(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    def fit(self, ads: Any, price: Any) -> "GroupMedian":
        self.feature_names_in_, self.n_features_in_ = np.array(ads.columns), ads.shape[1]
        self.medians_ = price.groupby([ads["model"], ads["year"]]).median().to_dict()
        self.median_ = price.median()
        return self

    def predict(self, ads: Any) -> Any:
        keys = zip(ads["model"], ads["year"], strict=True)
        return np.array([self.medians_.get(key, self.median_) for key in keys])
