import numpy as np
import pytest
from sklearn import ensemble, linear_model, preprocessing, tree
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, StandardScaler

from hotset_core.errors import InvalidArgumentError
from hotset_store.convert import convert
from tests.store.estimators import (
    AD,
    CATEGORIES,
    NUMBERS,
    ads,
    ask,
    assert_agrees,
    categorical,
    errors_by_row,
    lgbm,
    packed,
    pickled,
    pipeline,
)

ODD_ADS = ads(seed=1, nulls=True, unseen=True)[0]


def forest():
    return ensemble.RandomForestRegressor(4, random_state=0)


def one_hot(**options):
    return OneHotEncoder(**{"handle_unknown": "ignore", "sparse_output": False} | options)


def ordinal(**options):
    return OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1, **options)


def imputed(step, **options):
    return make_pipeline(SimpleImputer(**options), step)


def name_of(estimator):
    return type(estimator).__name__


@pytest.mark.parametrize(
    "estimator",
    [
        tree.DecisionTreeRegressor(),
        tree.DecisionTreeRegressor(max_leaf_nodes=30),
        tree.DecisionTreeRegressor(min_samples_split=1000),
        tree.ExtraTreeRegressor(random_state=0),
        forest(),
        ensemble.ExtraTreesRegressor(4, random_state=0),
        ensemble.HistGradientBoostingRegressor(max_iter=8),
        ensemble.HistGradientBoostingRegressor(max_iter=8, loss="poisson"),
    ],
    ids=name_of,
)
def test_trees_agree_with_missing_values(estimator):
    frame, price = ads(nulls=True)
    estimator.fit(frame[NUMBERS], price)
    assert_agrees(packed(estimator), estimator, ODD_ADS[NUMBERS])


@pytest.mark.parametrize(
    "estimator",
    [
        ensemble.GradientBoostingRegressor(n_estimators=8),
        ensemble.GradientBoostingRegressor(n_estimators=8, loss="huber", init="zero"),
        linear_model.LinearRegression(),
        linear_model.Ridge(fit_intercept=False),
        linear_model.Lasso(),
        linear_model.BayesianRidge(),
        make_pipeline(StandardScaler(), linear_model.GammaRegressor()),
        make_pipeline(StandardScaler(), linear_model.TweedieRegressor(power=0)),
        make_pipeline(StandardScaler(), linear_model.TweedieRegressor(power=2)),
        GridSearchCV(linear_model.Ridge(), {"alpha": [1, 10]}, cv=2),
    ],
    ids=name_of,
)
def test_models_that_refuse_nulls_agree_and_refuse_them_by_row(estimator):
    frame, price = ads()
    model = packed(estimator.fit(frame[NUMBERS], price))
    assert_agrees(model, estimator, ODD_ADS[NUMBERS].dropna())
    errors = errors_by_row(ask(model, ODD_ADS))
    assert sorted(errors) == np.flatnonzero(ODD_ADS[NUMBERS].isna().any(axis=1)).tolist()
    assert all("is null" in message for message in errors.values())


@pytest.mark.parametrize("scaler", ["passthrough", StandardScaler(), preprocessing.MinMaxScaler()])
def test_float32_comparisons_agree_on_either_side_of_every_rounding(scaler):
    frame, price = ads(150)
    rows = frame[["mileage"]].to_numpy() / 7
    estimator = make_pipeline(StandardScaler(with_mean=False), scaler, tree.DecisionTreeRegressor())
    estimator.fit(rows, price)
    inner = estimator[-1].tree_
    edges = inner.threshold[inner.feature >= 0].astype(np.float32)
    halfway = [(edges + np.nextafter(edges, to).astype(float)) / 2 for to in np.float32([-9, 9])]
    values = estimator[:-1].inverse_transform(np.concatenate([edges, *halfway])[:, None])
    nearby = np.vstack([values + ulps * np.spacing(values) for ulps in range(-4, 5)])
    assert_agrees(packed(estimator), estimator, nearby)


def test_a_number_too_large_for_float32_is_refused_as_the_original_refuses_it():
    frame, price = ads()
    model = packed(forest().fit(frame[NUMBERS], price))
    with pytest.raises(InvalidArgumentError, match=r'"mileage" is 1e\+39, which is too large'):
        model.predict_row("vw", AD | {"mileage": 1e39})


def test_histogram_boosting_agrees_on_its_native_categories():
    frame, price = ads(nulls=True)
    estimator = ensemble.HistGradientBoostingRegressor(max_iter=10, min_samples_leaf=3)
    estimator.fit(categorical(frame), price)
    assert_agrees(packed(estimator), estimator, categorical(ODD_ADS))


@pytest.mark.parametrize("last", [linear_model.Ridge, forest, lgbm])
@pytest.mark.parametrize(
    ("numbers", "categories"),
    [
        (imputed(StandardScaler()), OneHotEncoder(handle_unknown="ignore")),
        (imputed(preprocessing.MinMaxScaler(clip=True), strategy="median"), one_hot(drop="first")),
        (
            imputed(preprocessing.RobustScaler(), add_indicator=True),
            one_hot(handle_unknown="infrequent_if_exist", min_frequency=12),
        ),
        (
            make_pipeline(preprocessing.MaxAbsScaler(), SimpleImputer(strategy="constant")),
            imputed(one_hot(), strategy="most_frequent", add_indicator=False),
        ),
        (SimpleImputer(), ordinal(encoded_missing_value=-2, max_categories=9)),
        (SimpleImputer(), make_pipeline(imputed(ordinal(), strategy="constant"), StandardScaler())),
        (SimpleImputer(), preprocessing.TargetEncoder(target_type="continuous")),
    ],
    ids=["one-hot", "drop", "infrequent", "imputed", "ordinal", "scaled-ordinal", "target"],
)
def test_pipelines_agree_on_nulls_and_unseen_categories(numbers, categories, last):
    estimator = pipeline(numbers, categories, last()).fit(*ads(nulls=True))
    assert_agrees(packed(estimator), estimator, ODD_ADS)


def test_ordinal_codes_may_be_categories_to_the_final_model():
    frame, price = ads(nulls=True)
    boosting = ensemble.HistGradientBoostingRegressor(max_iter=5, categorical_features=[0, 1])
    for last, options in (boosting, {}), (lgbm(), {"lgbmregressor__categorical_feature": [0, 1]}):
        estimator = pipeline("passthrough", ordinal(), last).fit(frame, price, **options)
        assert_agrees(packed(estimator), estimator, ODD_ADS)


@pytest.mark.parametrize(("func", "inverse"), [(np.log, np.exp), (np.log1p, np.expm1)])
def test_a_log_target_packs_inside_or_outside_a_pipeline(func, inverse):
    def logged(regressor):
        return TransformedTargetRegressor(regressor, func=func, inverse_func=inverse)

    frame, price = ads(nulls=True)
    for estimator in (
        logged(pipeline(SimpleImputer(), one_hot(), linear_model.Ridge())).fit(frame, price),
        pipeline("passthrough", one_hot(), logged(forest())).fit(frame, price),
    ):
        assert_agrees(packed(estimator), estimator, ODD_ADS)
    estimator = logged(lgbm()).fit(categorical(frame), price)
    assert_agrees(packed(estimator), estimator, categorical(ODD_ADS))


@pytest.mark.parametrize(
    ("open_model", "last"), [(packed, linear_model.Ridge), (pickled, KNeighborsRegressor)]
)
def test_an_unseen_category_is_refused_by_row_where_the_original_refuses_it(open_model, last):
    estimator = pipeline(StandardScaler(), OneHotEncoder(), last()).fit(*ads())
    frame = ads(3)[0].assign(fuel=["Diesel", "Steam", None], trim="Trim 0")
    estimates = ask(open_model(estimator), frame)
    assert estimates.value[0] == pytest.approx(estimator.predict(frame.head(1))[0], rel=1e-9)
    errors = errors_by_row(estimates)
    assert 'feature "fuel" is "Steam", which is not one of the categories' in errors[1]
    assert 'feature "fuel" is null' in errors[2]


def test_none_is_null_where_that_is_what_the_encoder_was_fitted_on():
    frame, price = ads(nulls=True)
    frame[CATEGORIES] = frame[CATEGORIES].astype(object).where(frame[CATEGORIES].notna(), None)
    estimator = pipeline(SimpleImputer(), one_hot(), linear_model.Ridge()).fit(frame, price)
    assert estimator[0].transformers_[0][1].categories_[0][-1] is None
    assert_agrees(packed(estimator), estimator, frame)


def test_numbers_and_booleans_may_be_categories_and_dropped_columns_are_not_asked_for():
    frame, price = ads()
    frame = frame.assign(year=frame.year.astype(int), new=frame.mileage < 2e4)
    columns = make_column_transformer((one_hot(), ["year", "engine", "new"]))
    estimator = make_pipeline(columns, linear_model.Ridge()).fit(frame, price)
    model = packed(estimator)
    assert [feature.name for feature in model.features] == ["year", "engine", "new"]
    assert_agrees(model, estimator, frame)
    row = frame.head(1).assign(year=2017, engine=1.6, new=True)
    found = model.predict_row("vw", {"year": "2017.0", "engine": "1.60", "new": "TRUE"})
    assert (found[0], found[3].unseen) == (pytest.approx(estimator.predict(row)[0]), ())


def test_columns_may_be_chosen_by_position_in_an_array_of_objects():
    frame, price = ads()
    columns = make_column_transformer((one_hot(), [1, 3]), remainder=StandardScaler())
    estimator = make_pipeline(columns, forest()).fit(frame.to_numpy(), price)
    sent = frame.set_axis([f"f{index}" for index in range(5)], axis=1)
    expected = estimator.predict(frame.to_numpy())
    np.testing.assert_allclose(ask(packed(estimator), sent).value, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "reason"),
    [
        (pipeline("passthrough", one_hot(), KNeighborsRegressor()), "KNeighborsRegressor has no"),
        (pipeline(preprocessing.PolynomialFeatures(), one_hot(), forest()), "PolynomialFeatures"),
        (
            pipeline(SimpleImputer(missing_values=0), one_hot(), forest()),
            "takes 0 for a missing number",
        ),
        (
            make_pipeline(
                make_column_transformer((one_hot(), ["year"]), ("passthrough", ["year"])), forest()
            ),
            "both as a category and as a number",
        ),
        (
            TransformedTargetRegressor(
                pipeline("passthrough", one_hot(), forest()), func=np.sqrt, inverse_func=np.square
            ),
            "target's transform",
        ),
    ],
)
def test_what_has_no_packed_form_stays_joblib_and_says_why(estimator, reason):
    estimator.fit(*ads())
    assert reason in convert(estimator).reason
    frame = ads(50, seed=1, unseen=True)[0]
    assert_agrees(pickled(estimator), estimator, frame.assign(year=frame.year + 3))


def test_a_model_whose_predict_differs_from_its_parts_stays_joblib():
    frame, price = ads()
    estimator = linear_model.Ridge().fit(frame[NUMBERS].to_numpy(), price)
    estimator.predict = linear_model.Lasso().fit(frame[NUMBERS].to_numpy(), price).predict
    artifact, reason = convert(estimator)
    assert artifact.kind == "joblib"
    assert "differs on" in reason


@pytest.mark.parametrize(
    ("estimator", "reason"),
    [
        ({"model": 1}, "dict, which has no predict"),
        (forest(), "not fitted"),
        (linear_model.LogisticRegression().fit([[0], [1]], [0, 1]), "classifier"),
        (linear_model.Ridge().fit([[0], [1]], [[0, 1], [1, 2]]), "predicts 2 values"),
    ],
)
def test_what_is_not_a_fitted_regressor_is_refused(estimator, reason):
    with pytest.raises(InvalidArgumentError, match=reason):
        convert(estimator)
