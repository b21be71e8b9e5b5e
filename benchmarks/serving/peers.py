"""The peers that we wrote: a handler that does nothing, and the usual joblib server.

python -m benchmarks.serving.peers ADDRESS [FOLDER MODELS_KEPT THREADS]
"""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
import uvloop

from hotset_protos.v1 import hotset_pb2 as pb

Predict = Callable[[pb.PredictRequest, object], Any]


def joblib_predictor(folder: str, models_kept: int) -> Predict:
    import cachetools
    import joblib
    import numpy as np

    # With a condition, callers of one model wait for one load. The bare Booster predicts a row
    # many times faster than its scikit-learn wrapper.
    @cachetools.cached(cachetools.LRUCache(models_kept), condition=threading.Condition())
    def load(segment: str) -> Any:
        return joblib.load(f"{folder}/{segment}.joblib").booster_

    def predict(request: pb.PredictRequest, _: object) -> pb.PredictResponse:
        features = request.features
        row = np.array([[features[name].number for name in sorted(features)]])
        return pb.PredictResponse(prediction=load(request.segment).predict(row, num_threads=1)[0])

    return predict


def _service(predict: Predict) -> list[grpc.GenericRpcHandler]:
    method = grpc.unary_unary_rpc_method_handler(
        predict, pb.PredictRequest.FromString, pb.PredictResponse.SerializeToString
    )
    return [grpc.method_handlers_generic_handler("hotset.v1.Prediction", {"Predict": method})]


async def serve_on_loop(address: str, predict: Predict) -> None:
    server = grpc.aio.server(handlers=_service(predict))
    server.add_insecure_port(address)
    await server.start()
    await server.wait_for_termination()


def serve_on_threads(address: str, predict: Predict, threads: int) -> None:
    server = grpc.server(ThreadPoolExecutor(threads), _service(predict))
    server.add_insecure_port(address)
    server.start()
    server.wait_for_termination()


def main(address: str, folder: str = "", models_kept: str = "", threads: str = "") -> None:
    async def nothing(*_: object) -> pb.PredictResponse:
        return pb.PredictResponse()

    async def inline(request: pb.PredictRequest, context: object) -> Any:
        return predict(request, context)

    if not folder:
        return uvloop.run(serve_on_loop(address, nothing))
    predict = joblib_predictor(folder, int(models_kept))
    if int(threads):
        return serve_on_threads(address, predict, int(threads))
    return uvloop.run(serve_on_loop(address, inline))


if __name__ == "__main__":
    main(*sys.argv[1:])
