"""Other projects' clients against a real server. `make check-interop` installs and runs them."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.models import store_of
from tests.server.cluster.clusters import Cluster
from tests.web import WebServer, car_model

HERE = Path(__file__).parent
INSTALLED = os.environ.get("INTEROP")

pytestmark = pytest.mark.skipif(not INSTALLED, reason="run by `make check-interop`")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("store")
    store_of(path, {"vw": 1000}).publish("vw/golf", car_model())
    return path


@pytest.fixture(scope="module")
def server(store):
    with WebServer(store) as server:
        yield server


def run(*command, **variables):
    env = os.environ | {"NODE_PATH": f"{INSTALLED}/node_modules"} | variables
    done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def run_grpc_cases(address):
    report = run("node", "--test-reporter=tap", HERE / "grpc_cases.js", SERVER=address).stdout
    assert "# pass 21\n" in report, report


def test_node(server):
    run_grpc_cases(server.address)


def test_node_against_the_grpcio_transport(store):
    with WebServer(store, transport="grpcio") as server:
        run_grpc_cases(server.address)


def test_node_through_envoy(store):
    with Cluster(store, 2) as cluster:
        run_grpc_cases(cluster.address)


@pytest.mark.parametrize("peer", ["kserve", "mlserver"])
def test_a_peers_own_client(server, peer):
    python = Path(INSTALLED, peer, "bin", "python")
    done = run(python, "-I", HERE / f"{peer}_client.py", server.address, server.url.rstrip("/"))
    assert done.stdout.splitlines()[-1] == "ok"


def test_the_node_example(server):
    example = HERE.parents[1] / "examples" / "node-client" / "price.js"
    features = '{"year": 2017, "mileage": 1000, "fuel": null}'
    done = run("node", example, server.address, "vw/golf", features)
    assert (done.stdout, done.stderr) == ("2016.25 from vw/golf@1\n", "missing: fuel\n")
