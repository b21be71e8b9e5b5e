from collections import Counter

import numpy as np
import pytest

from hotset_core.batch import Outcome, Prices, Texts
from hotset_core.keys import lineage, normalise_key
from hotset_core.schema import Description, Feature

MILEAGE, FUEL = Feature("mileage", "number"), Feature("fuel", "category")


class Stand:
    """A pricer whose answers can be checked by eye: the sum of a row's features.

    A category counts for the length of its text, and a missing value for nothing.
    """

    def __init__(self):
        self.segment_by = ("make", "model")
        self.models = {"vw/golf": (MILEAGE, FUEL), "vw": (MILEAGE,)}
        self.batches = []

    def route(self, segment):
        return next((key for key in lineage(normalise_key(segment)) if key in self.models), None)

    def describe(self, segments=()):
        features = (item for key in segments for item in self.models.get(self.route(key), ()))
        return Description(self.segment_by, tuple(dict.fromkeys(features)))

    def price(self, batch, *, fallback=True, bulk=False):
        self.batches.append((len(batch), bulk))
        prices = Prices.blank(len(batch))
        for code, segment in enumerate(batch.segments.labels):
            rows, key = np.flatnonzero(batch.segments.codes == code), self.route(segment)
            fell_back = key != normalise_key(segment)
            if key is None or (fell_back and not fallback):
                error = f'no model for segment "{segment}"'
                prices.mark(rows, Outcome(status="NOT_FOUND", error=error))
                continue
            columns = [batch.columns[feature.name][rows] for feature in self.models[key]]
            prices.value[rows] = np.nansum([self.weigh(column, prices) for column in columns], 0)
            prices.mark(rows, Outcome(key, 3, fell_back))
        prices.low, prices.high = prices.value - 1, prices.value + 1
        return prices

    def weigh(self, column, prices):
        if not isinstance(column, Texts):
            return column
        prices.unseen += Counter(("fuel", text) for text in column.tolist() if text == "Steam")
        return [len(text or "") for text in column.tolist()]


@pytest.fixture
def pricer():
    return Stand()


@pytest.fixture
def write(tmp_path):
    def write_(text, name="ads.csv"):
        (path := tmp_path / name).write_text(text, encoding="utf-8")
        return path

    return write_
