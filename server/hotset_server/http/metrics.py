"""`GET /metrics`, for Prometheus. Figures are read when it asks, and no label names a segment."""

from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from hotset_server.engine.admin import Admin
from hotset_server.http.exchange import Endpoint, Exchange, Response, route
from hotset_server.open_inference.repository import version
from hotset_server.transport.context import ServerContext
from hotset_server.transport.traffic import LATENCY_BOUNDS

# Each metric's name after "hotset_", with its field of `Stats` and its help.
_COUNTERS = {
    "cache_hits": ("hits", "Accesses that found their model in memory."),
    "cache_misses": ("misses", "Accesses that waited for a load."),
    "shadow_lru_misses": ("shadow_lru_misses", "What LRU would have missed on the same traffic."),
    "cache_evictions": ("evictions", "Models evicted to make room."),
    "cache_declined": ("declined", "Models that were served once and not kept."),
    "loads": ("loads", "Models loaded."),
    "load_failures": ("load_failures", "Loads that failed."),
    "load_seconds": ("load_seconds", "Time spent loading models."),
    "rows": ("rows", "Rows priced."),
    "fallbacks": ("fallbacks", "Rows priced by a parent or the global model."),
    "predictor_failures": ("predictor_failures", "Failures of the cache's predictor."),
    "prefetches": ("prefetches", "Models loaded ahead of their requests."),
    "prefetches_used": ("prefetches_used", "Prefetched models that were then asked for."),
    "background_restarts": ("background_restarts", "Background tasks restarted after a failure."),
    "unseen_values": ("unseen_values", "Categories priced that the model never saw."),
    "out_of_range_values": ("out_of_range_values", "Numbers priced far outside the training data."),
    "missing_values": ("missing_values", "Features priced as missing."),
    "prefetches_wasted": ("prefetches_wasted", "Prefetched models that left unused."),
}
_GAUGES = {
    "resident_models": ("resident_models", "Models in the cache."),
    "resident_bytes": ("resident_bytes", "Memory of the models in the cache."),
    "cache_budget_bytes": ("cache_budget_bytes", "The most that the cache may hold just now."),
    "rss_bytes": ("rss_bytes", "Resident memory of the whole server."),
    "peak_rss_bytes": ("peak_rss_bytes", "The most resident memory since the start."),
    "memory_limit_bytes": ("memory_limit_bytes", "The limit on resident memory."),
    "load_seconds_saved": ("load_seconds_saved", "Load time that LRU would have spent, less ours."),
    "loads_in_flight": ("loading", "Models being loaded or waiting to be."),
}


class Metrics(Collector):
    """Serves the server's statistics and call meters in Prometheus's format."""

    def __init__(self, server_context: ServerContext) -> None:
        self._server_context = server_context
        self._version = version()
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def routes(self) -> list[Endpoint]:
        return [route("Metrics", "GET /metrics", self.scrape, urgent=True)]

    async def scrape(self, exchange: Exchange) -> Response:
        encode, content_type = choose_encoder(exchange.header(b"accept"))
        return Response(encode(self._registry), content_type)

    def collect(self) -> Iterator[Metric]:
        server_context, stats = self._server_context, Admin(self._server_context.engine).stats()
        yield from self._requests()
        for name, (field, text) in _COUNTERS.items():
            yield CounterMetricFamily(f"hotset_{name}", text, getattr(stats, field))
        for name, (field, text) in _GAUGES.items():
            yield GaugeMetricFamily(f"hotset_{name}", text, getattr(stats, field))
        yield GaugeMetricFamily(
            "hotset_requests_in_flight",
            "Requests being answered.",
            server_context.admission.in_flight,
        )
        connections = len(server_context.admission.connections)
        yield GaugeMetricFamily("hotset_connections", "Open connections.", connections)
        yield GaugeMetricFamily(
            "hotset_ready", "0 while warming or draining.", server_context.ready
        )
        if stats.release is not None:
            yield GaugeMetricFamily("hotset_release", "The live release.", stats.release)
        warnings = CounterMetricFamily(
            "hotset_feature_warnings", "Values priced with a warning.", labels=["kind", "feature"]
        )
        for count in stats.warnings:
            warnings.add_metric([count.kind, count.feature], count.values)
        yield warnings
        about = {"version": self._version, "policy": stats.policy, "kernel": stats.kernel}
        yield InfoMetricFamily("hotset_server", "What is running.", about)

    def _requests(self) -> Iterator[Metric]:
        labels = ["protocol", "method"]
        counts = CounterMetricFamily(
            "hotset_requests", "Calls, and messages of streams.", labels=[*labels, "status"]
        )
        times = HistogramMetricFamily(
            "hotset_request_duration_seconds", "From a call's start to its reply.", labels=labels
        )
        bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
        for meter in self._server_context.traffic.meters.values():
            for status, count in meter.statuses.items():
                counts.add_metric([meter.protocol, meter.method, status], count)
            if any(meter.buckets):
                buckets = list(zip(bounds, accumulate(meter.buckets), strict=True))
                times.add_metric([meter.protocol, meter.method], buckets, meter.seconds)
        yield from (counts, times)
