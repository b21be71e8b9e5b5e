"""A value means the same on every route: Python, JSON, batch, frame, file and each tensor type."""

import csv
import json
from contextlib import closing

import numpy as np
import pandas as pd
import polars as pl
import pytest
import tritonclient.grpc as triton
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from lightgbm import LGBMRegressor
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from tritonclient.utils import np_to_triton_dtype

import hotset
from hotset.cli.pricers import open_pricer
from hotset.scoring import Segmenting, score_files
from hotset_offline.training import train
from tests.web import WebServer

# Each column's values in training, and what each adds to the price.
EFFECTS = {
    "trim": {"500": 0, "Panda": 900, "007": 1800, "-": 2700, "Škoda": 3600},
    "year": {2015: 0, 2017: 2000, 2019: 4000},
    "doors": {3: 0, 5: 1100},
    "litres": {1.0: 0, 1.6: 1300, 2.2: 2600},
    "automatic": {False: 0, True: 3000},
}
UNSEEN = {"trim": ["Punto"], "year": [2018], "doors": [4], "litres": [1.4], "automatic": []}
TENSOR_TYPES = "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64"
IMPORTED = ["linear", "lightgbm", "pickled"]

VALUES = {
    name: [*known, *UNSEEN[name], *[None] * (name in ("trim", "litres"))]
    for name, known in EFFECTS.items()
}
ROW = st.fixed_dictionaries({name: st.sampled_from(values) for name, values in VALUES.items()})
EVERY_VALUE = [{name: v[row % len(v)] for name, v in VALUES.items()} for row in range(7)]


def as_fitted(rows, model):
    frame = pd.DataFrame(rows, columns=[*EFFECTS]).astype({"trim": object, "litres": float})
    frame["trim"] = frame["trim"].fillna(np.nan)
    categories = dict.fromkeys(["trim", "doors", "litres"] * (model == "lightgbm"), "category")
    return frame.astype(categories)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A server with a trained model and three imported ones, and the originals of those."""
    folder, random = tmp_path_factory.mktemp("routes"), np.random.default_rng(0)
    rows = [
        {name: [*values][random.integers(len(values))] for name, values in EFFECTS.items()}
        for _ in range(400)
    ]
    prices = [9000 + sum(EFFECTS[n][v] for n, v in row.items()) + random.normal() for row in rows]
    pd.DataFrame(rows).assign(make="trained", price=prices).to_csv(folder / "ads.csv", index=False)
    train([folder / "ads.csv"], segment_by=["make"], target="price", store=folder / "store", jobs=1)

    def encoded(regressor):
        one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
        columns = (one_hot, ["trim", "doors", "litres", "automatic"]), (StandardScaler(), ["year"])
        return make_pipeline(make_column_transformer(*columns), regressor)

    originals = {
        "linear": encoded(Ridge()),
        "lightgbm": LGBMRegressor(n_estimators=20, min_data_per_group=5, n_jobs=1, verbose=-1),
        "pickled": encoded(KNeighborsRegressor(3, weights="distance", algorithm="kd_tree")),
    }
    for model, original in originals.items():
        frame = as_fitted(rows, model)
        hotset.publish(model, original.fit(frame, prices), folder / "store", example=frame[:50])
    with (
        WebServer(folder / "store") as server,
        open_pricer(server=server.address) as pricer,
        closing(triton.InferenceServerClient(server.address)) as tensors,
    ):
        yield Routes(server, pricer, tensors, folder), originals


class Routes:
    """Each method yields the names of some routes, with the prices that they give."""

    def __init__(self, server, pricer, tensors, folder):
        self.server, self.pricer, self.triton, self.folder = server, pricer, tensors, folder

    def python(self, model, rows):
        client = self.server.client
        numpy = [{name: narrowest(value) for name, value in row.items()} for row in rows]
        text = [{name: v if v is None else str(v) for name, v in row.items()} for row in rows]
        for kind, spelt in {"Python": rows, "NumPy": numpy, "text": text}.items():
            yield kind, [client.predict(model, row).value for row in spelt]
        pairs = [(model, row) for row in rows + text]
        for method in (client.predict_batch, client.predict_stream):
            prices = [result.value for result in method(pairs)]
            yield method.__name__, prices[: len(rows)]
            yield f"{method.__name__}, text among numbers", prices[len(rows) :]

    def json(self, model, rows):
        bodies = [{"segment": model, "features": row} for row in rows]
        yield "JSON", [self.server.call("POST /v1/predict", b).json["prediction"] for b in bodies]

    def frames(self, model, rows):
        plain, polars = as_fitted(rows, ""), pl.DataFrame(rows)
        frames = {
            "pandas": plain,
            "objects": plain.astype(object),
            "categories": plain.astype("category"),
            "nullable": plain.convert_dtypes(),
            "float32": plain.astype({"litres": "float32", "year": "float32"}),
            "nullable float32": plain.astype({"litres": "Float32"}),
            "Polars": polars,
            "Polars float32": polars.cast({"litres": pl.Float32, "doors": pl.Float32}),
        }
        for kind, frame in frames.items():
            yield kind, list(self.server.client.predict_frame(frame, segment=model)["prediction"])

    def files(self, model, rows):
        with (self.folder / "rows.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([EFFECTS, *(map(row.get, EFFECTS) for row in rows)])
        (self.folder / "rows.json").write_text(json.dumps(rows))
        pl.DataFrame(rows).cast({"litres": pl.Float32}).write_parquet(self.folder / "rows.parquet")
        pl.DataFrame(rows).write_excel(self.folder / "rows.xlsx")
        for kind in ("csv", "json", "parquet", "xlsx"):
            paths = [self.folder / f"rows.{kind}"], self.folder / "priced.parquet"
            score_files(self.pricer, *paths, segmenting=Segmenting(key=model))
            yield kind, pl.read_parquet(paths[1])["prediction"].to_list()

    def tensors(self, model, rows):
        for dtype in [*TENSOR_TYPES.split(), "object"]:
            arrays = {name: tensor([row[name] for row in rows], dtype) for name in EFFECTS}
            inputs, listed = [], []
            for name, array in arrays.items():
                datatype, shape = np_to_triton_dtype(array.dtype), [len(rows)]
                inputs.append(triton.InferInput(name, shape, datatype).set_data_from_numpy(array))
                data = [None if value != value else value for value in array.tolist()]
                listed.append({"name": name, "datatype": datatype, "shape": shape, "data": data})
            yield f"gRPC {dtype}", self.triton.infer(model, inputs).as_numpy("prediction").tolist()
            reply = self.server.call(f"POST /v2/models/{model}/infer", {"inputs": listed})
            yield f"REST {dtype}", reply.json["outputs"][0]["data"]


def narrowest(value):
    return {float: np.float32, int: np.int16, bool: np.bool_}.get(type(value), lambda v: v)(value)


def tensor(values, dtype):
    """In that type if it can stand for the values, and otherwise as text."""
    if dtype != "object" and not any(isinstance(value, str) for value in values):
        exact = np.array(values, np.float64)
        if dtype.startswith("float"):
            return exact.astype(dtype)
        if not np.isnan(exact).any() and (exact.astype(np.int64).astype(dtype) == exact).all():
            return exact.astype(dtype)
    return np.array(["" if value is None else str(value) for value in values], object)


@pytest.mark.parametrize("model", ["trained", *IMPORTED])
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])  # Shrinking would be slow.
@given(rows=st.lists(ROW, min_size=1, max_size=6))
@example(rows=EVERY_VALUE)
def test_the_same_rows_get_the_same_prices_on_every_route(served, model, rows):
    routes, originals = served
    ways = (routes.python, routes.json, routes.frames, routes.files, routes.tensors)
    prices = {route: found for way in ways for route, found in way(model, rows)}
    if model in originals:
        expected = originals[model].predict(as_fitted(rows, model)).tolist()
    else:
        expected = prices["text"]  # As its training file spelt them.
    right = pytest.approx(expected, rel=1e-9)
    assert {route: found for route, found in prices.items() if found != right} == {}, expected


def test_the_trained_model_tells_every_value_apart(served):
    """Or routes could agree by all misreading one."""
    client, usual = served[0].server.client, {name: next(iter(v)) for name, v in EFFECTS.items()}
    for name, effects in EFFECTS.items():
        found = [client.predict("trained", usual | {name: value}) for value in effects]
        assert len({round(price.value, -2) for price in found}) == len(effects)
        assert not any(price.unseen for price in found)
