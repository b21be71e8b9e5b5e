import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from hotset_store import modelfile
from hotset_store.convert import convert
from tests.store.estimators import (
    CATEGORIES,
    NUMBERS,
    ads,
    ask,
    assert_agrees,
    batch_of,
    cat,
    errors_by_row,
    packed,
    pickled,
    pipeline,
)

FRAME, PRICE = ads(nulls=True)
ODD_ADS = ads(seed=1, nulls=True, unseen=True)[0]
ONE_HOT = {"cat_features": CATEGORIES, "one_hot_max_size": 64}


def labelled(frame):
    return frame.fillna(dict.fromkeys(CATEGORIES, "unknown"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nan_mode": "Max"},
        {"loss_function": "Poisson", "learning_rate": 0.1},
        {"loss_function": "Tweedie:variance_power=1.5", "learning_rate": 0.1},
        {"loss_function": "MAE"},
        {"grow_policy": "Depthwise"},
        {"grow_policy": "Lossguide"},
    ],
    ids=lambda options: str(next(iter(options.values()), "default")),
)
def test_predictions_equal_catboosts(options):
    estimator = cat(**ONE_HOT, **options).fit(labelled(FRAME), PRICE / 1e4)
    assert_agrees(packed(estimator), estimator, labelled(ODD_ADS))


def test_labels_of_any_length_or_script_are_hashed_as_catboost_hashes_them():
    labels = ["", "500", "Škoda", *("é" * length for length in (5, 9, 20, 40, 90))]
    frame = pd.DataFrame({"make": labels * 10})
    estimator = cat(cat_features=["make"], one_hot_max_size=9).fit(frame, list(range(8)) * 10)
    assert len(set(estimator.predict(frame))) == len(labels)
    assert_agrees(packed(estimator), estimator, frame)


@pytest.mark.parametrize("fitted_as", [bool, str])
@pytest.mark.parametrize(("open_model", "one_hot_max_size"), [(packed, 64), (pickled, 2)])
def test_a_boolean_category_may_be_sent_in_any_form(fitted_as, open_model, one_hot_max_size):
    frame = labelled(FRAME)[["trim"]].assign(new=(np.arange(400) % 2 == 0))
    fitted_on = frame.astype({"new": fitted_as})
    estimator = cat(cat_features=["trim", "new"], one_hot_max_size=one_hot_max_size)
    estimator.fit(fitted_on, PRICE * (1 + frame.new))
    model = open_model(estimator)
    for sent in frame, frame.astype(str), frame.assign(new=frame.new.astype(str).str.lower()):
        np.testing.assert_allclose(ask(model, sent).value, estimator.predict(fitted_on))


def test_pipelines_pack():
    imputers = make_column_transformer(
        (SimpleImputer(strategy="constant", fill_value="unknown"), CATEGORIES),
        (StandardScaler(), NUMBERS),
    )
    for estimator in (
        make_pipeline(imputers, cat(cat_features=[0, 1], one_hot_max_size=64)),
        pipeline(StandardScaler(), OneHotEncoder(handle_unknown="ignore"), cat()),
    ):
        estimator.fit(FRAME, PRICE)
        assert_agrees(packed(estimator), estimator, ODD_ADS)


def test_statistics_of_categories_are_served_by_its_own_predict_which_refuses_null():
    estimator = cat(cat_features=CATEGORIES).fit(labelled(FRAME), PRICE)
    assert "CTR" in convert(estimator).reason
    model = pickled(estimator)
    assert_agrees(model, estimator, labelled(ODD_ADS))
    errors = errors_by_row(ask(model, ODD_ADS))
    assert sorted(errors) == np.flatnonzero(ODD_ADS[CATEGORIES].isna().any(axis=1)).tolist()


def test_explanations_equal_catboosts():
    from catboost import Pool

    estimator = cat().fit(FRAME[NUMBERS], PRICE)
    model = modelfile.loads(convert(estimator).artifact.data, explain=True)
    rows = FRAME[NUMBERS].head(20)
    _, contributions = model.explain(batch_of(rows), np.arange(20))
    expected = estimator.get_feature_importance(Pool(rows), type="ShapValues", thread_count=1)
    found = np.column_stack([contributions[name] for name in rows])
    np.testing.assert_allclose(found, expected[:, :-1], atol=0.01)
