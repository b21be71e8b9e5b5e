"""The `hotset.v1.Prediction` service."""

import json
import math

from hotset_core.batch import NO_WARNINGS, Value
from hotset_core.schema import Feature
from hotset_protos.limits import MAX_FEATURES, MAX_LISTED
from hotset_protos.routing import PROXY_HEADER
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_server.engine import Engine
from hotset_server.rpc import batch_wire
from hotset_server.rpc.methods import Method, Streaming, Unary, service
from hotset_server.transport.call import Call
from hotset_server.transport.limits import check_limit, explanation_bytes

_EXPLAINED_CELL_BYTES = 4 * 8  # In an array, in the message, and twice as that is serialised.


class PredictionService:
    """Handlers that price rows and describe what the models take."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def methods(self) -> dict[str, Method]:
        return service(
            "hotset.v1.Prediction",
            Predict=Unary(pb.PredictRequest, self.predict),
            PredictBatch=Unary(pb.PredictBatchRequest, self.predict_batch),
            PredictStream=Streaming(pb.PredictRequest, self.predict, _failed_row),
            Describe=Unary(pb.DescribeRequest, self.describe),
        )

    async def predict(self, request: pb.PredictRequest, _: object) -> pb.PredictResponse:
        sent = request.features
        check_limit(len(sent), MAX_FEATURES, "features")
        features: dict[str, Value] = {}
        # Twice as fast as items() and WhichOneof(). Only a zero, "" or null needs a second look.
        for name in sent:
            value = sent[name]
            features[name] = value.number or value.text or _blank(value)
        answer = await self._engine.predict(
            request.segment,
            features,
            fallback=not request.no_fallback,
            release=_release(request),
            explain=request.explain,
        )
        response = pb.PredictResponse(
            prediction=answer.value,
            model=answer.model_version.key,
            version=answer.model_version.version,
            release=answer.release,
        )
        if not math.isnan(answer.low):
            response.low, response.high = answer.low, answer.high
        if answer.fallback:
            response.fallback = True
        if (warnings := answer.warnings) != NO_WARNINGS:
            response.unseen.extend(warnings.unseen)
            response.out_of_range.extend(warnings.out_of_range)
            response.missing.extend(warnings.missing)
        if explanation := answer.explanation:
            response.base = explanation.base
            response.contributions.update(explanation.contributions)
        return response

    async def predict_batch(
        self, request: pb.PredictBatchRequest, call: Call
    ) -> pb.PredictBatchResponse:
        batch = batch_wire.decode(request)
        if request.explain:
            await call.claim_more(
                explanation_bytes(len(batch), len(batch.columns), _EXPLAINED_CELL_BYTES)
            )
        prices = await self._engine.predict_batch(
            batch,
            fallback=not request.no_fallback,
            bulk=request.bulk,
            release=_release(request),
            explain=request.explain,
        )
        return batch_wire.encode(prices)

    async def describe(self, request: pb.DescribeRequest, call: Call) -> pb.DescribeResponse:
        check_limit(len(request.segments), MAX_LISTED, "segments")
        description = await self._engine.describe(list(request.segments), release=_release(request))
        return pb.DescribeResponse(
            segment_by=description.segment_by,
            features=map(_feature, description.features),
            release=description.release,
            sharded=PROXY_HEADER.encode() in call.headers,
        )


def _release(
    request: pb.PredictRequest | pb.PredictBatchRequest | pb.DescribeRequest,
) -> int | None:
    return request.release if request.HasField("release") else None


def _feature(feature: Feature) -> pb.Feature:
    return pb.Feature(
        name=feature.name,
        categorical=feature.kind == "category",
        unit=feature.unit,
        optional=feature.optional,
        derivation=json.dumps(feature.derivation.to_json()) if feature.derivation else "",
    )


def _blank(value: pb.Value) -> Value:
    return value.number if value.HasField("number") else "" if value.HasField("text") else None


def _failed_row(status: str, message: str) -> pb.PredictResponse:
    return pb.PredictResponse(prediction=math.nan, error=pb.Error(status=status, message=message))
