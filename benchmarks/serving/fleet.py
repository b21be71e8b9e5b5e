"""The generated models and requests that every contender is given."""

import json
import os
from functools import cache
from pathlib import Path

import joblib
import numpy as np
from lightgbm import LGBMRegressor
from tritonclient.grpc import service_pb2 as inference

from hotset_core.batch import Floats
from hotset_protos.v1 import hotset_pb2 as pb
from hotset_store.convert import convert
from hotset_store.versioned import is_store, open_store

WORK = Path("benchmarks/work/serving").resolve()
FEATURES = [f"f{n}" for n in range(8)]
ROWS = np.random.default_rng(1).normal(size=(64, len(FEATURES)))

PREDICT = "/hotset.v1.Prediction/Predict"
PREDICT_STREAM = "/hotset.v1.Prediction/PredictStream"
MODEL_INFER = "/inference.GRPCInferenceService/ModelInfer"
REST_INFER = "/v2/models/m0/infer"

# Segments share a few fitted models, in a file each, so that a wrong model's answer shows.
_DISTINCT = 4


@cache
def estimator(segment: int) -> LGBMRegressor:
    if segment >= _DISTINCT:
        return estimator(segment % _DISTINCT)
    random = np.random.default_rng(segment)
    x = random.normal(size=(20_000, len(FEATURES)))
    y = (
        x @ random.normal(size=len(FEATURES))
        + np.sin(3 * x[:, 0]) * x[:, 1]
        + random.normal(size=len(x))
    )
    return LGBMRegressor(n_estimators=300, n_jobs=1, verbose=-1).fit(x, y)


@cache
def _answers(segment: int) -> Floats:
    return np.asarray(estimator(segment).booster_.predict(ROWS))


def answer(segment: int, row: int) -> float:
    return float(_answers(segment % _DISTINCT)[row % len(ROWS)])


@cache
def packed_store(models: int) -> Path:
    path = WORK / f"store-{models}"
    if not (is_store(str(path)) and open_store(path).current(f"m{models - 1}")):
        artifacts = [convert(estimator(n)).artifact for n in range(_DISTINCT)]
        store = open_store(path, create=True)
        store.publish_many((f"m{n}", artifacts[n % _DISTINCT]) for n in range(models))
    return path


@cache
def joblib_folder(models: int) -> Path:
    """Hard links: the peer reads from the page cache either way."""
    path = WORK / f"joblib-{models}"
    path.mkdir(parents=True, exist_ok=True)
    for n in range(models):
        if not (file := path / f"m{n}.joblib").exists():
            if n < _DISTINCT:
                joblib.dump(estimator(n), file)
            else:
                os.link(path / f"m{n % _DISTINCT}.joblib", file)
    return path


def predict_request(segment: int, row: int) -> bytes:
    values = zip(FEATURES, ROWS[row % len(ROWS)], strict=True)
    features = {name: pb.Value(number=value) for name, value in values}
    return pb.PredictRequest(segment=f"m{segment}", features=features).SerializeToString()


def predict_reply(data: bytes) -> float:
    return pb.PredictResponse.FromString(data).prediction


def infer_request(segment: int, row: int) -> bytes:
    request = inference.ModelInferRequest(model_name=f"m{segment}")
    tensor = request.inputs.add(name="input-0", datatype="FP64", shape=[1, len(FEATURES)])
    tensor.contents.fp64_contents.extend(ROWS[row % len(ROWS)])
    return bytes(request.SerializeToString())


def infer_reply(data: bytes) -> float:
    return float(inference.ModelInferResponse.FromString(data).outputs[0].contents.fp64_contents[0])


def rest_request(_: int, row: int) -> bytes:
    data = ROWS[row % len(ROWS)].tolist()
    tensor = {"name": "input-0", "datatype": "FP64", "shape": [1, len(data)], "data": data}
    return json.dumps({"inputs": [tensor]}).encode()


def rest_reply(data: bytes) -> float:
    return float(json.loads(data)["outputs"][0]["data"][0])


def zipf(models: int, requests: int, seed: int) -> list[int]:
    """Segment n is asked for in proportion to 1 / (n + 1)."""
    weights = 1 / np.arange(1, models + 1)
    return list(np.random.default_rng(seed).choice(models, requests, p=weights / weights.sum()))
