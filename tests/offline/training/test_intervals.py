import numpy as np
import polars as pl
import pytest

from tests.offline.training.ads import ads
from tests.offline.training.runs import inside, price, run


def table(seed):
    """One segment is four times as noisy as the other, and worn cars four times as new ones."""
    frame = ads({"a/one": 4000, "a/two": 4000}, seed, noise={"a/one": 0, "a/two": 0})
    random = np.random.default_rng([seed, 1])
    spread = 0.01 * 4 ** (
        frame["mileage"].to_numpy() / 100_000 + (frame["model"] == "two").to_numpy()
    )
    power = random.normal(0, 1, len(frame))
    return frame.with_columns(
        power=power, price=pl.col("price") * random.lognormal(0.2 * power, spread)
    )


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intervals")
    return folder, run(folder, table(0), unconstrained=True)


def test_quiet_and_noisy_rows_are_covered_alike(trained):
    folder, report = trained
    priced = price(folder, table(1))
    for _, rows in priced.group_by("model", pl.col("mileage") // 34_000):
        assert 0.72 < inside(rows) < 0.88
    fresh = (priced["prediction"] - priced["price"]).abs().mean()
    assert report.per_segment.mae == pytest.approx(fresh, rel=0.2)
    assert report.per_segment.coverage == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize(
    "unknown",
    [["mileage"], ["power"], ["colour"], ["mileage", "power", "colour"], ["model"]],
    ids="+".join,
)
def test_half_described_cars_are_covered_as_often(trained, unknown):
    priced = price(trained[0], table(1).with_columns(**dict.fromkeys(unknown)))
    assert inside(priced) > 0.7
    if unknown != ["model"]:  # Either of two far-apart prices is right, so all or none are in.
        assert inside(priced) < 0.9
