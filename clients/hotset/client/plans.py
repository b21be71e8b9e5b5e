"""Work that takes several calls, written once for both clients.

A plan is a generator. It yields calls that may be sent together, is given their replies in the
same order, and returns its result. Each client's link does the sending.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import TypeVar

from hotset.client.connection import Call, Reply
from hotset.client.placement import Placement, routing_key
from hotset.client.splitting import Split
from hotset_core.batch import Batch, Prices, Rows
from hotset_core.schema import Description, Feature
from hotset_protos.limits import MAX_LISTED
from hotset_protos.v1 import hotset_pb2 as pb

T = TypeVar("T")
Plan = Generator[Iterable[Call], list[Reply], T]

DESCRIBE_STORE = Call("Describe", pb.DescribeRequest())


def find_proxy(placement: Placement) -> Plan[bool]:
    """Whether the server is a sharding proxy. It is asked only once."""
    if placement.sharded is None:
        (reply,) = yield [DESCRIBE_STORE]
        placement.sharded = reply.message.sharded
    return bool(placement.sharded)


def price(placement: Placement, batch: Batch, *, fallback: bool, bulk: bool) -> Plan[Prices]:
    split = Split(batch, fallback=fallback, bulk=bulk)
    if split.mixed:
        yield from find_proxy(placement)
    parts: list[Rows] = []

    # One at a time, so that only the messages in flight are in memory.
    def calls() -> Iterator[Call]:
        for part, call in split.calls(placement):
            parts.append(part)
            yield call

    replies = yield calls()
    for part, reply in zip(parts, replies, strict=True):
        split.take(part, reply.message)
    return split.prices


def describe(placement: Placement, segments: Sequence[str]) -> Plan[Description]:
    """Routed like a batch, since a pickle has to be loaded to be described."""
    keys = dict.fromkeys(map(routing_key, segments))
    if len(keys) > 1:
        yield from find_proxy(placement)
    calls = [
        Call("Describe", pb.DescribeRequest(segments=page), shard)
        for shard, lane in placement.lanes(keys).items()
        for page in pages(lane)
    ]
    replies = yield calls or [DESCRIBE_STORE]
    placement.sharded = replies[0].message.sharded
    features = (
        Feature(feature.name, "category" if feature.categorical else "number", feature.unit)
        for reply in replies
        for feature in reply.message.features
    )
    return Description(tuple(replies[0].message.segment_by), tuple(dict.fromkeys(features)))


def pages(keys: Sequence[str]) -> Iterator[Sequence[str]]:
    return (keys[start : start + MAX_LISTED] for start in range(0, len(keys), MAX_LISTED))
