"""The upstream half of Envoy's configuration: which replicas there are, and how they are chosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any, Self

from hotset_server.transport.addresses import UNIX, host_of, port_of

Json = dict[str, Any]

ENTRIES_PER_REPLICA = 2

_POINTS_PER_REPLICA = 1024
_UNLIMITED = 2**30
_WINDOWS = {"initial_stream_window_size": 2**18, "initial_connection_window_size": 2**24}


@dataclass(frozen=True, slots=True)
class Ring:
    """The replicas that Envoy's ring hash spreads segments over."""

    addresses: dict[str, str]
    """Each is `host:port` or `unix:path`, under the name that fixes its place on the ring."""
    discovered: bool = False
    """The one address is a DNS name that stands for all the replicas."""

    @classmethod
    def of_hosts(cls, addresses: Sequence[str]) -> Self:
        return cls({address: address for address in addresses})

    @classmethod
    def of_service(cls, address: str) -> Self:
        return cls({address: address}, discovered=True)

    @property
    def hosts(self) -> list[str]:
        networked = (a for a in self.addresses.values() if not a.startswith(UNIX))
        return [host_of(address).strip("[]") for address in networked]


def grpc_cluster(name: str, ring: Ring) -> Json:
    http2 = http2_options()
    if ring.hosts:
        # A frozen replica's kernel still answers TCP keepalives, and no supervisor kills it.
        http2["connection_keepalive"] = {"interval": "15s", "timeout": "15s"}
    options = typed(
        "upstreams.http.v3.HttpProtocolOptions",
        explicit_http_config={"http2_protocol_options": http2},
    )
    return _hashed(name, ring, {"grpc_health_check": {}}) | {
        "typed_extension_protocol_options": {
            "envoy.extensions.upstreams.http.v3.HttpProtocolOptions": options
        }
    }


def http_cluster(name: str, ring: Ring) -> Json:
    check = {"host": "localhost", "path": "/v2/health/ready"}
    return _hashed(name, ring, {"http_health_check": check})


def single_cluster(name: str, address: str) -> Json:
    return _cluster(name, [{"endpoint": {"address": envoy_address(address)}}])


def http2_options() -> Json:
    """Windows far below Envoy's own, so that a backlog waits with its sender."""
    return dict(_WINDOWS)


def envoy_address(address: str) -> Json:
    if address.startswith(UNIX):
        return {"pipe": {"path": address.removeprefix(UNIX)}}
    host = host_of(address).strip("[]")
    return {"socket_address": {"address": host, "port_value": port_of(address)}}


def typed(kind: str, **fields: object) -> Json:
    return {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **fields}


def extension(name: str, kind: str, **fields: object) -> Json:
    return {"name": f"envoy.{name}", "typed_config": typed(kind, **fields)}


def is_ip(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def _hashed(name: str, ring: Ring, check: Json) -> Json:
    # Envoy shares a fixed number of points among the healthy hosts, so when one comes or goes the
    # others trade segments too. But on the smallest ring the lightest host gets one point and
    # the rest get points by weight. So each replica is listed twice, light and heavy, and then
    # its points are the same whoever else is there.
    entries = [
        {
            "endpoint": {"address": envoy_address(address), "hostname": replica},
            "load_balancing_weight": weight,
        }
        for replica, address in ring.addresses.items()
        for weight in (1, _POINTS_PER_REPLICA)
    ]
    ring_hash = extension(
        "load_balancing_policies.ring_hash",
        "load_balancing_policies.ring_hash.v3.RingHash",
        minimum_ring_size=1,
        consistent_hashing_lb_config={"use_hostname_for_hashing": not ring.discovered},
    )
    timing = {
        "interval": "1s",
        "no_traffic_interval": "1s",
        # Long, as a busy replica is not a dead one. A dead one refuses at once.
        "timeout": "5s",
        "unhealthy_threshold": 2,
        "healthy_threshold": 1,
    }
    cluster = _cluster(name, entries) | {
        "load_balancing_policy": {"policies": [{"typed_extension_config": ring_hash}]},
        "health_checks": [timing | check],
        "common_lb_config": {
            # Otherwise, with over half of the replicas down, Envoy would use those as well.
            "healthy_panic_threshold": {"value": 0},
            # And it would route by the old ring for a second after each change.
            "update_merge_window": "0s",
        },
    }
    if ring.hosts:
        keepalive = {"keepalive_time": 10, "keepalive_interval": 5, "keepalive_probes": 3}
        cluster["upstream_connection_options"] = {"tcp_keepalive": keepalive}
    if ring.discovered or not all(map(is_ip, ring.hosts)):
        cluster |= {
            "type": "STRICT_DNS",
            "dns_lookup_family": "V4_PREFERRED",
            "ignore_health_on_host_removal": True,
        }
    return cluster


def _cluster(name: str, entries: list[Json]) -> Json:
    # The replicas shed their own load. Envoy's defaults would allow just three retries at once.
    limits = ("max_connections", "max_pending_requests", "max_requests", "max_retries")
    return {
        "name": name,
        "type": "STATIC",
        "connect_timeout": "2s",
        "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": entries}]},
        "circuit_breakers": {"thresholds": [dict.fromkeys(limits, _UNLIMITED)]},
    }
