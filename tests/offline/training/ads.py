"""Small generated tables whose true prices are known."""

import numpy as np
import polars as pl

LEVELS = {"a/one": 10_000, "a/two": 30_000, "a/rare": 20_000, "b/rare": 5_000}
COUNTS = {"a/one": 200, "a/two": 200, "a/rare": 12, "b/rare": 12}


def worth(segment, mileage):
    return LEVELS[segment] * np.exp(-mileage / 100_000)


def ads(counts=COUNTS, seed=0, noise=None):
    """`noise` gives some segments another spread of log price than 0.03."""
    random, parts = np.random.default_rng(seed), []
    for segment, count in counts.items():
        make, model = segment.split("/")
        mileage = random.integers(0, 100_000, count)
        luck = random.lognormal(0, (noise or {}).get(segment, 0.03), count)
        columns = {
            "make": make,
            "model": model,
            "mileage": mileage,
            "colour": random.choice(["Red", "Blue", "Grey"], count),
            "price": (worth(segment, mileage) * luck).astype(int),
        }
        parts.append(pl.DataFrame(columns))
    return pl.concat(parts)
