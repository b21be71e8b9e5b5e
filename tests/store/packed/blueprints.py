"""Random models that use every part of the format, and the plainest way to score them."""

import math

import numpy as np

from hotset_store.packed.blueprint import Blueprint, Line, Table, blank_nodes
from hotset_store.packed.layout import ZERO

CODES = {3: 5, 4: 70}
"""How many codes each category has. The features before them are numbers."""

FEATURES = 5
VALUES = np.array([*np.arange(-4, 4.5, 0.5), ZERO, -ZERO, 2 * ZERO, 1e300, -1e300, np.nan])


def random_tree(random, splits, sets):
    nodes = blank_nodes(2 * splits + 1)
    nodes["value"] = random.normal(size=len(nodes)) / 10
    leaves = [0]
    for child in range(1, len(nodes), 2):
        at = leaves.pop(random.integers(len(leaves)))
        leaves += [child, child + 1]
        feature, chosen = int(random.integers(FEATURES if sets is not None else 3)), -1
        if feature in CODES:
            chosen = len(sets)
            sets.append(random.random(CODES[feature]) < 0.5)
        threshold, flags = random.choice(VALUES[:-1]), random.random(3) < [0.5, 0.2, 0.5]
        nodes[at] = feature, child - at, child + 1 - at, chosen, threshold, *flags, 0
    return nodes


def random_blueprint(seed, sizes, *, categories=True):
    random, sets = np.random.default_rng(seed), []
    trees = [random_tree(random, splits, sets if categories else None) for splits in sizes]
    terms = [Line(0, 0.3, 1.0, -2.0, 3.0, 0.7), Table(3, random.normal(size=CODES[3]))]
    return Blueprint(0.5, terms, np.concatenate([blank_nodes(0), *trees]), sets), trees


def random_rows(seed, rows):
    random = np.random.default_rng(seed)
    numbers = random.choice(VALUES, (3, rows))
    return np.vstack([numbers, *(random.integers(0, codes, rows) for codes in CODES.values())])


def plain_score(blueprint, trees, row):
    line, table = blueprint.terms
    x = row[line.feature]
    total = blueprint.intercept + table.effects[int(row[table.feature])]
    clipped = min(max(x, line.low), line.high)
    total += line.missing if math.isnan(x) else line.weight * (clipped - line.centre)
    for tree in trees:
        at = 0
        while tree[at]["left"]:
            feature, left, right, chosen, threshold, missing_left, zero, *_ = tree[at].item()
            x = row[feature]
            if chosen >= 0:
                goes_left = blueprint.sets[chosen][int(x)]
            elif math.isnan(x) or (zero and abs(x) <= ZERO):
                goes_left = missing_left
            else:
                goes_left = x <= threshold
            at += left if goes_left else right
        total += tree[at]["value"]
    return total


def score(scorer, matrix):
    results = np.empty((3, matrix.shape[1]))
    not_finite = scorer.score(np.ascontiguousarray(matrix), results)
    assert not_finite == np.count_nonzero(~np.isfinite(results[0]))
    return results
