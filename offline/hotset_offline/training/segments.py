"""The tree of segments: which rows belong to each, and which model answers for a row."""

from collections import defaultdict
from collections.abc import Container

import numpy as np

from hotset_core.batch import Rows, Texts, group_rows
from hotset_core.keys import GLOBAL, lineage


def depth_of(key: str) -> int:
    return 0 if key == GLOBAL else key.count("/") + 1


def rows_by_segment(keys: Texts) -> dict[str, Rows]:
    """The rows of each segment at every level, broadest first.

    A row with an empty part in its key belongs only to the levels above that part.
    """
    members: dict[str, list[Rows]] = defaultdict(list)
    for key, rows in zip(keys.labels, group_rows(keys.codes, len(keys.labels)), strict=True):
        for segment in lineage(key):
            if "" not in segment.split("/"):
                members[segment].append(rows)
    return {
        key: np.sort(np.concatenate(members[key]))
        for key in sorted(members, key=lambda key: (depth_of(key), key))
    }


def answered_by(keys: Texts, models: Container[str]) -> Texts:
    """For each row, the model that a server would fall back to."""
    answers = Texts.of(next(k for k in lineage(key) if k in models) for key in keys.labels)
    return Texts(answers.labels, answers.codes[keys.codes])
