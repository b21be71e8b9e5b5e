"""The part of `benchmarks.zoo` that has code of its own, on generated ads."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.zoo.models import entries
from benchmarks.zoo.trial import judge, with_more_columns

ENTRIES = {entry.name: entry for entry in entries()}
# Each column that a model ignores only adds types to try.
for name in [name for name in ENTRIES if name.startswith("a key")]:
    first = "engineSize" if "floats" in name else "model"
    ENTRIES[name] = ENTRIES[name]._replace(columns=[first, "year", "mileage"])

NEED_AN_EXAMPLE = ["a derived column", "a key, and year too", "category codes"]
NEED_NONE = [
    *("a key of text and year", "a key of floats", "a date as text", "a date", "own encoder"),
    *("own dummies", "all as text"),
    *("a table of booleans", "a negated boolean", "a step that writes in place", "downcast"),
    *("a step, then LightGBM", "category_encoders, target", "voting, a space in a name"),
]


@pytest.fixture(scope="module")
def ads():
    random = np.random.default_rng(0)
    choices = {
        "model": ["Panda", "Tipo", "Punto", "Doblo"],
        "transmission": ["Manual", "Automatic"],
        "fuelType": ["Petrol", "Diesel"],
        "year": range(2014, 2020),
        "mileage": range(1000, 90_000),
        "tax": [0, 20, 145],
        "mpg": [45.6, 58.9],
        "engineSize": [1.0, 1.6],
        "price": range(3000, 20_000),
    }
    frame = pd.DataFrame({name: random.choice(values, 212) for name, values in choices.items()})
    return with_more_columns(frame, 0)


@pytest.mark.parametrize("name", NEED_NONE)
def test_it_gives_its_own_answers_without_an_example(name, ads, tmp_path):
    (verdict,) = judge(ENTRIES[name], ads, 12, tmp_path, ("no example",)).values()
    assert verdict.outcome in ("packed", "joblib"), verdict.detail


@pytest.mark.parametrize("name", NEED_AN_EXAMPLE)
def test_it_asks_for_an_example_and_then_gives_its_own_answers(name, ads, tmp_path):
    without, given = judge(
        ENTRIES[name], ads, 12, tmp_path, ("no example", "frame example")
    ).values()
    assert without.outcome == "refused"
    assert "example" in without.detail
    assert given.outcome == "joblib", given.detail
