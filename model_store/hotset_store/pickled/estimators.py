"""What kind of estimator an object is, and what it says of its own features."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hotset_core.errors import InvalidArgumentError
from hotset_store.formats.objectives import refuse_objective
from hotset_store.pickled.sklearn_internals import (
    LIGHTGBM,
    booster_of,
    class_of,
    passes_through,
    steps_of,
)

XGBOOST = ("xgboost.Booster", "xgboost.XGBRegressor", "xgboost.XGBRFRegressor", "xgboost.XGBModel")
CATBOOST = ("catboost.CatBoostRegressor", "catboost.CatBoost")

_NOT_REGRESSORS = {
    "classifier": "a classifier",
    "clusterer": "a clusterer",
    "outlier_detector": "an outlier detector",
    "density_estimator": "a clusterer",
    "DensityEstimator": "a clusterer",
    "ranker": "a ranker",
}
_BY_CLASS = {
    "catboost.CatBoostClassifier": "classifier",
    "catboost.CatBoostRanker": "ranker",
    "statsmodels.BinaryResultsWrapper": "classifier",
    "statsmodels.MultinomialResultsWrapper": "classifier",
}


class Names(NamedTuple):
    """What an estimator records of the columns that it was fitted on."""

    names: list[str]
    """Empty if it was fitted without."""
    width: int
    """0 if it does not say."""
    borrowed: bool = False
    """Whether these are a later step's, since its first does not say. They may be derived."""


def inner_regressor(estimator: Any) -> Any | None:
    """The estimator inside a wrapper that hands on all of its columns as they are."""
    if class_of(estimator) == "sklearn.Pipeline":
        *steps, last = steps_of(estimator)
        return last if all(map(passes_through, steps)) else None
    fitted = vars(estimator) if class_of(estimator).startswith("sklearn.") else {}
    return fitted.get("regressor_", fitted.get("best_estimator_"))


def nested(estimator: Any) -> Iterator[Any]:
    """The estimator, then what predicts for it, and so on to the innermost."""
    while estimator is not None:
        yield estimator
        steps = steps_of(estimator)
        estimator = steps[-1] if steps else inner_regressor(estimator)


def xgboost_of(estimator: Any) -> Any | None:
    """The booster of a fitted XGBoost model, or of a subclass of one."""
    if class_of(estimator) == "xgboost.Booster":
        return estimator
    booster = getattr(estimator, "__dict__", {}).get("_Booster")
    return booster if class_of(booster) == "xgboost.Booster" else None


def lightgbm_of(estimator: Any) -> Any | None:
    """The booster of a fitted LightGBM model, or of a subclass of one."""
    booster = getattr(estimator, "__dict__", {}).get("_Booster", estimator)
    return booster if class_of(booster) == "lightgbm.Booster" else None


def require_regressor(estimator: Any) -> None:
    """Raises InvalidArgumentError, saying what it is instead."""
    name = type(estimator).__name__
    if class_of(estimator) == "lightgbm.CVBooster":
        raise InvalidArgumentError(
            "it holds a CVBooster, which is one model for each fold; train one on all the rows, "
            "or save one of its `boosters`"
        )
    if not callable(getattr(estimator, "predict", None)) or isinstance(estimator, type):
        raise InvalidArgumentError(f"it holds a {name}, which has no predict method")
    for part in nested(estimator):
        if what := _NOT_REGRESSORS.get(_estimator_type(part)):
            raise InvalidArgumentError(
                f"it holds {what} ({type(part).__name__}); Hotset serves regressors"
            )
        refuse_objective(_objective(part))


def _estimator_type(estimator: Any) -> str:
    if known := _BY_CLASS.get(class_of(estimator)):
        return known
    with suppress(Exception):
        classes = estimator.classes_
        if isinstance(classes, np.ndarray | list) and len(classes):
            return "classifier"
    with suppress(Exception):
        return str(estimator.__sklearn_tags__().estimator_type)
    return str(getattr(estimator, "_estimator_type", ""))


def _objective(estimator: Any) -> str:
    if (booster := xgboost_of(estimator)) is not None:
        return str(json.loads(booster.save_config())["learner"]["objective"]["name"])
    if (booster := lightgbm_of(estimator)) is not None:
        text = booster.model_to_string(num_iteration=1)
        return str(text.partition("\nobjective=")[2].partition("\n")[0])
    if class_of(estimator) in CATBOOST and estimator.is_fitted():
        parameters = json.loads(estimator.get_metadata().get("params", "{}"))
        return str(parameters.get("loss_function", {}).get("type", ""))
    return ""


def unused_best_iteration(estimator: Any) -> str:
    """A warning for an XGBoost Booster whose `predict` goes past where early stopping chose."""
    best = estimator.attr("best_iteration") if class_of(estimator) == "xgboost.Booster" else None
    if best is None or int(best) + 1 >= estimator.num_boosted_rounds():
        return ""
    return (
        "all of its trees are used, as by its own predict; to stop at its best iteration, save "
        f"booster[:{int(best) + 1}]"
    )


def names_of(estimator: Any) -> Names:
    if class_of(estimator) in LIGHTGBM and lightgbm_of(estimator) is not None:
        booster = booster_of(estimator)
        return Names(given_names(booster.feature_name()), booster.num_feature())
    if class_of(estimator) in XGBOOST and (booster := xgboost_of(estimator)) is not None:
        return Names(given_names(booster.feature_names or ()), booster.num_features())
    if class_of(estimator).startswith("catboost."):
        names = estimator.feature_names_ or ()
        return Names(given_names(names), len(names))
    if steps := steps_of(estimator):
        return _first_names(steps)
    width = getattr(estimator, "n_features_in_", 0)
    own = Names(given_names(getattr(estimator, "feature_names_in_", ())), int(width or 0))
    if (inner := inner_regressor(estimator)) is not None and not own.names:
        return names_of(inner)
    if class_of(estimator) in ("sklearn.VotingRegressor", "sklearn.StackingRegressor"):
        # LightGBM reports "Model Year" as "Model_Year", which the other members would refuse.
        members = [names_of(member) for member in getattr(estimator, "estimators_", ())]
        return max([own, *members], key=lambda found: "".join(found.names).count(" "))
    return own


def _first_names(steps: list[Any]) -> Names:
    borrowed = False
    for step in steps:
        if (found := names_of(step)).width:
            return found._replace(borrowed=borrowed or found.borrowed)
        borrowed = borrowed or not passes_through(step)
    return Names([], 0, borrowed)


def given_names(names: Any) -> list[str]:
    """None of them, if they are those that a library makes up."""
    given = [str(name) for name in names]
    made_up = ([f"{prefix}{i}" for i in range(len(given))] for prefix in ("Column_", ""))
    return [] if given in made_up else given
