"""Envoy's configuration, as a whole: its listeners and routes, in front of a ring."""

import os
from collections.abc import Mapping, Sequence

from hotset_protos import routing
from hotset_protos.limits import MAX_MESSAGE_BYTES
from hotset_server.cluster import segment_header
from hotset_server.cluster.ring import (
    Json,
    Ring,
    envoy_address,
    extension,
    grpc_cluster,
    http2_options,
    http_cluster,
    is_ip,
    single_cluster,
)
from hotset_server.config import Settings

GRPC, HTTP = "grpc", "http"

_LUA = "filters.http.lua"
_FRAMING_BYTES = 1024
# Envoy's `unavailable` and `cancelled` match only gRPC's statuses, so REST's 503 is named too.
_RETRY_ON = (
    "connect-failure",
    "refused-stream",
    "reset",
    "unavailable",
    "cancelled",
    "retriable-status-codes",
)


def for_replicas_elsewhere(
    settings: Settings, addresses: Sequence[str], ring: Ring, replica_ca: str | None
) -> Json:
    """With `replica_ca`, Envoy speaks TLS to the replicas, and shows them its own certificate."""
    cluster = grpc_cluster(GRPC, ring)
    if replica_ca:
        cluster["transport_socket"] = _tls_to_replicas(settings, ring, replica_ca)
    listener = _listener(GRPC, settings, addresses, ring, _ring_routes(GRPC))
    return {"static_resources": {"listeners": [listener], "clusters": [cluster]}}


def for_local_replicas(
    settings: Settings,
    addresses: Mapping[str, Sequence[str]],
    rings: Mapping[str, Ring],
    *,
    admin: str,
    heap_bytes: int,
) -> Json:
    """`addresses` and `rings` have an entry for GRPC, and may have one for HTTP."""
    clusters = [grpc_cluster(GRPC, rings[GRPC])]
    listeners = [_listener(GRPC, settings, addresses[GRPC], rings[GRPC], _ring_routes(GRPC))]
    if ring := rings.get(HTTP):
        clusters.append(http_cluster(HTTP, ring))
        clusters += [single_cluster(*replica) for replica in ring.addresses.items()]
        routes = [*_replica_routes([*ring.addresses]), *_ring_routes(HTTP)]
        listeners.append(_listener(HTTP, settings, addresses[HTTP], ring, routes))
    return {
        "static_resources": {"listeners": listeners, "clusters": clusters},
        "admin": {"address": envoy_address(admin)},
        "overload_manager": _overload_manager(heap_bytes),
    }


def _listener(
    name: str, settings: Settings, addresses: Sequence[str], ring: Ring, routes: list[Json]
) -> Json:
    manager = extension(
        "filters.network.http_connection_manager",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix=name,
        route_config={"virtual_hosts": [_virtual_host(ring, routes)]},
        http_filters=_filters(),
        # As on a lone server, a connection queues its own excess rather than have it refused.
        http2_protocol_options=http2_options() | {"max_concurrent_streams": settings.max_in_flight},
        stream_idle_timeout="0s",
        # Callers are outsiders, whose x-envoy headers may not change retries or timeouts.
        use_remote_address=True,
        generate_request_id=False,
    )
    chain: Json = {"filters": [manager]}
    if settings.tls_cert:
        chain["transport_socket"] = _tls_to_callers(settings, http1=name == HTTP)
    first, *others = map(_listening_address, addresses)
    return {
        "name": name,
        "address": first,
        "additional_addresses": [{"address": address} for address in others],
        # By default a second proxy would share the port, and take half of the calls.
        "enable_reuse_port": False,
        "filter_chains": [chain],
    }


def _listening_address(address: str) -> Json:
    place = envoy_address(address)
    if place["socket_address"]["address"] == "::":
        place["socket_address"]["ipv4_compat"] = True
    return place


def _filters() -> list[Json]:
    script = {"inline_string": segment_header.SCRIPT}
    return [
        extension(_LUA, "filters.http.lua.v3.Lua", default_source_code=script) | {"disabled": True},
        extension(
            "filters.http.router", "filters.http.router.v3.Router", suppress_envoy_headers=True
        ),
    ]


def _virtual_host(ring: Ring, routes: list[Json]) -> Json:
    if ring.discovered:
        told = {routing.REPLICA_HEADER: "%UPSTREAM_HOST%"}
    else:
        told = {
            routing.REPLICA_HEADER: "%UPSTREAM_HOST_NAME%",
            routing.REPLICAS_HEADER: str(len(ring.addresses)),
        }
    return {
        "name": "hotset",
        "domains": ["*"],
        "routes": routes,
        "request_headers_to_add": _headers({routing.PROXY_HEADER: "1"}),
        "response_headers_to_add": _headers(told),
    }


def _ring_routes(cluster: str) -> list[Json]:
    """The script runs only for a call that names its segment and not its shard."""
    elsewhere = extension(
        "retry_host_predicates.previous_hosts",
        "retry.host.previous_hosts.v3.PreviousHostsPredicate",
    )
    route = {
        "route": {
            "cluster": cluster,
            "hash_policy": [{"header": {"header_name": routing.SHARD_HEADER}}],
            "timeout": "0s",
            # Every call may safely be made twice. The next replica on the ring takes it.
            "retry_policy": {
                "retry_on": ",".join(_RETRY_ON),
                "retriable_status_codes": [503],
                "num_retries": 3,
                "retry_host_predicate": [elsewhere],
                "host_selection_retry_max_attempts": 32,
            },
        },
        # A request is retried only if all of it was kept.
        "request_body_buffer_limit": MAX_MESSAGE_BYTES + _FRAMING_BYTES,
    }
    by_segment = [
        {"name": routing.SEGMENT_HEADER, "present_match": True},
        {"name": routing.SHARD_HEADER, "present_match": False},
    ]
    enabled = {"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "config": {}}
    return [
        {
            "match": {"prefix": "/", "headers": by_segment},
            "typed_per_filter_config": {f"envoy.{_LUA}": enabled},
            **route,
        },
        {"match": {"prefix": "/"}, **route},
    ]


def _replica_routes(replicas: Sequence[str]) -> list[Json]:
    """Metrics and the status page are each replica's own; a random one's would mislead."""
    advice = {"inline_string": f"each replica has its own, as in /{replicas[0]}/metrics\n"}
    own: list[Json] = [
        {
            "match": {"prefix": f"/{replica}/"},
            "route": {"cluster": replica, "prefix_rewrite": "/", "timeout": "0s"},
        }
        for replica in replicas
    ]
    first_page = {"path_redirect": f"/{replicas[0]}/", "response_code": "FOUND"}
    return [
        *own,
        {"match": {"path": "/"}, "redirect": first_page},
        {"match": {"path": "/metrics"}, "direct_response": {"status": 404, "body": advice}},
    ]


def _headers(values: Mapping[str, str]) -> list[Json]:
    return [
        {"header": {"key": key, "value": value}, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD"}
        for key, value in values.items()
    ]


def _overload_manager(heap_bytes: int) -> Json:
    """Near its share of memory Envoy turns new calls away, as UNAVAILABLE, and clients retry."""
    heap = extension(
        "resource_monitors.fixed_heap",
        "resource_monitors.fixed_heap.v3.FixedHeapConfig",
        max_heap_size_bytes=heap_bytes,
    )

    def beyond(share: float, action: str) -> Json:
        trigger = {"name": heap["name"], "threshold": {"value": share}}
        return {"name": f"envoy.overload_actions.{action}", "triggers": [trigger]}

    return {
        "refresh_interval": "0.02s",
        "resource_monitors": [heap],
        "actions": [beyond(0.7, "shrink_heap"), beyond(0.8, "stop_accepting_requests")],
    }


def _tls_to_callers(settings: Settings, *, http1: bool) -> Json:
    context = _identity(settings) | {"alpn_protocols": ["h2", "http/1.1"] if http1 else ["h2"]}
    if settings.tls_client_ca:
        context["validation_context"] = {"trusted_ca": _file(settings.tls_client_ca)}
    return extension(
        "transport_sockets.tls",
        "transport_sockets.tls.v3.DownstreamTlsContext",
        common_tls_context=context,
        require_client_certificate=bool(settings.tls_client_ca),
    )


def _tls_to_replicas(settings: Settings, ring: Ring, authority: str) -> Json:
    names = [
        {"san_type": "IP_ADDRESS" if is_ip(host) else "DNS", "matcher": {"exact": host}}
        for host in dict.fromkeys(ring.hosts)
    ]
    trust = {"trusted_ca": _file(authority), "match_typed_subject_alt_names": names}
    context = _identity(settings) | {"alpn_protocols": ["h2"], "validation_context": trust}
    return extension(
        "transport_sockets.tls",
        "transport_sockets.tls.v3.UpstreamTlsContext",
        common_tls_context=context,
    )


def _identity(settings: Settings) -> Json:
    if not (settings.tls_cert and settings.tls_key):
        return {}
    pair = {"certificate_chain": _file(settings.tls_cert), "private_key": _file(settings.tls_key)}
    return {"tls_certificates": [pair]}


def _file(path: str) -> Json:
    return {"filename": os.path.abspath(path)}
