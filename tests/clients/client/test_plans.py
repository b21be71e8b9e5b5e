"""A batch that takes several calls, against servers whose release changes or that have none."""

from itertools import count

import grpc
import numpy as np
import pytest

import hotset
from hotset.client import control
from hotset.client.connection import Reply
from hotset_protos.v1 import hotset_pb2 as pb
from tests.clients.client.fakes import serving

# Each has other features, so each is a message.
ROWS = [("vw", {name: 1}) for name in "abcd"]


def priced_by(release, request):
    """Every price is the release's number."""
    rows = len(request.segments.codes) // 4
    prices = np.full(rows, release or 0, "<f8").tobytes()
    return pb.PredictBatchResponse(
        **dict.fromkeys(("prediction", "low", "high"), prices),
        outcome_codes=bytes(4 * rows),
        outcomes=[pb.Outcome(model="vw")],
        release=release,
    )


def switching(live, pruned=()):
    """Takes each unnamed call's release from `live`, and lists the releases that calls name."""
    named, live = [], iter(live)

    def predict_batch(request, context):
        if not request.HasField("release"):
            return priced_by(next(live), request)
        named.append(request.release)
        if request.release in pruned:
            context.abort(grpc.StatusCode.NOT_FOUND, f"release {request.release} has been pruned")
        return priced_by(request.release, request)

    return serving(PredictBatch=predict_batch), named


@pytest.mark.parametrize(
    ("live", "pruned", "release", "sent_again"),
    [
        ([0, 0, 0, 0], (), 0, []),
        ([0, 1, 1, 1], (), 1, [1]),
        ([5, 4, 6, 4], (), 4, [4, 4]),
        ([1, 1, 1, 2, 3, 4, 4, 4], [2], 4, [2, 4]),
    ],
)
def test_one_release_prices_a_batch(connect, live, pruned, release, sent_again):
    server, named = switching(live, pruned)
    with server as address, connect(address) as client:
        results = client.predict_batch(ROWS)
    assert {(result.value, result.release) for result in results} == {(release, release)}
    assert named == sent_again


def test_a_batch_gives_up_if_every_release_is_pruned_at_once(connect):
    server, _ = switching(count(), pruned=range(100))
    with (
        server as address,
        connect(address) as client,
        pytest.raises(hotset.NotFoundError, match="has been pruned"),
    ):
        client.predict_batch(ROWS)


@pytest.mark.parametrize("option", [{"release": 0}, {"explain": True}])
def test_a_server_that_ignores_an_option_gives_no_price(connect, option):
    old = serving(
        Predict=lambda *_: pb.PredictResponse(prediction=1),
        PredictBatch=lambda request, _: priced_by(None, request),
    )
    with old as address, connect(address) as client:
        assert client.predict_batch(ROWS)[0].release is None
        with pytest.raises(hotset.HotsetError, match="too old"):
            client.predict(*ROWS[0], **option)
        with pytest.raises(hotset.HotsetError, match="too old"):
            client.predict_batch(ROWS, **option)


@pytest.mark.parametrize(
    ("releases", "combined"), [((7, 7), 7), ((7, 8), None), ((None, None), None)]
)
def test_stats_are_combined_across_replicas(releases, combined):
    plan = control.stats()
    next(plan)
    first, second = (
        pb.Stats(
            release=release,
            missing_values=3,
            warnings=[{"kind": "missing", "feature": "x", "values": 3}],
        )
        for release in releases
    )
    plan.send([Reply(first, "replica-0", 2)])
    with pytest.raises(StopIteration) as end:
        plan.send([Reply(second, "replica-1", 2)])
    stats = end.value.value
    assert (stats["release"], stats["missing_values"]) == (combined, 6)
    assert stats["warnings"] == [{"kind": "missing", "feature": "x", "values": 6}]
    assert tuple(replica["release"] for replica in stats["replicas"]) == releases
