"""`hotset stats`."""

from collections.abc import Iterator
from datetime import timedelta

from hotset.cli import options
from hotset.cli.console import JsonFlag, print_json, print_table, say
from hotset.client import control
from hotset.client.control import Report
from hotset_core.batch import WARNING_KINDS
from hotset_core.sizes import format_size


def command(
    server: options.Server = None,
    as_json: JsonFlag = False,
    token_file: options.TokenFile = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsClientCert = None,
    tls_key: options.TlsClientKey = None,
) -> None:
    """Show a server's cache and memory figures, or the sum of a cluster's."""
    with options.connect(server, token_file, tls_ca, tls_cert, tls_key) as channel:
        stats = channel.follow(control.stats())
    if as_json:
        print_json(stats)
        return
    print_table((), summary(stats), "<<")
    if "replicas" in stats:
        say()
        header = ("replica", "release", "hit rate", "rows", "models", "cache", "memory", "up for")
        print_table(header, map(_replica_row, stats["replicas"]))
        if missing := stats["missing_replicas"]:
            say(f"{missing} of {missing + len(stats['replicas'])} replicas did not answer")
    for error in stats["load_errors"][:5]:
        say(f"failed to load {error['segment']}: {error['message']}")


def summary(stats: Report) -> Iterator[tuple[str, str]]:
    size = {name: format_size(value) for name, value in stats.items() if name.endswith("_bytes")}
    hits, misses, lru_misses = stats["hits"], stats["misses"], stats["shadow_lru_misses"]

    def hit_rate(missed: int) -> str:
        return f"{1 - missed / (hits + misses):.1%}" if hits + misses else "-"

    if releases := _releases(stats):
        yield "release", releases
    yield (
        "hit rate",
        f"{hit_rate(misses)} ({hits:,} hits, {misses:,} misses) with {stats['policy']}",
    )
    saved = stats["load_seconds_saved"]
    loading = f"{abs(saved):.2f} s {'less' if saved < 0 else 'more'} loading"
    yield "LRU would have", f"{hit_rate(lru_misses)} ({lru_misses:,} misses), and {loading}"
    yield (
        "cache",
        f"{stats['resident_models']:,} models in {size['resident_bytes']} "
        f"of {size['cache_budget_bytes']}",
    )
    yield (
        "memory",
        f"{size['rss_bytes']} now, {size['peak_rss_bytes']} at its peak, "
        f"limit {size['memory_limit_bytes']}",
    )
    yield (
        "loads",
        f"{stats['loads']:,} in {stats['load_seconds']:.2f} s; {stats['evictions']:,} evictions, "
        f"{stats['declined']:,} not kept, {stats['load_failures']:,} failed",
    )
    yield "rows", f"{stats['rows']:,} priced, {stats['fallbacks']:,} of them by a fallback"
    for kind in WARNING_KINDS:
        if values := stats[f"{kind}_values"]:
            yield (
                kind.replace("_", " "),
                f"{values:,} value{'s' * (values != 1)}{_commonest(stats, kind)}",
            )
    if stats["background_restarts"]:
        yield "background tasks", f"{stats['background_restarts']:,} restarts; see the log"
    if stats["forecasts"]:
        yield (
            "prefetches",
            f"{stats['prefetches']:,}: {stats['prefetches_used']:,} used, "
            f"{stats['prefetches_wasted']:,} wasted",
        )
    if stats["predictor_failures"]:
        yield "predictor", f"{stats['predictor_failures']:,} failures: {stats['predictor_error']}"
    yield "kernel", stats["kernel"]


def _releases(stats: Report) -> str:
    """The live release; or each of them, while replicas are switching."""
    numbers = {replica["release"] for replica in stats.get("replicas", [stats])} - {None}
    return " and ".join(map(str, sorted(numbers)))


def _commonest(stats: Report, kind: str) -> str:
    counts = [count for count in stats["warnings"] if count["kind"] == kind]
    counts.sort(key=lambda count: -count["values"])
    listed = ", ".join(f"{count['feature']} {count['values']:,}" for count in counts[:3])
    return f" ({listed})" if listed else ""


def _replica_row(stats: Report) -> tuple[str, ...]:
    accesses = stats["hits"] + stats["misses"]
    return (
        stats["replica"],
        _releases(stats) or "-",
        f"{stats['hits'] / accesses:.1%}" if accesses else "-",
        f"{stats['rows']:,}",
        f"{stats['resident_models']:,}",
        format_size(stats["resident_bytes"]),
        format_size(stats["rss_bytes"]),
        str(timedelta(seconds=round(stats["uptime_seconds"]))),
    )
