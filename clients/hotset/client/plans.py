"""Work that takes several calls, written once for both clients.

A plan is a generator. It yields calls that may be sent together, is given their replies in the
same order or has a failure raised in it, and returns its result. A channel does the sending.
"""

import json
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from hotset.client.connection import Call, Reply
from hotset.client.option_fields import check_heeded, release_of
from hotset.client.placement import Placement, routing_key
from hotset.client.splitting import BatchSplit, Part
from hotset.request_options import RequestOptions
from hotset_core.batch import Batch, Prices
from hotset_core.derive import Derivation
from hotset_core.errors import NotFoundError
from hotset_core.schema import Description, Feature
from hotset_protos.limits import MAX_LISTED
from hotset_protos.v1 import hotset_pb2 as pb

T = TypeVar("T")
Plan = Generator[Iterable[Call], list[Reply], T]

DESCRIBE_STORE = Call("Describe", pb.DescribeRequest())

_ATTEMPTS_AT_ONE_RELEASE = 3

_Answers = list[tuple[Part, pb.PredictBatchResponse]]


def find_proxy(placement: Placement) -> Plan[bool]:
    """Whether the server is a sharding proxy. It is asked only once."""
    if placement.sharded is None:
        (reply,) = yield [DESCRIBE_STORE]
        placement.sharded = reply.message.sharded
    return bool(placement.sharded)


def price(
    placement: Placement, batches: Sequence[Batch], options: RequestOptions, *, bulk: bool = False
) -> Plan[list[Prices]]:
    """Price batches, all by one release.

    If none is named, each message is priced by its server's live release. Those nearly always
    agree, at no cost. If not, the messages that differ from the last are sent again, naming its.
    """
    splits = [BatchSplit(batch, bulk=bulk) for batch in batches]
    if any(split.mixed for split in splits):
        yield from find_proxy(placement)
    for attempts_left in reversed(range(_ATTEMPTS_AT_ONE_RELEASE)):
        answers = yield from _send_all(placement, splits, options)
        try:
            answers = yield from _from_one_release(answers, options)
            break
        except NotFoundError:  # That release has been pruned meanwhile.
            if not attempts_left:
                raise
    for part, reply in answers:
        all_failed = all(outcome.error.status for outcome in reply.outcomes)
        check_heeded(options, reply, explained=bool(reply.base) or all_failed)
        part.split.take(part.rows, reply)
    return [split.prices for split in splits]


def _send_all(
    placement: Placement, splits: Sequence[BatchSplit], options: RequestOptions
) -> Plan[_Answers]:
    parts: list[Part] = []

    # One at a time, so that only the messages in flight are in memory.
    def calls() -> Iterator[Call]:
        for split in splits:
            for part, call in split.calls(placement, options):
                parts.append(part)
                yield call

    replies = yield calls()
    return [(part, reply.message) for part, reply in zip(parts, replies, strict=True)]


def _from_one_release(answers: _Answers, options: RequestOptions) -> Plan[_Answers]:
    releases = [release for _, reply in answers if (release := release_of(reply)) is not None]
    if len(set(releases)) <= 1:
        return answers
    named = replace(options, release=releases[-1])
    kept = [(part, reply) for part, reply in answers if release_of(reply) == named.release]
    others = [part for part, reply in answers if release_of(reply) != named.release]
    replies = yield (part.split.call_for(part, named) for part in others)
    return kept + [(part, reply.message) for part, reply in zip(others, replies, strict=True)]


def describe(
    placement: Placement, segments: Sequence[str], release: int | None = None
) -> Plan[Description]:
    """Routed like a batch, since a pickle has to be loaded to be described."""
    options, keys = RequestOptions(release=release), dict.fromkeys(map(routing_key, segments))
    if len(keys) > 1:
        yield from find_proxy(placement)
    calls = [
        Call("Describe", pb.DescribeRequest(segments=page, release=release), shard)
        for shard, together in placement.group(keys).items()
        for page in pages(together)
    ]
    replies = yield calls or [Call("Describe", pb.DescribeRequest(release=release))]
    first = replies[0].message
    check_heeded(options, first)
    placement.sharded = first.sharded
    features = (_read_feature(feature) for reply in replies for feature in reply.message.features)
    return Description(tuple(first.segment_by), tuple(dict.fromkeys(features)), release_of(first))


def _read_feature(feature: pb.Feature) -> Feature:
    rule = Derivation.from_json(json.loads(feature.derivation)) if feature.derivation else None
    return Feature(
        feature.name,
        "category" if feature.categorical else "number",
        feature.unit,
        optional=feature.optional,
        derivation=rule,
    )


def pages(keys: Sequence[str]) -> Iterator[Sequence[str]]:
    return (keys[start : start + MAX_LISTED] for start in range(0, len(keys), MAX_LISTED))
