import os
import shutil
import subprocess
import sys
import sysconfig
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset_store.packed import kernel, layout
from hotset_store.packed.blueprint import Blueprint, blank_nodes
from hotset_store.packed.layout import Link
from hotset_store.packed.writer import lay_out
from tests.store.packed.blueprints import (
    CODES,
    FEATURES,
    SPREAD,
    parts_of,
    plain_score,
    plain_term,
    random_blueprint,
    random_rows,
    score,
)

COMPILED = [name for name in kernel.AVAILABLE if name != "numpy"]
COMPILER = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cl").split()[0]
# The build and the import both fall back to NumPy in silence, so neither alone may cause a skip.
needs_compiled = pytest.mark.skipif(
    not (COMPILED or shutil.which(COMPILER)), reason="there is no C compiler"
)


def scorers(blueprint, features=FEATURES):
    body = parts_of(blueprint, features).body
    return [each.scorer(body) for each in kernel.AVAILABLE.values()]


@given(
    seed=st.integers(0, 2**16),
    sizes=st.lists(st.sampled_from([0, 1, 2, 7, 30, 500]), max_size=5),
    rows=st.sampled_from([0, 1, 2, 5, 17, 127, 128, 129, 300, 2049]),
    categories=st.booleans(),
    symmetric=st.booleans(),
)
def test_every_kernel_gives_the_same_bits_as_numpy_which_follows_the_trees(
    seed, sizes, rows, categories, symmetric
):
    blueprint, trees = random_blueprint(seed, sizes, categories=categories, symmetric=symmetric)
    matrix = random_rows(seed, rows)
    reference, *compiled = scorers(blueprint)
    expected = score(reference, matrix)
    plain = [plain_score(blueprint, trees, row) for row in matrix.T[:20].tolist()]
    np.testing.assert_allclose(expected[0, :20], plain, rtol=0, atol=1e-13)
    for scorer in compiled:
        np.testing.assert_array_equal(score(scorer, matrix), expected)


@pytest.mark.parametrize(
    ("link", "function"),
    [
        (Link.IDENTITY, np.positive),
        (Link.EXP, np.exp),
        (Link.EXPM1, np.expm1),
        (Link.SIGNED_SQUARE, lambda x: np.sign(x) * x**2),
    ],
)
def test_a_row_scores_the_same_alone_as_in_any_batch(link, function):
    blueprint, _ = random_blueprint(1, [5, 40, 900] * 2)
    matrix = random_rows(1, 300)
    sums = score(scorers(blueprint)[0], matrix)[0]
    blueprint.link, blueprint.interval = link, (-0.25, 0.5)
    for scorer in scorers(blueprint):
        batched = score(scorer, matrix)
        expected = function(sums + np.array([[0], [-0.25], [0.5]]))
        np.testing.assert_allclose(batched, expected, rtol=1e-14)
        alone = [scorer.score_row(row) for row in matrix.T[:20].tolist()]
        np.testing.assert_array_equal(np.transpose(alone), batched[:, :20])


def test_an_interval_is_scaled_by_the_rows_terms_and_gaps():
    blueprint, matrix = random_blueprint(1, [5, 9])[0], random_rows(1, 2100)
    matrix[0, :2048] = 1.0  # So that the first block has no gap in this feature.
    sums = score(scorers(blueprint)[0], matrix)[0]
    absent = np.isnan(matrix) | (matrix < 2) & np.isin(range(FEATURES), [*CODES])[:, None]
    gaps = sum(weight * (absent[one] & absent[other]) for one, other, weight in SPREAD.gaps)
    rows = np.vstack([matrix, sums]).T.tolist()
    logs = [sum(plain_term(term, row[term.feature]) for term in SPREAD.terms) for row in rows]
    scales = np.sqrt(np.exp(2 * (SPREAD.intercept + np.array(logs))) + gaps**SPREAD.power)
    blueprint.link, blueprint.interval, blueprint.spread = Link.EXP, (-0.25, 0.5), SPREAD
    for scorer in scorers(blueprint):
        batched = score(scorer, matrix)
        np.testing.assert_allclose(batched, np.exp(sums + [[0], [-0.25], [0.5]] * scales), 1e-13)
        alone = [scorer.score_row(row) for row in matrix.T[-20:].tolist()]
        np.testing.assert_array_equal(np.transpose(alone), batched[:, -20:])


def test_only_trees_that_are_all_symmetric_are_stored_with_one_split_for_each_level():
    blueprint, trees = random_blueprint(0, [63, 7], categories=False, symmetric=True)
    compact = len(parts_of(blueprint).body)
    blueprint.nodes["value"][30] = trees[0]["value"][30] = 0.25
    assert len(parts_of(blueprint).body) - compact >= 8 * (63 - 6 + 7 - 3)
    matrix = random_rows(0, 200)
    plain = [plain_score(blueprint, trees, row) for row in matrix.T.tolist()]
    np.testing.assert_allclose(score(scorers(blueprint)[-1], matrix)[0], plain, atol=1e-13)


def test_more_trees_than_cursors_are_all_added():
    blueprint, trees = random_blueprint(2, [1] * 2100)
    row = random_rows(2, 1)[:, 0].tolist()
    for scorer in scorers(blueprint):
        assert scorer.score_row(row)[0] == pytest.approx(plain_score(blueprint, trees, row))


def test_a_tree_with_more_splits_and_thresholds_than_16_bits_count_is_still_exact():
    depth = 17
    nodes, at = blank_nodes(2 ** (depth + 1) - 1), np.arange(2**depth - 1)
    level = np.log2(at + 1).astype(int)
    nodes["left"][at], nodes["right"][at] = at + 1, at + 2
    nodes["value"][at] = (2 * (at + 1 - 2**level) + 1) * 2 ** (depth - 1 - level) - 1
    nodes["value"][len(at) :] = np.arange(2**depth)
    values = np.random.default_rng(0).permutation(2**depth)[:3000].astype(float)
    values[:4] = 0, 65534, 65535, 2**depth - 1
    for scorer in scorers(Blueprint(nodes=nodes), 1):
        np.testing.assert_array_equal(score(scorer, values[None])[0], values)


def test_more_sets_than_one_slot_holds_are_still_exact():
    sets = list(np.random.default_rng(0).random((40, 40_000)) < 0.5)
    assert len(sets) * 40_000 // 16 > layout.MAX_COUNT
    nodes = blank_nodes(3 * len(sets))
    nodes["left"][::3], nodes["right"][::3], nodes["set"][::3] = 1, 2, range(len(sets))
    nodes["value"][1::3] = 2.0 ** np.arange(len(sets))
    codes = np.arange(0, 40_000, 39)
    expected = nodes["value"][1::3] @ np.array(sets)[:, codes]
    for scorer in scorers(Blueprint(nodes=nodes, sets=sets), 1):
        np.testing.assert_array_equal(score(scorer, codes[None].astype(float))[0], expected)


@needs_compiled
def test_the_kernel_is_compiled_wherever_there_is_a_compiler():
    assert COMPILED, "the C extension was not built, or does not load"


@needs_compiled
def test_the_compiled_kernel_refuses_arrays_of_the_wrong_shape_or_type():
    scorer, matrix = scorers(random_blueprint(0, [3])[0])[-1], random_rows(0, 4)
    for wrong in (
        matrix[:-1],
        matrix[:, :3].copy(),
        np.zeros((5, 4), "f4"),
        np.asfortranarray(matrix),
    ):
        with pytest.raises(ValueError, match=r"float64|contiguous"):
            scorer.score(wrong, np.empty((3, 4)))
    with pytest.raises(ValueError, match="list of 5"):
        scorer.score_row([1.0])
    with pytest.raises(TypeError):
        scorer.score_row(["1"] * FEATURES)
    with pytest.raises(TypeError, match="able to change"):
        kernel.AVAILABLE["c"].scorer(bytearray(lay_out(Blueprint(), 1).body))


@needs_compiled
def test_other_threads_run_while_a_batch_is_scored():
    scorer, matrix = scorers(random_blueprint(0, [60] * 20)[0])[-1], random_rows(0, 300_000)
    results = np.full((3, matrix.shape[1]), np.nan)
    saw_it_half_done = False
    for _ in range(20):
        thread = threading.Thread(target=scorer.score, args=(matrix, results))
        thread.start()
        while thread.is_alive():
            saw_it_half_done |= not np.isnan(results[0, 0]) and np.isnan(results[0, -1])
        if saw_it_half_done:
            break
        results.fill(np.nan)
    assert saw_it_half_done


@pytest.mark.parametrize(
    ("setting", "prelude", "printed"),
    [
        ("numpy", "", "numpy"),
        ("", "import sys; sys.modules['hotset_store.packed._kernel'] = None", "numpy"),
        ("", "", list(kernel.AVAILABLE)[-1]),
        ("gpu", "", 'HOTSET_KERNEL is "gpu"; this installation has numpy'),
    ],
)
def test_the_kernel_is_the_best_there_is_unless_one_is_named(setting, prelude, printed):
    script = f"{prelude}\nfrom hotset_store.packed import kernel; print(kernel.NAME)"
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"HOTSET_KERNEL": setting},
        capture_output=True,
        text=True,
    )
    assert printed in (done.stdout + done.stderr).splitlines()[-1]
