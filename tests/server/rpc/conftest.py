import grpc
import pytest

from hotset_protos.v1.hotset_pb2_grpc import PredictionStub
from tests.models import store_of
from tests.servers import Server
from tests.web import car_model


@pytest.fixture(scope="session", params=["ngh2", "grpcio"])
def transport(request):
    return request.param


@pytest.fixture(scope="session")
def server(tmp_path_factory, transport):
    store = tmp_path_factory.mktemp("store")
    store_of(store, {"vw/golf": 100}).publish("cars", car_model())
    with Server(store, transport=transport) as server:
        yield server


@pytest.fixture
def channel(server):
    with grpc.insecure_channel(server.address) as channel:
        yield channel


@pytest.fixture
def stub(channel):
    return PredictionStub(channel)
