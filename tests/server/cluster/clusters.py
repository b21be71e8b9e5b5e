"""A real `hotset cluster`, and a real Envoy run from a printed configuration."""

import json
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import grpc
import psutil

from hotset_protos.routing import REPLICA_HEADER, SHARD_HEADER, shard_of
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_protos.v1.hotset_pb2_grpc import PredictionStub
from hotset_server.cluster.envoy import find_envoy
from hotset_server.cluster.ring import ENTRIES_PER_REPLICA, envoy_address
from tests.servers import Server, eventually

PRICES = {f"make/{number}": 1000 * number for number in range(200)}


class Cluster(Server):
    COMMAND = "cluster"

    def __init__(self, store, replicas, *flags, **settings):
        super().__init__(store, "--replicas", replicas, *flags, **settings)

    def child(self, name):
        """The latest process of that name."""
        self.wait_for(rf"started {name} ")
        pid = self.log.rpartition(f"started {name} (pid ")[2].partition(")")[0]
        return psutil.Process(int(pid))

    @property
    def family(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def wait_until_whole(self):
        eventually(lambda: not self.client.stats()["missing_replicas"], 120)


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as trial:
        return f"127.0.0.1:{trial.getsockname()[1]}"


def accepts(address):
    host, _, port = address.rpartition(":")
    with socket.socket() as caller:
        return caller.connect_ex((host, int(port))) == 0


def reached(channel, *headers):
    """The replica that answers a call with these headers."""
    describe = PredictionStub(channel).Describe
    _, call = describe.with_call(pb.DescribeRequest(), metadata=headers, timeout=60)
    return dict(call.initial_metadata())[REPLICA_HEADER]


def homes(address, keys):
    with grpc.insecure_channel(address) as channel:
        return {key: reached(channel, (SHARD_HEADER, str(shard_of(key)))) for key in keys}


@contextmanager
def envoy_running(config):
    """Yields its address. The configuration must name loopback addresses and nothing else."""
    place = config["static_resources"]["listeners"][0]["address"]["socket_address"]
    address = f"{place['address']}:{place['port_value']}"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "envoy.json")
        file.write_text(json.dumps(config))
        options = ["--concurrency", "1", "--log-level", "error", "--disable-hot-restart"]
        with subprocess.Popen([find_envoy(), "-c", file, *options]) as envoy:
            try:
                eventually(lambda: accepts(address))
                yield address
            finally:
                envoy.kill()


def round_robin(cluster):
    """A second Envoy before the same replicas, which takes them in turn."""
    arguments = cluster.child("envoy").cmdline()
    config = json.loads(Path(arguments[arguments.index("--config-path") + 1]).read_text())
    del config["admin"]
    (listener,), (upstream,) = config["static_resources"].values()
    listener["address"] = envoy_address(free_address())
    del upstream["load_balancing_policy"], upstream["health_checks"]
    (group,) = upstream["load_assignment"]["endpoints"]
    group["lb_endpoints"] = group["lb_endpoints"][::ENTRIES_PER_REPLICA]
    return envoy_running(config)
