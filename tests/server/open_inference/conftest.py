import pytest

from tests.models import store_of
from tests.web import WebServer, car_model, sum_model

ODD_KEYS = ["vw/ready", "a/versions/2", "škoda/fabia", "100%", "a%2fb", "a b?c#d", ".."]


@pytest.fixture(scope="session")
def odd_keys():
    return ODD_KEYS


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("store")
    store = store_of(path, {"vw/golf": 100, "vw": 50} | dict.fromkeys(ODD_KEYS, 7))
    store.publish_many([("cars", car_model()), ("sum", sum_model(3))])
    return path


@pytest.fixture(scope="session")
def server(store):
    with WebServer(store) as server:
        yield server
