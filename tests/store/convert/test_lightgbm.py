import lightgbm
import numpy as np
import pandas as pd
import pytest

from hotset_core.errors import InvalidArgumentError
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.formats import lightgbm_categories, lightgbm_text
from hotset_store.formats.example import example_of
from tests.store.estimators import (
    AD,
    NUMBERS,
    ads,
    ask,
    assert_agrees,
    categorical,
    fitted_lgbm,
    lgbm,
    packed,
    pickled,
)

ODD_ADS = categorical(ads(seed=1, nulls=True, unseen=True)[0])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "l1"},
        {"objective": "quantile", "alpha": 0.9},
        {"objective": "poisson"},
        {"objective": "gamma"},
        {"objective": "tweedie"},
        {"reg_sqrt": True},
        {"zero_as_missing": True},
        {"use_missing": False},
        {"boosting_type": "dart"},
        {"boosting_type": "rf", "subsample": 0.6, "subsample_freq": 1},
        {"objective": lambda truth, guess: (guess - truth, np.ones(len(truth)))},
        {"min_child_samples": 1000},
    ],
    ids=lambda options: "-".join(options) or "default",
)
def test_predictions_equal_lightgbms(options):
    estimator = fitted_lgbm(**options)
    assert_agrees(packed(estimator), estimator, ODD_ADS)


@pytest.mark.parametrize("zero_as_missing", [False, True])
def test_values_on_and_beside_every_threshold_go_the_same_way(zero_as_missing):
    random = np.random.default_rng(0)
    rows = random.integers(-3, 4, (500, 2)) * random.random((500, 2)).round(1)
    estimator = lgbm(zero_as_missing=zero_as_missing).fit(rows, np.sign(rows).sum(1) + rows[:, 0])
    nodes = lightgbm_text.parse(estimator.booster_.model_to_string()).nodes
    edges = np.unique([*nodes["value"][nodes["left"] > 0], 0, 1e-35, -1e-35, 5e-324, 1e300])
    assert float(np.float32(1e-35)) in edges or zero_as_missing
    values = np.concatenate([edges, np.nextafter(edges, 9), np.nextafter(edges, -9), [np.nan]])
    probes = np.column_stack([np.tile(values, 8), random.choice(values, 8 * len(values))])
    assert_agrees(packed(estimator), estimator.booster_, np.vstack([probes, probes[:, ::-1]]))


def test_a_booster_stops_at_its_best_iteration():
    frame, price = ads()
    booster = lightgbm.train({"verbose": -1}, lightgbm.Dataset(categorical(frame), price), 12)
    everything = booster.predict(ODD_ADS)
    booster.best_iteration = 4
    model = packed(booster)
    assert_agrees(model, booster, ODD_ADS)
    assert not np.allclose(ask(model, ODD_ADS).value, everything)


def test_reordered_columns_give_the_same_predictions():
    estimator = fitted_lgbm()
    backwards = ODD_ADS[ODD_ADS.columns[::-1]]
    np.testing.assert_array_equal(
        ask(packed(estimator), backwards).value, estimator.predict(ODD_ADS)
    )


@pytest.mark.parametrize(
    ("open_model", "options"), [(packed, {}), (pickled, {"linear_tree": True})]
)
def test_seen_unseen_and_null_categories_score_as_in_the_original_alone_or_batched(
    open_model, options
):
    estimator = fitted_lgbm(**options)
    model, frame = open_model(estimator), ODD_ADS.head(60)
    assert_agrees(model, estimator, frame)
    alone = [model.predict_row("vw/golf", row) for row in frame.to_dict("records")]
    assert [found[0] for found in alone] == ask(model, frame).value.tolist()
    assert ["fuel" in found[3].unseen for found in alone] == (frame.fuel == "Steam").tolist()
    assert ask(model, frame).unseen["fuel", "Steam"] == (frame.fuel == "Steam").sum() > 0


def test_ordered_and_numeric_pandas_categoricals_are_found():
    frame, price = ads()
    frame = frame.astype({"year": int}).astype({"year": "category", "trim": "category"})
    frame["fuel"] = pd.Categorical(frame.fuel, ["Petrol", "Diesel", "Hybrid"], ordered=True)
    estimator = lgbm().fit(frame, price)
    model = packed(estimator)
    kinds = [feature.kind for feature in model.features]
    assert kinds == ["category", "category", "number", "category", "number"]
    sent = frame.astype({"year": float})
    np.testing.assert_array_equal(ask(model, sent).value, estimator.predict(frame))


def test_categoricals_that_cannot_be_placed_are_refused_rather_than_guessed():
    random = np.random.default_rng(0)
    codes = random.integers(0, 3, (200, 2))
    size = pd.Categorical.from_codes(codes[:, 0], ["S", "M", "L"], ordered=True)
    frame = pd.DataFrame({"size": size, "doors": codes[:, 1]})
    estimator = lgbm().fit(frame, codes.sum(1))
    with pytest.raises(InvalidArgumentError, match="which of its columns"):
        convert(estimator)
    artifact, reason = convert(estimator, example_of(frame.head(2)))
    assert not reason
    assert_agrees(modelfile.loads(artifact.data), estimator, frame)


def test_integer_categories_drop_their_fractions_as_lightgbm_does():
    random = np.random.default_rng(0)
    rows = np.column_stack([random.integers(0, 12, 400) * 50, random.random(400)])
    estimator = lgbm().fit(rows, np.sin(rows[:, 0]) + rows[:, 1], categorical_feature=[0])
    odd = [0, 50, 50.7, -0.5, -1, 51, 1e6, np.nan, 550]
    assert_agrees(packed(estimator), estimator.booster_, np.column_stack([odd, np.full(9, 0.5)]))


def test_a_model_fitted_without_names_takes_f0_f1():
    frame, price = ads()
    model = packed(lgbm().fit(frame[NUMBERS].to_numpy(), price))
    assert [feature.name for feature in model.features] == ["f0", "f1", "f2"]


def test_a_name_whose_space_lightgbm_replaced_still_matches():
    frame, price = ads()
    frame = frame[NUMBERS].rename(columns={"engine": "engine size"})
    estimator = lgbm().fit(frame, price)
    assert_agrees(packed(estimator), estimator, frame)


def test_converting_leaves_the_estimator_as_it_was():
    estimator = fitted_lgbm(linear_tree=True, n_jobs=2)
    pickled(estimator).predict_row("vw/golf", AD)
    assert estimator.n_jobs == 2


def test_categories_that_only_the_trees_of_an_earlier_training_know_are_kept(monkeypatch):
    def fit(codes, earlier=None):
        frame = pd.DataFrame({"c": np.arange(400) % codes})
        rows = lightgbm.Dataset(frame, 1000.0 * (frame.c % 7), categorical_feature=["c"])
        return lightgbm.train({"verbose": -1, "min_data_per_group": 5}, rows, 5, init_model=earlier)

    booster = fit(5, fit(10))
    assert_agrees(packed(booster), booster, pd.DataFrame({"c": range(12)}))
    # The probes ask LightGBM for its codes, so they would catch a reader that missed some.
    monkeypatch.setattr(lightgbm_categories, "_tested_codes", lambda *_: [])
    assert "differs on" in convert(booster).reason
