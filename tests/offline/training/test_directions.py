import numpy as np
import polars as pl
import pytest

from hotset import InvalidArgumentError
from tests.offline.training.ads import ads
from tests.offline.training.runs import price, run


def table():
    """Price falls with mileage, and peaks at a middling size. Some mileages are missing."""
    frame = ads({"a/one": 500, "a/two": 500, "a/rare": 12, "b/rare": 12}, noise={"a/one": 0.1})
    random = np.random.default_rng(0)
    size, gone = random.random(len(frame)), pl.Series(random.random(len(frame)) < 0.03)
    return frame.with_columns(
        size=size,
        price=pl.col("price") * np.exp(-3 * (size - 0.55) ** 2),
        mileage=pl.when(~gone).then("mileage"),
    )


def steps(folder, name, values):
    """How each of some cars' prices changes along a sweep, whichever model answers."""
    cars = table().group_by("make", "model", maintain_order=True).head(10).drop(name)
    swept = cars.join(pl.DataFrame({name: values}), how="cross", maintain_order="left_right")
    return np.diff(price(folder, swept)["prediction"].to_numpy().reshape(len(cars), -1))


MILEAGES = np.linspace(-10_000, 150_000, 161)


def test_a_one_way_effect_is_found_and_holds_in_every_model(tmp_path):
    (found,) = run(tmp_path, table()).directions
    assert (found.feature, found.direction, found.constrained) == ("mileage", "decreasing", True)
    changes = steps(tmp_path, "mileage", MILEAGES)
    assert changes.max() <= 0
    assert (changes.sum(axis=1) < -1000).all()


def test_flags_overrule_the_search_and_the_data(tmp_path):
    (asked,) = run(tmp_path, table(), decreasing=["SIZE"], unconstrained=True).directions
    assert (asked.feature, asked.asked, asked.constrained) == ("size", True, True)
    assert asked.cost > 0.1
    assert steps(tmp_path, "size", np.linspace(-1, 2, 100)).max() <= 0
    assert steps(tmp_path, "mileage", MILEAGES).max() > 0


def test_a_costly_constraint_is_reported_and_left_off(tmp_path):
    frame = ads({"a/one": 700, "a/two": 200})
    reversed_mileage = pl.when(model="two").then(100_000 - pl.col("mileage"))
    (found,) = run(
        tmp_path, frame.with_columns(mileage=reversed_mileage.otherwise("mileage"))
    ).directions
    assert (found.direction, found.constrained) == ("decreasing", False)
    assert found.cost > 0.01


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"increasing": ["colour"]}, "not learned as a number; the numeric features are: mileage"),
        ({"decreasing": ["milage"]}, "milage"),
        ({"decreasing": ["mileage"], "increasing": ["Mileage"]}, "--increasing and --decreasing"),
    ],
)
def test_a_direction_that_cannot_hold_is_refused(tmp_path, flags, message):
    with pytest.raises(InvalidArgumentError, match=message):
        run(tmp_path, ads(), **flags)
    assert not (tmp_path / "store").exists()
