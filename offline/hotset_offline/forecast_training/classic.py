"""Logistic regression and the two tree models, all on a window's summary."""

import lightgbm
import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression

from hotset_core.errors import HotsetError
from hotset_offline.forecast_training.labelling import LabelledWindows
from hotset_offline.forecast_training.spec import ForecasterSpec, Progress, scaling
from hotset_server.forecast.archive import Arrays
from hotset_server.forecast.window import summary
from hotset_store.convert import convert

_ROUNDS = 400


def logistic(
    spec: ForecasterSpec, train: LabelledWindows, check: LabelledWindows, progress: Progress
) -> Arrays:
    inputs = summary(train.counts)
    centre, scale = scaling(inputs)
    fitted = LogisticRegression(C=0.1, solver="newton-cholesky")
    fitted.fit(((inputs - centre) / scale).astype(np.float64), train.labels)
    return {
        "centre": centre,
        "scale": scale,
        "dense0": fitted.coef_.T.astype(np.float32),
        "dense0.bias": fitted.intercept_.astype(np.float32),
    }


def random_forest(
    spec: ForecasterSpec, train: LabelledWindows, check: LabelledWindows, progress: Progress
) -> Arrays:
    # On labels of 0 and 1, squared error picks the same splits as a classifier's Gini impurity.
    forest = RandomForestRegressor(
        n_estimators=60,
        min_samples_leaf=10,
        max_leaf_nodes=512,
        max_features="sqrt",
        n_jobs=-1,
        random_state=spec.seed,
    )
    return _packed(forest.fit(summary(train.counts), train.labels))


def boosted_trees(
    spec: ForecasterSpec, train: LabelledWindows, check: LabelledWindows, progress: Progress
) -> Arrays:
    settings = {
        "objective": "binary",
        "learning_rate": 0.05,
        "num_leaves": 15,
        "min_data_in_leaf": 50,
        "feature_fraction": 0.5,
        "lambda_l2": 10,
        "max_bin": 127,
        "seed": spec.seed,
        "deterministic": True,
        "force_col_wise": True,
        "verbosity": -1,
    }
    learn = lightgbm.Dataset(summary(train.counts), train.labels.astype(np.float32))
    booster = lightgbm.train(
        settings,
        learn,
        _ROUNDS,
        valid_sets=[learn.create_valid(summary(check.counts), check.labels.astype(np.float32))],
        callbacks=[
            lightgbm.early_stopping(30, verbose=False),
            lambda state: progress(state.iteration / _ROUNDS),
        ],
    )
    # Read as a regression, the same trees give their log-odds.
    text = booster.model_to_string().replace("objective=binary sigmoid:1", "objective=regression")
    return _packed(lightgbm.Booster(model_str=text))


def _packed(estimator: object) -> Arrays:
    conversion = convert(estimator)
    if conversion.artifact.kind != "packed":
        raise HotsetError(f"the trees could not be stored without a pickle: {conversion.reason}")
    return {"packed": np.frombuffer(conversion.artifact.data, np.uint8)}


FITTERS = {"logistic": logistic, "random-forest": random_forest, "lightgbm": boosted_trees}
