from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError
from hotset_offline.forecast_training import labelling
from hotset_offline.forecast_training.log import tally
from hotset_server.forecast.history import CountHistory
from hotset_server.forecast.window import ForecastWindow
from tests.offline.forecast_training.traffic import daily_counts, log_of

ROWS = st.lists(st.tuples(st.integers(0, 24), st.sampled_from("abc"), st.integers(1, 3)))
WINDOWS = st.builds(ForecastWindow, st.just(1), st.integers(4, 6), st.integers(1, 3), st.booleans())


def as_counter(windows, labels):
    plain = np.nan_to_num(windows, nan=-1).tolist()
    return Counter(zip(map(tuple, plain), map(bool, labels), strict=True))


@given(ROWS, WINDOWS, st.integers(0, 12), st.integers(12, 25))
def test_windows_are_those_a_server_would_have_held(rows, window, start, stop):
    rows = [(0, "a", 1), *rows, (24, "b", 1)]
    buckets = [Counter() for _ in range(25)]
    for time, key, count in rows:
        buckets[time][key] += count

    history, windows, labels, newcomers = CountHistory.blank(window, -1), [], [], 0
    for moment, bucket in enumerate(buckets):
        ahead = buckets[moment : moment + window.horizon]
        if start <= moment <= stop - window.horizon and (all(ahead) or not window.empty_is_gap):
            coming = set().union(*ahead)
            windows += list(history.counts)
            labels += [key in coming for key in history.rows]
            newcomers += len(coming - set(history.rows))
        history = history.extended(moment, {k: [n, 1, 1] for k, n in bucket.items()}, window, 9)

    log, period = log_of(rows), range(start, stop)
    found = labelling.sample(log, window, period, most=1000, seed=0)
    assert as_counter(found.counts, found.labels) == as_counter(windows, labels)
    assert labelling.newcomers(log, window, period) == newcomers


def test_a_missing_bucket_is_neither_a_zero_nor_a_label():
    log = log_of([(time, "a", 5) for time in (0, 1, 3, 4)])
    found = labelling.sample(log, ForecastWindow(1, 4, 1), range(2, 5), most=10, seed=0)
    np.testing.assert_array_equal(found.counts, [[np.nan, 5, 5, np.nan], [5, 5, np.nan, 5]])
    assert found.labels.all()


def test_a_sample_is_capped_seeded_and_part_of_the_whole():
    log = tally([daily_counts()], 3600)
    whole, one, again, other = (
        labelling.sample(log, ForecastWindow(), range(len(log)), most, seed)
        for most, seed in [(10**6, 0), (300, 1), (300, 1), (300, 2)]
    )
    assert (len(one), one.available) == (300, len(whole))
    whole, one, again, other = (as_counter(e.counts, e.labels) for e in (whole, one, again, other))
    assert other != one == again <= whole


def test_a_large_log_keeps_some_keys_whole():
    frames = (
        pl.DataFrame({"time": hour, "key": [str(key) for key in range(500)], "count": 2})
        for hour in range(20)
    )
    log = tally(frames, 1, max_cells=2000)
    assert 200 < len(log.keys) <= 2000
    assert log.key_share < 1
    assert set(np.bincount(log.keys, log.counts)) == {40}


def test_a_stray_time_is_refused_quickly():
    with pytest.raises(ResourceExhaustedError, match="stray time"):
        log_of([(0, "a", 1), (1_700_000_000, "a", 1)])


def test_a_row_with_no_requests_shows_that_its_bucket_was_logged():
    assert log_of([(0, "a", 1), (1, "a", 0), (3, "a", 1)]).active.tolist() == [1, 1, 0, 1]
    with pytest.raises(InvalidArgumentError, match="no requests"):
        log_of([(0, "a", 0)])
