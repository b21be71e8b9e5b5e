"""Tokens, TLS and the HTTP port, through the proxy."""

import json
import ssl
from contextlib import closing
from http.client import HTTPSConnection

import pytest
import trustme

from hotset import Client, PermissionDeniedError, UnauthenticatedError, UnavailableError
from hotset_protos.routing import REPLICA_HEADER, SEGMENT_HEADER
from hotset_server.cluster.replica import ReplicaConfig
from hotset_server.config import load_settings
from hotset_server.transport.addresses import is_exposed
from tests.server.cluster.clusters import PRICES, Cluster

ROWS = [(key, {"x": 1}) for key in list(PRICES)[:20]]


@pytest.fixture(scope="module")
def cluster(store, pems):
    flags = ["--tls-cert", pems.cert, "--tls-key", pems.key, "--tls-client-ca", pems.ca]
    settings = {"token": "plain", "admin_token": "admin", "log_format": "json"}
    with Cluster(store, 2, *flags, "--http", "127.0.0.1:0", **settings) as cluster:
        yield cluster


@pytest.fixture
def connect(cluster, pems):
    def connect(token, **changes):
        tls = {"tls_ca": pems.ca, "tls_cert": pems.cert, "tls_key": pems.key} | changes
        return Client(cluster.address, token=token, retries=0, **tls)

    return connect


def test_the_token_guards_every_kind_of_call(connect):
    with connect("plain") as client:
        assert client.predict_batch(ROWS) == list(client.predict_stream(ROWS))
        assert len(client.stats()["replicas"]) == 2
        with pytest.raises(PermissionDeniedError):
            client.evict("make/1")
    with connect("admin") as client:
        client.evict(*PRICES)
        assert client.list_models() == []
    with connect("wrong") as client:
        for call in (client.stats, lambda: list(client.predict_stream(ROWS))):
            with pytest.raises(UnauthenticatedError):
                call()


def test_a_caller_needs_tls_and_a_certificate_from_the_authority(connect, tmp_path):
    stranger = tmp_path / "stranger.pem"
    trustme.CA().issue_cert("stranger").private_key_and_cert_chain_pem.write_to_path(stranger)
    for changes in (
        {"tls_ca": None, "tls_cert": None, "tls_key": None},
        {"tls_cert": None, "tls_key": None},
        {"tls_cert": stranger, "tls_key": stranger},
    ):
        with connect("plain", **changes) as client, pytest.raises(UnavailableError):
            client.predict(*ROWS[0])


def test_rest_follows_the_same_ring_and_each_replica_has_its_metrics(cluster, connect, pems):
    context = ssl.create_default_context(cafile=pems.ca)
    context.load_cert_chain(pems.cert, pems.key)
    web = HTTPSConnection(cluster.wait_for(r"REST is at https://(\S+),")[1], context=context)

    def fetch(path, body=None, **headers):
        headers |= {"authorization": "Bearer plain", "content-type": "application/json"}
        web.request("POST" if body else "GET", path, body and json.dumps(body), headers)
        response = web.getresponse()
        return response.status, response.getheader(REPLICA_HEADER), response.read().decode()

    with closing(web), connect("admin") as client:
        client.evict(*PRICES)
        client.predict_batch(ROWS)
        inputs = {"inputs": [{"name": "x", "datatype": "FP64", "shape": [1], "data": [1]}]}
        models = client.list_models()
        assert {model["replica"] for model in models} == {"replica-0", "replica-1"}
        for model in models:
            key = model["segment"]
            status, replica, text = fetch(
                f"/v2/models/{key}/infer", inputs, **{SEGMENT_HEADER: key}
            )
            assert (status, replica) == (200, model["replica"])
            assert json.loads(text)["outputs"][0]["data"] == [PRICES[key] + 1]
        assert [fetch(path)[0] for path in ("/", "/replica-0/", "/metrics")] == [302, 200, 404]
        first, second = client.stats()["replicas"]
        for replica in (first, second):
            status, _, text = fetch(f"/{replica['replica']}/metrics")
            assert status == 200
            assert f"hotset_resident_models {replica['resident_models']}.0" in text


def test_every_line_of_a_json_log_is_json(cluster):
    messages = [json.loads(line)["message"] for line in cluster.log.splitlines()]
    assert any(message.startswith("replica-1: ") for message in messages)


def test_replicas_behind_a_public_proxy_trust_nobody(store):
    with Cluster(store, 1, "--behind-proxy") as cluster:
        assert "there is no token" in cluster.log
        assert cluster.client.predict("make/1", {"x": 1}).value == 1001
        with pytest.raises(PermissionDeniedError, match="admin calls are off"):
            cluster.client.evict("make/1")


@pytest.mark.parametrize(
    ("line", "exposed"), [("", False), ('listen = "0.0.0.0:1"', True), ('http = "[::]:1"', True)]
)
def test_replicas_are_as_exposed_as_envoy_is_whatever_the_file_says_later(tmp_path, line, exposed):
    file = tmp_path / "hotset.toml"
    file.write_text(line)
    (replica_config,) = ReplicaConfig.for_all(1, tmp_path, load_settings(str(file)), str(file), {})
    file.write_text("")
    assert is_exposed(replica_config.read_settings()) == exposed
