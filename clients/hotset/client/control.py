"""The requests and replies of the calls that ask about or change a server."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from google.protobuf.message import Message

from hotset.client.connection import Call
from hotset_protos.limits import MAX_LISTED
from hotset_protos.routing import shard_of
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_store.keys import MAX_KEY_LENGTH, normalise_key
from hotset_store.schema import Description, Feature

Report = dict[str, Any]

STATS = Call("GetStats", pb.GetStatsRequest())
DESCRIBE_STORE = Call("Describe", pb.DescribeRequest())


def report(message: Message) -> Report:
    """Every field as a plain value, zeros included."""
    fields = {field.name: field for field in message.DESCRIPTOR.fields}
    values = {name: getattr(message, name) for name in fields}
    return {n: [*map(report, v)] if fields[n].message_type else v for n, v in values.items()}


def list_call(offset: int) -> Call:
    return Call("ListModels", pb.ListModelsRequest(offset=offset))


def segment_calls(method: str, segments: Iterable[str], *, unpin: bool = False) -> Iterator[Call]:
    """One for each segment, so that behind a proxy it reaches that segment's replica."""
    for key in map(normalise_key, segments):
        pin = method == "Pin"
        request = pb.PinRequest(unpin=unpin) if pin else pb.SegmentsRequest()
        request.segments.append(key)
        yield Call(method, request, shard_of(key))


def configure_call(**settings: str | int | None) -> Call:
    given = {name: str(value) for name, value in settings.items() if value is not None}
    return Call("Configure", pb.ConfigureRequest(**given))


def describe_calls(segments: Sequence[str]) -> Iterator[Call]:
    usable = [segment for segment in segments if len(segment) <= MAX_KEY_LENGTH]
    for start in range(0, max(len(usable), 1), MAX_LISTED):
        yield Call("Describe", pb.DescribeRequest(segments=usable[start : start + MAX_LISTED]))


def description(replies: Sequence[pb.DescribeResponse]) -> Description:
    features = (
        Feature(feature.name, "category" if feature.categorical else "number", feature.unit)
        for reply in replies
        for feature in reply.features
    )
    return Description(tuple(replies[0].segment_by), tuple(dict.fromkeys(features)))
