"""Callers lose nothing when a cluster's process freezes, or stops under their calls."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import pytest

from hotset import Client
from tests.server.cluster.clusters import PRICES, Cluster, is_gone


@pytest.fixture(scope="module")
def cluster(store):
    with Cluster(store, 2, http="127.0.0.1:0") as cluster:
        yield cluster


def test_no_rest_call_fails_while_a_replica_drains(cluster):
    address = cluster.wait_for(r"REST is at http://(\S+),")[1]
    replica = cluster.child("replica-0")
    body = json.dumps({"inputs": [{"name": "x", "datatype": "FP64", "shape": [1], "data": [1]}]})

    def call_on(number):
        connection, replies = HTTPConnection(address, timeout=60), []
        while len(replies) < 5000 and not (is_gone(replica) and len(replies) > 5):
            if number == 0 and len(replies) == 20:
                replica.terminate()
            connection.request("POST", "/v2/models/make%2F1/infer", body)
            reply = connection.getresponse()
            replies.append((reply.status, reply.read()))
        connection.close()
        return replies

    with ThreadPoolExecutor(4) as pool:
        replies = [reply for some in pool.map(call_on, range(4)) for reply in some]
    assert {status for status, _ in replies} == {200}
    assert {json.loads(text)["outputs"][0]["data"][0] for _, text in replies} == {1001}
    assert "replica-0: draining" in cluster.log


def test_a_frozen_replica_is_replaced_and_its_calls_are_answered(cluster):
    cluster.wait_until_whole()
    frozen = cluster.child("replica-1")
    frozen.send_signal(signal.SIGSTOP)
    with Client(cluster.address, retries=0, timeout=120) as client:
        prices = [client.predict(key, {"x": 0}).value for key in PRICES]
    assert prices == list(PRICES.values())
    cluster.wait_for("replica-1 is down: it hung")
    cluster.wait_until_whole()
    assert is_gone(frozen)
    assert "replica-0 is down: it hung" not in cluster.log
