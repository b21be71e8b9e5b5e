"""Random models that use every part of the format, and the plainest way to score them."""

import math

import numpy as np

from hotset_store.model.inputs import Input, code_labels
from hotset_store.packed.blueprint import SUM, Blueprint, Gap, Line, Spread, Table, blank_nodes
from hotset_store.packed.layout import ZERO
from hotset_store.packed.writer import lay_out

CODES = {3: 5, 4: 70}
"""How many codes each category has. The features before them are numbers."""

FEATURES = 5
VALUES = np.array([*np.arange(-4, 4.5, 0.5), ZERO, -ZERO, 2 * ZERO, 1e300, -1e300, np.nan])
INPUTS = [
    Input(name, code_labels(f"{name}{n}" for n in range(CODES[at] - 2)) if at in CODES else None)
    for at, name in enumerate("abcde")
]
SPREAD = Spread(
    -0.5,
    [Line(SUM, 0.2, 0.5, -1.0, 1.0, 0.0), Table(3, np.linspace(0.4, 0, CODES[3]))],
    [Gap(4, 4, 0.25), Gap(0, 0, 0.5), Gap(0, 3, 2.0), Gap(1, 0, 0.125)],
    0.8,
)


def random_test(random, sets):
    feature, chosen = int(random.integers(FEATURES if sets is not None else 3)), -1
    if feature in CODES:
        chosen = len(sets)
        sets.append(random.random(CODES[feature]) < 0.5)
    return feature, chosen, random.choice(VALUES[:-1]), *(random.random(3) < [0.5, 0.2, 0.5])


def random_tree(random, splits, sets, symmetric):
    """A symmetric tree has the most levels that fit in so many splits."""
    depth = int(math.log2(splits + 1))
    nodes = blank_nodes(2 ** (depth + 1) - 1 if symmetric else 2 * splits + 1)
    nodes["value"] = random.normal(size=len(nodes)) / 10
    # As in CatBoost's trees, no training row reached some leaves.
    nodes["cover"] = random.integers(0, 4, len(nodes)) ** 3
    nodes["cover"][-1] += 1
    levels = [random_test(random, sets) for _ in range(depth * symmetric)]
    leaves = [0]
    for child in range(1, len(nodes), 2):
        at = leaves.pop(0 if symmetric else random.integers(len(leaves)))
        leaves += [child, child + 1]
        feature, *test = levels[int(math.log2(at + 1))] if symmetric else random_test(random, sets)
        nodes[at] = feature, child - at, child + 1 - at, *test, 0
    return nodes


def random_blueprint(seed, sizes, *, categories=True, symmetric=False):
    random, sets = np.random.default_rng(seed), []
    trees = [random_tree(random, n, sets if categories else None, symmetric) for n in sizes]
    terms = [Line(0, 0.3, 1.0, -2.0, 3.0, 0.7), Table(3, random.normal(size=CODES[3]))]
    nodes = np.concatenate([blank_nodes(0), *trees])
    return Blueprint(0.5, terms, nodes, sets, sentinels={2: (1, 2)}, symmetric=symmetric), trees


def parts_of(blueprint, features=FEATURES):
    return lay_out(blueprint, features, [feature for feature in CODES if feature < features])


def random_rows(seed, rows):
    random = np.random.default_rng(seed)
    numbers = random.choice(VALUES, (3, rows))
    return np.vstack([numbers, *(random.integers(0, codes, rows) for codes in CODES.values())])


def plain_term(term, x):
    if isinstance(term, Table):
        return term.effects[int(x)]
    clipped = min(max(x, term.low), term.high)
    return term.missing if math.isnan(x) else term.weight * (clipped - term.centre)


def plain_step(blueprint, node, row):
    """How far ahead the child lies that the row goes to."""
    feature, left, right, chosen, threshold, missing_left, zero, sentinel_left, _ = node.item()
    x = row[feature]
    low, high = blueprint.sentinels.get(feature, (-ZERO, ZERO))
    if chosen >= 0:
        goes_left = blueprint.sets[chosen][int(x)]
    elif zero and low <= x <= high:
        goes_left = sentinel_left if feature in blueprint.sentinels else missing_left
    else:
        goes_left = missing_left if math.isnan(x) else x <= threshold
    return left if goes_left else right


def plain_score(blueprint, trees, row):
    total = blueprint.intercept + sum(plain_term(t, row[t.feature]) for t in blueprint.terms)
    for tree in trees:
        at = 0
        while tree[at]["left"]:
            at += plain_step(blueprint, tree[at], row)
        total += tree[at]["value"]
    return total


def score(scorer, matrix):
    results = np.empty((3, matrix.shape[1]))
    not_finite = scorer.score(np.ascontiguousarray(matrix), results)
    assert not_finite == np.count_nonzero(~np.isfinite(results[0]))
    return results


def explain(explainer, matrix):
    """The base, and a line of amounts for each feature."""
    amounts = np.full(matrix.shape, np.nan)
    return explainer.explain(np.ascontiguousarray(matrix), amounts), amounts
