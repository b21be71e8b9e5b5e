"""Printed configurations. Those that name other hosts are only validated, never run."""

import json
import subprocess
from contextlib import ExitStack

import pytest

from hotset import Client, UnavailableError
from hotset_server.cluster.envoy import find_envoy
from tests.server.cluster.clusters import PRICES, envoy_running, free_address
from tests.servers import Server, eventually

ROWS = [(key, {"x": 1}) for key in list(PRICES)[:40]]


@pytest.fixture
def printed(hotset):
    return lambda *flags: json.loads(hotset("cluster", "--print-config", *flags).stdout)


@pytest.fixture(scope="module")
def replicas(store, pems):
    tls = {"tls_cert": pems.cert, "tls_key": pems.key, "tls_client_ca": pems.ca}
    with ExitStack() as stack:
        yield [stack.enter_context(Server(store, token="t", **tls)).address for _ in range(2)]


@pytest.fixture
def tls_flags(pems):
    return ["--tls-cert", pems.cert, "--tls-key", pems.key, "--replica-ca", pems.ca]


@pytest.mark.parametrize(
    "flags",
    [
        ["--hosts", "a.example:50051, b.example:50051,[::1]:9", "--listen", "[::]:50051"],
        ["--service", "hotset.default.svc.cluster.local:50051"],
    ],
)
def test_envoy_accepts_it(printed, flags, tls_flags, tmp_path):
    config = printed(*flags, *tls_flags)
    assert "admin" not in config
    (tmp_path / "envoy.yaml").write_text(json.dumps(config))
    command = [find_envoy(), "--mode", "validate", "-l", "warn", "-c", tmp_path / "envoy.yaml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_listed_hosts_are_sharded_and_summed_over_mutual_tls(printed, replicas, tls_flags, pems):
    config = printed("--hosts", ",".join(replicas), "--listen", free_address(), *tls_flags)
    with envoy_running(config) as address, Client(address, token="t", tls_ca=pems.ca) as client:
        eventually(lambda: not client.stats()["missing_replicas"])
        client.evict(*PRICES)
        assert client.predict_batch(ROWS) == [client.predict(*row) for row in ROWS]
        stats = client.stats()
    assert stats["resident_models"] == len(ROWS)
    assert {r["replica"] for r in stats["replicas"] if r["resident_models"]} == set(replicas)


def test_the_replicas_of_a_service_are_found_without_being_counted(
    printed, replicas, tls_flags, pems
):
    configs = [printed("--service", a, "--listen", free_address(), *tls_flags) for a in replicas]
    # In place of a name with two addresses, which would need a DNS server.
    first, second = (
        config["static_resources"]["clusters"][0]["load_assignment"]["endpoints"][0]["lb_endpoints"]
        for config in configs
    )
    first += second
    rows_before = {}
    for replica in replicas:
        with Client(
            replica, token="t", tls_ca=pems.ca, tls_cert=pems.cert, tls_key=pems.key
        ) as own:
            rows_before[replica] = own.stats()["rows"]
    with envoy_running(configs[0]) as address, Client(address, token="t", tls_ca=pems.ca) as client:

        def sharing():
            assert all(client.predict(*row).value for row in ROWS)
            each = client.stats()["replicas"]
            return {r["replica"] for r in each if r["rows"] > rows_before[r["replica"]]}

        eventually(lambda: sharing() == set(replicas))


def test_a_replica_certified_for_another_name_is_not_used(printed, replicas, tls_flags, pems):
    config = printed("--hosts", replicas[0], "--listen", free_address(), *tls_flags)
    config = json.loads(json.dumps(config).replace('"exact": "127.0.0.1"', '"exact": "127.0.0.2"'))
    with (
        envoy_running(config) as address,
        Client(address, token="t", tls_ca=pems.ca, retries=0) as client,
        pytest.raises(UnavailableError, match="no healthy upstream"),
    ):
        client.predict(*ROWS[0])


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("", "give --replicas N"),
        ("--replicas 0", "--replicas"),
        ("--replicas 2 --hosts a:1", "go with --print-config"),
        ("--print-config", "either --hosts"),
        ("--print-config --hosts a:1 --service b:1", "either --hosts"),
        ("--print-config --hosts a", "not an address"),
        ("--print-config --hosts a:70000", "not an address"),
        ("--print-config --hosts a:1,A:1", "given twice"),
        ("--print-config --hosts a:1 --policy lru", "--policy does not go with"),
        ("--print-config --hosts a:1 --listen proxy:1", "listens on an IP address"),
    ],
)
def test_wrong_usage_is_explained(hotset, flags, complaint):
    assert complaint in hotset("cluster", *flags.split(), expect=2).stderr
