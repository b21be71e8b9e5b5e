from collections import Counter

import numpy as np
import pytest

from hotset_core.batch import Outcome, Prices, Texts
from hotset_core.errors import NotFoundError
from hotset_core.keys import lineage, normalise_key
from hotset_core.schema import Description, Feature

MILEAGE, FUEL = Feature("mileage", "number"), Feature("fuel", "category")


class FakePricer:
    """A pricer whose answers can be checked by eye: the sum of a row's features.

    A category counts for the length of its text, and a missing value for nothing. A number
    over a million is out of range.
    """

    def __init__(self):
        self.segment_by = ("make", "model")
        self.models = {"vw/golf": (MILEAGE, FUEL), "vw": (MILEAGE,)}
        self.batches = []
        self.live, self.releases = None, {None: 0}
        """What each kept release adds to every price."""

    def kept(self, release):
        if (release := self.live if release is None else release) not in self.releases:
            raise NotFoundError(f"release {release} has been pruned")
        return release

    def route(self, segment):
        return next((key for key in lineage(normalise_key(segment)) if key in self.models), None)

    def describe(self, segments=(), *, release=None):
        features = (item for key in segments for item in self.models.get(self.route(key), ()))
        return Description(self.segment_by, tuple(dict.fromkeys(features)), self.kept(release))

    def price(self, batch, *, fallback=True, bulk=False, release=None, explain=False):
        self.batches.append((len(batch), bulk))
        prices = Prices.blank(len(batch))
        prices.release = self.kept(release)
        base = self.releases[prices.release]
        for code, segment in enumerate(batch.segments.labels):
            rows, key = np.flatnonzero(batch.segments.codes == code), self.route(segment)
            fell_back = key != normalise_key(segment)
            if key is None or (fell_back and not fallback):
                error = f'no model for segment "{segment}"'
                prices.mark(rows, Outcome(status="NOT_FOUND", error=error))
                continue
            amounts = {f.name: self.weigh(f.name, batch, rows, prices) for f in self.models[key]}
            prices.value[rows] = base + sum(amounts.values())
            if explain:
                prices.explain(rows, np.full(len(rows), base), amounts)
            prices.mark(rows, Outcome(key, 3, fell_back))
        prices.low, prices.high = prices.value - 1, prices.value + 1
        return prices

    def weigh(self, name, batch, rows, prices):
        column = batch.columns.get(name, np.full(len(batch), np.nan))[rows]
        if isinstance(column, Texts):
            texts = column.tolist()
            prices.unseen += Counter((name, text) for text in texts if text == "Steam")
            prices.flagged("unseen", name)[rows] = [text == "Steam" for text in texts]
            column = np.array([len(text) if text else np.nan for text in texts])
        prices.flagged("missing", name)[rows] = np.isnan(column)
        prices.flagged("out_of_range", name)[rows] = column > 1e6
        return np.nan_to_num(column)


@pytest.fixture
def pricer():
    return FakePricer()


@pytest.fixture
def write(tmp_path):
    def write_(text, name="ads.csv"):
        (path := tmp_path / name).write_text(text, encoding="utf-8")
        return path

    return write_
