import math
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import OrdinalEncoder, StandardScaler

from hotset_core.batch import Batch, Texts
from hotset_core.derive import Words
from hotset_core.errors import InvalidArgumentError
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.model.inputs import Input, code_labels
from hotset_store.packed import blueprint as blueprints
from hotset_store.packed import kernel, writer
from hotset_store.packed.blueprint import Blueprint, Line, Table, blank_nodes
from hotset_store.packed.layout import MAX_EXPLAINED_DEPTH, Link
from hotset_store.packed.writer import pack
from tests.store.estimators import (
    CATEGORIES,
    NUMBERS,
    ads,
    batch_of,
    categorical,
    fitted_lgbm,
    lgbm,
    pipeline,
)
from tests.store.packed.blueprints import (
    FEATURES,
    INPUTS,
    explain,
    parts_of,
    plain_step,
    plain_term,
    random_blueprint,
    random_rows,
)


def explainers(blueprint, features=FEATURES):
    return [each.explainer(*parts_of(blueprint, features)) for each in kernel.AVAILABLE.values()]


def explained(artifact, frame):
    model = modelfile.loads(artifact.data, explain=True)
    batch, rows = batch_of(frame), np.arange(len(frame))
    return model.predict(batch, rows).value, *model.explain(batch, rows)


def expected_leaf(blueprint, tree, at, row, known):
    """The value and the cover below a node, averaging by cover over the features not known."""
    node = tree[at]
    if not node["left"]:
        return node["value"], float(node["cover"])
    steps = node["left"], node["right"]
    values, covers = zip(
        *(expected_leaf(blueprint, tree, at + step, row, known) for step in steps), strict=True
    )
    if node["feature"] in known:
        return values[steps.index(plain_step(blueprint, node, row))], sum(covers)
    return np.average(values, weights=covers if sum(covers) else None), sum(covers)


def shapley_by_definition(blueprint, trees, row):
    def worth(known):
        values = [[row[f]] if f in known else blueprint.background[f] for f in range(FEATURES)]
        terms = (np.mean([plain_term(t, x) for x in values[t.feature]]) for t in blueprint.terms)
        leaves = (expected_leaf(blueprint, tree, 0, row, known)[0] for tree in trees)
        return blueprint.intercept + sum(terms) + sum(leaves)

    sizes = range(FEATURES + 1)
    worths = {frozenset(s): worth(s) for n in sizes for s in combinations(range(FEATURES), n)}
    amounts = np.zeros(FEATURES)
    for known, value in worths.items():
        for feature in set(range(FEATURES)) - known:
            gain = worths[known | {feature}] - value
            amounts[feature] += gain / FEATURES / math.comb(FEATURES - 1, len(known))
    return worths[frozenset()], amounts


@settings(max_examples=15, deadline=None)
@given(
    seed=st.integers(0, 2**16),
    sizes=st.lists(st.sampled_from([0, 1, 2, 7, 31]), max_size=3),
    rows=st.sampled_from([1, 33]),
    symmetric=st.booleans(),
)
def test_every_kernel_gives_the_shapley_values_of_the_definition(seed, sizes, rows, symmetric):
    blueprint, trees = random_blueprint(seed, sizes, symmetric=symmetric)
    blueprint.background, matrix = random_rows(0, 9), random_rows(seed, rows)
    base, amounts = shapley_by_definition(blueprint, trees, matrix[:, -1])
    reference, *compiled = (explain(explainer, matrix) for explainer in explainers(blueprint))
    assert reference[0] == pytest.approx(base, abs=1e-12)
    np.testing.assert_allclose(reference[1][:, -1], amounts, atol=1e-12)
    for found in compiled:
        assert found[0] == pytest.approx(base, abs=1e-12)
        np.testing.assert_allclose(found[1], reference[1], atol=1e-12)


def test_contributions_are_lightgbms_own():
    estimator, frame = fitted_lgbm(), ads(70, 1, nulls=True, unseen=True)[0]
    expected = estimator.predict(categorical(frame), pred_contrib=True)
    _, base, contributions = explained(convert(estimator).artifact, frame)
    assert list(contributions) == list(frame)
    np.testing.assert_allclose(np.transpose([*contributions.values(), base]), expected, atol=1e-7)


def test_folding_a_scaler_and_an_encoder_into_the_trees_leaves_their_contributions():
    frame, price = ads()
    estimator = pipeline(StandardScaler(), OrdinalEncoder(), lgbm()).fit(frame, price)
    expected = estimator.predict(frame[:50], pred_contrib=True)
    _, base, contributions = explained(convert(estimator).artifact, frame[:50])
    found = [*(contributions[name] for name in CATEGORIES + NUMBERS), base]
    np.testing.assert_allclose(np.transpose(found), expected, atol=1e-7)


def test_paths_through_more_features_than_one_descent_covers_are_still_exact():
    rows = (np.random.default_rng(0).random((600, 30)) < 0.1) * 1.0
    estimator = lgbm(n_estimators=2, num_leaves=60).fit(rows, rows @ 1.4 ** np.arange(30))
    artifact = convert(estimator).artifact
    _, base, contributions = explained(artifact, pd.DataFrame(rows[:40]).add_prefix("f"))
    expected = estimator.predict(rows[:40], pred_contrib=True)
    assert estimator.booster_.trees_to_dataframe().node_depth.max() > 12
    np.testing.assert_allclose(np.transpose([*contributions.values(), base]), expected, atol=1e-9)


def test_a_tree_that_was_cut_to_fit_is_explained_as_the_whole(monkeypatch):
    blueprint, matrix = random_blueprint(3, [60])[0], random_rows(3, 20)
    whole = parts_of(blueprint)
    for module in blueprints, writer:
        monkeypatch.setattr(module, "MAX_SPLITS", 20)
    pieces = parts_of(blueprint)
    assert len(pieces.appendix) > len(whole.appendix)
    expected, found = (explain(kernel.open_explainer(*parts), matrix) for parts in (whole, pieces))
    assert found[0] == pytest.approx(expected[0], abs=1e-12)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-12)


@pytest.mark.parametrize("link", Link)
def test_amounts_are_in_the_targets_units_keep_their_signs_and_add_up_to_the_price(link):
    lines = [Line(0, 1.0, 0.0, -9, 9, 0.0), Line(1, -1.0, 0.0, -9, 9, 0.0)]
    artifact = pack(INPUTS[:2], Blueprint(0.5, lines, link=link), "a test")
    frame = pd.DataFrame({"a": [2, 0.5, 1, 1 + 1e-13, 0], "b": [0.5, 3, 1, 1, 0]})
    value, base, contributions = explained(artifact, frame)
    np.testing.assert_allclose(base + contributions["a"] + contributions["b"], value, rtol=1e-13)
    np.testing.assert_allclose(base, value[-1])
    np.testing.assert_array_equal(np.sign(contributions["a"]), np.sign(frame.a))
    np.testing.assert_allclose(contributions["a"] * frame.b, -contributions["b"] * frame.a)
    assert contributions["a"][3] == pytest.approx(contributions["a"][2], rel=1e-9)


def test_a_log_price_measured_from_year_zero_adds_up_or_is_refused():
    def by_year(weight):
        line = Line(0, weight, 0.0, -math.inf, math.inf, 0.0)
        blueprint = Blueprint(9 - 2017 * weight, [line], link=Link.EXP)
        return explained(pack(INPUTS[:1], blueprint, "a test"), pd.DataFrame({"a": [2017.0]}))

    value, base, contributions = by_year(0.5)
    assert base + contributions["a"] == pytest.approx(value, rel=1e-9)
    with pytest.raises(InvalidArgumentError, match="example rows"):
        by_year(-0.1)


def test_a_column_is_credited_with_all_that_is_derived_from_it_and_a_bad_row_with_nothing():
    inputs = [
        Input("make", code_labels(["vw", "bmw"]), key_part=0),
        Input("n:1", code_labels(["golf", "up"]), column="n", derivation=Words()),
        Input("n:2", code_labels(["golf gti", "golf s"]), column="n", derivation=Words(count=2)),
        Input("x"),
    ]
    tables = [Table(feature, np.array([0, 0, 1, -1]) * 10.0**feature) for feature in range(3)]
    model = modelfile.loads(pack(inputs, Blueprint(5, tables), "a test").data, explain=True)
    columns = {"n": Texts.of(["Golf S", "Golf GTI"]), "x": Texts.of(["1", "wrong"])}
    base, contributions = model.explain(Batch(Texts.of(["vw/golf"] * 2), columns), np.arange(2))
    np.testing.assert_equal(base, [5, np.nan])
    expected = {"make": [1, np.nan], "n": [-90, np.nan], "x": [0, np.nan]}
    np.testing.assert_equal(contributions, expected)


def chain(splits):
    nodes = blank_nodes(2 * splits + 1)
    nodes["left"][:-1:2], nodes["right"][:-1:2], nodes["cover"] = 1, 2, 1
    nodes["value"] = np.arange(len(nodes))
    return Blueprint(nodes=nodes)


def test_the_deepest_tree_that_is_allowed_is_explained():
    matrix = np.array([[0, 300, 2000.0]])
    for explainer in explainers(chain(MAX_EXPLAINED_DEPTH), 1):
        base, amounts = explain(explainer, matrix)
        np.testing.assert_allclose(base + amounts[0], [1, 301, 2 * MAX_EXPLAINED_DEPTH])


def test_a_model_that_cannot_be_explained_says_why_and_still_predicts():
    uncovered = chain(2)
    uncovered.nodes["cover"] = 0
    deep, shallow = (pack([Input("f0")], chain(n), "") for n in (MAX_EXPLAINED_DEPTH + 1, 2))
    neighbours = convert(KNeighborsRegressor(1).fit([[0], [1]], [1, 1])).artifact
    batch = batch_of(pd.DataFrame({"f0": [0.0]}))
    for artifact, loaded_to_explain, reason in [
        (pack([Input("f0")], uncovered, ""), True, "how many training rows"),
        (deep, True, "more than 512 splits deep"),
        (neighbours, True, "cannot be explained"),
        (shallow, False, "loaded without"),
    ]:
        model = modelfile.loads(artifact.data, explain=loaded_to_explain)
        assert model.predict_row("vw", {"f0": 0.0})[0] == 1
        with pytest.raises(InvalidArgumentError, match=reason):
            model.explain(batch, np.arange(1))
