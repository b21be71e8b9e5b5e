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
