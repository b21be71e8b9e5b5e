"""Generated hourly counts with a daily rhythm: each key has its own busy hours."""

import numpy as np
import polars as pl

from hotset_offline.forecast_training.log import tally


def daily_counts(days=12, keys=24, seed=0):
    hour, key = np.mgrid[: 24 * days, :keys].reshape(2, -1)
    count = np.random.default_rng(seed).poisson(np.where((hour - key) % 24 < 4, 3, 0.02))
    frame = pl.DataFrame({"time": hour * 3600, "key": key, "count": count})
    return frame.filter(pl.col("count") > 0).with_columns(key=pl.format("make/m{}", "key"))


def log_of(rows, bucket=1):
    """From (time, key, count) triples."""
    return tally([pl.DataFrame(rows, ["time", "key", "count"], orient="row")], bucket)
