"""How a cluster's settings are divided among its processes.

memory limit = the supervisor + Envoy + Envoy's heap + an equal share for each replica
"""

from dataclasses import replace
from pathlib import Path

from hotset_core.errors import InvalidArgumentError
from hotset_core.sizes import MIB, format_size
from hotset_server.config import Settings
from hotset_server.memory import sizing

_SUPERVISOR_BYTES = 40 * MIB
# Its code, and what the calls already let in may add to a heap that has reached its share.
_ENVOY_BYTES = 64 * MIB


def replica_name(index: int) -> str:
    """It fixes the replica's place on the ring and names its files, so it may never change."""
    return f"replica-{index}"


def envoy_heap(limit: int) -> int:
    """Mostly for the requests that it keeps in case it has to retry them."""
    return min(32 * MIB + limit // 32, 512 * MIB)


def replica_limit(limit: int, replicas: int) -> int:
    return (limit - _SUPERVISOR_BYTES - _ENVOY_BYTES - envoy_heap(limit)) // replicas


def check_limit(limit: int, replicas: int) -> None:
    needed = sizing.limit_for(cache_budget=0, largest_peak=0)
    if replica_limit(limit, replicas) < needed:
        least = replicas * needed // MIB
        while replica_limit(least * MIB, replicas) < needed:
            least += 1
        raise InvalidArgumentError(
            f"a memory limit of {format_size(limit)} is too small: with --replicas {replicas}, "
            f"the cluster needs {least}MiB before it holds any model"
        )


def share_of(whole: Settings, index: int, replicas: int) -> Settings:
    """One replica's part of the memory and cores, with files of its own.

    The disk cache keeps to its size however many share it, so it stays whole: a replica that
    stands in for a dead one finds its models there, even while the bucket is down.
    """
    check_limit(whole.memory_limit_bytes, replicas)
    name, budget = replica_name(index), whole.cache_budget
    return replace(
        whole,
        memory_limit=str(replica_limit(whole.memory_limit_bytes, replicas)),
        cache_budget=budget and str(whole.cache_budget_bytes // replicas),
        threads=max(whole.thread_count // replicas, 1),
        state_file=_own(whole.state_path, name),
        trace=_own(whole.trace, name),
        trace_max_size=whole.trace_max_size // replicas,
    )


def _own(file: str | Path | None, name: str) -> str | None:
    """trace.csv becomes trace.replica-0.csv."""
    if file is None:
        return None
    path = Path(file)
    return str(path.parent / f"{path.stem}.{name}{path.suffix}")
