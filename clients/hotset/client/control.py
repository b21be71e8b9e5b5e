"""The plans that ask about or change a server, or all the replicas behind a proxy."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from google.protobuf.message import Message

from hotset.client.connection import Call, Reply
from hotset.client.plans import Plan, pages
from hotset_core.errors import InvalidArgumentError, UnavailableError
from hotset_core.keys import normalise_key
from hotset_core.sizes import parse_size
from hotset_protos.limits import MAX_LISTED
from hotset_protos.routing import SHARDS, shard_of
from hotset_protos.v1 import hotset_pb2 as pb

Report = dict[str, Any]

_STATS = Call("GetStats", pb.GetStatsRequest())
# A replica with a fair share of the ring escapes this many probes each once in e^16 times.
_PROBES_PER_REPLICA = 16


@dataclass(frozen=True, slots=True)
class _Replica:
    """A lone server is a replica with no name."""

    name: str
    shard: int
    """One that reaches it."""
    stats: Report

    def ask(self, call: Call) -> Plan[Any]:
        (reply,) = yield [replace(call, shard=self.shard)]
        if reply.replica != self.name:
            raise UnavailableError(f"{self.name} has just stopped answering; try again")
        return reply.message


def stats() -> Plan[Report]:
    replicas, missing = yield from _find_replicas()
    if not replicas[0].name:
        return replicas[0].stats
    each = [replica.stats for replica in replicas]
    total = {name: _combine(name, [figures[name] for figures in each]) for name in each[0]}
    breakdown = [{"replica": replica.name} | replica.stats for replica in replicas]
    return total | {"replicas": breakdown, "missing_replicas": missing}


def list_models() -> Plan[list[Report]]:
    replicas, _ = yield from _find_replicas()
    models: list[Report] = []
    for replica in replicas:
        start, label = len(models), {"replica": replica.name} if replica.name else {}
        while True:
            request = pb.ListModelsRequest(offset=len(models) - start)
            page = (yield from replica.ask(Call("ListModels", request))).models
            models += (_report(model) | label for model in page)
            if len(page) < MAX_LISTED:
                break
    return models


def load(method: str, segments: Iterable[str]) -> Plan[None]:
    """Warm or Pin: one call for each segment, so that it reaches that segment's replica."""
    kind = pb.PinRequest if method == "Pin" else pb.SegmentsRequest
    for key in map(normalise_key, segments):
        yield [Call(method, kind(segments=[key]), shard_of(key))]


def unpin(segments: Iterable[str]) -> Plan[None]:
    keys = [*map(normalise_key, segments)]
    return _tell_all([Call("Pin", pb.PinRequest(segments=p, unpin=True)) for p in pages(keys)])


def evict(segments: Iterable[str]) -> Plan[None]:
    keys = [*map(normalise_key, segments)]
    return _tell_all([Call("Evict", pb.SegmentsRequest(segments=p)) for p in pages(keys)])


def configure(**settings: str | int | None) -> Plan[None]:
    given = {name: str(value) for name, value in settings.items() if value is not None}
    replicas, missing = yield from _find_replicas()
    if missing:
        raise UnavailableError(
            f"only {len(replicas)} of {len(replicas) + missing} replicas answer, "
            "so nothing was changed"
        )
    if replicas[0].name:
        given = _divided(given, len(replicas))
    for replica in replicas:
        yield from replica.ask(Call("Configure", pb.ConfigureRequest(**given)))


def _tell_all(calls: Sequence[Call]) -> Plan[None]:
    """Fallbacks, failovers and calls with no header all leave copies on other replicas."""
    replicas, _ = yield from _find_replicas()
    for replica in replicas:
        for call in calls:
            yield from replica.ask(call)


def _find_replicas() -> Plan[tuple[list[_Replica], int]]:
    """The replicas that answer, found by trying one shard after another, and how many do not.

    This needs no way to a replica but the ring, so it works wherever the proxy does.
    """
    found: dict[str, _Replica] = {}
    last_find = 0
    for shard in range(SHARDS):
        (reply,) = yield [replace(_STATS, shard=shard)]
        if reply.replica not in found:
            found[reply.replica] = _Replica(reply.replica, shard, _report(reply.message))
            last_find = shard
        if _found_all(reply, len(found), probes_since=shard - last_find):
            break
    names = sorted(found, key=lambda name: (len(name), name))
    return [found[name] for name in names], max((reply.replicas or 0) - len(found), 0)


def _found_all(reply: Reply, found: int, probes_since: int) -> bool:
    if not reply.replica or found == reply.replicas:
        return True
    return probes_since >= _PROBES_PER_REPLICA * (found + 1)


def _combine(name: str, values: Sequence[Any]) -> Any:
    """One figure for the cluster. It has no release while its replicas are on different ones."""
    if name == "uptime_seconds":
        return max(values)
    if name == "load_errors":
        return sorted((e for errors in values for e in errors), key=lambda e: -e["time"])
    if name == "warnings":
        return _combine_warnings(count for counts in values for count in counts)
    if name == "release":
        return values[0] if len(set(values)) == 1 else None
    if isinstance(values[0], str):
        return ", ".join(dict.fromkeys(filter(None, values)))
    return sum(values)


def _combine_warnings(counts: Iterable[Report]) -> list[Report]:
    totals = Counter[tuple[str, str]]()
    for count in counts:
        totals[count["kind"], count["feature"]] += count["values"]
    return [
        {"kind": kind, "feature": feature, "values": values}
        for (kind, feature), values in totals.most_common()
    ]


def _divided(settings: Mapping[str, str], replicas: int) -> dict[str, str]:
    """Sizes are totals, as in the stats. A budget that is a share of the limit stays one."""
    if "%" in settings.get("memory_limit", ""):
        raise InvalidArgumentError(
            "memory_limit: replicas may share a machine, so give their total as a size, like 2GiB"
        )
    return {
        name: value if name == "policy" or "%" in value else str(parse_size(value) // replicas)
        for name, value in settings.items()
    }


def _report(message: Message) -> Report:
    """Every field as a plain value, zeros included. An optional one that is unset is None."""
    report: Report = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.message_type:
            value = [*map(_report, value)]
        elif field.has_presence and not message.HasField(field.name):
            value = None
        report[field.name] = value
    return report
