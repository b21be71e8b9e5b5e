import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

from hotset.publishing import Published, publish
from hotset_core.errors import InvalidArgumentError
from hotset_store.versioned import open_store


def test_each_publish_is_a_new_version_that_says_how_it_is_served(tmp_path):
    line, near = (kind.fit([[0], [1]], [5, 7]) for kind in (Ridge(), KNeighborsRegressor(1)))
    assert publish("VW/Golf", line, tmp_path) == Published("vw/golf", 1, "packed", "")
    reason = "KNeighborsRegressor has no packed form"
    assert publish("vw/golf", near, tmp_path) == Published("vw/golf", 2, "joblib", reason)
    store = open_store(tmp_path)
    assert store.load(store.current("vw/golf")).predict_row("vw/golf", {"f0": 0.9})[0] == 7


def test_an_unfitted_estimator_is_refused_before_a_store_is_made(tmp_path):
    with pytest.raises(InvalidArgumentError, match=r'"vw/golf": its Ridge is not fitted'):
        publish("vw/golf", Ridge(), tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_an_example_names_the_features_and_a_log_target_is_turned_back(tmp_path):
    line = Ridge(alpha=1e-12).fit([[2010], [2020]], np.log([1000, 4000]))
    example = pd.DataFrame({"year": [2015]})
    assert publish("golf", line, tmp_path, example=example, target_transform="log").kind == "packed"
    store = open_store(tmp_path)
    found = store.load(store.current("golf")).predict_row("golf", {"year": 2015.0})
    assert found[0] == pytest.approx(2000)
    with pytest.raises(InvalidArgumentError, match='it may be "log" or "log1p"'):
        publish("golf", line, tmp_path, target_transform="sqrt")
