"""The memory limit rests on these figures being upper bounds, and not wild ones."""

import gc
import json
import pickle
import platform
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

from hotset_core.sizes import MIB
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.folder import model_files
from hotset_store.packed import encoder
from tests.store.estimators import AD, ads, batch_of, fitted_lgbm, lgbm, packed, pickled, pipeline


@contextmanager
def traced():
    used = SimpleNamespace()
    gc.collect()
    tracemalloc.start()
    try:
        yield used
        gc.collect()
        used.now, used.peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


def many_labels(prefix):
    frame = pd.DataFrame({"trim": [f"{prefix} {number}" for number in range(600)]})
    return make_pipeline(OneHotEncoder(handle_unknown="ignore"), Ridge()).fit(frame, range(600))


@pytest.mark.parametrize(
    "make",
    [
        lambda: fitted_lgbm(n_estimators=1),
        lambda: fitted_lgbm(n_estimators=100),
        lambda: many_labels("Trim"),
        lambda: many_labels("Straße 🚗"),
    ],
    ids=["small", "large", "labels", "wide-labels"],
)
def test_a_packed_model_loads_and_stays_within_its_footprint(tmp_path, make):
    artifact = convert(make()).artifact
    (tmp_path / "model").write_bytes(artifact.data)
    explaining = modelfile.explaining(artifact.footprint, len(artifact.data))
    for explain, footprint in (True, explaining), (False, artifact.footprint):
        encoder._recent.clear()
        with traced() as used:
            model = modelfile.load(str(tmp_path / "model"), explain=explain)
            loading_peak = tracemalloc.get_traced_memory()[1]
            model.predict_row("vw/golf", AD | {"fuel": "DIESEL", "trim": "TRIM 3"})
        held = model.nbytes + model.shared.nbytes
        del model
        assert used.now <= held <= footprint.resident < 3 * used.now
        assert loading_peak <= footprint.peak
    assert held == artifact.footprint.resident


def test_explaining_stays_within_its_scratch():
    model = modelfile.loads(convert(fitted_lgbm()).artifact.data, explain=True)
    batch = batch_of(ads(1500, nulls=True)[0])
    for rows in np.arange(1), np.arange(1500):
        with traced() as used:
            model.explain(batch, rows)
        assert used.peak <= model.scratch_bytes(len(rows))


@pytest.mark.parametrize("kind", ["packed", "joblib"])
def test_predicting_stays_within_its_scratch_whatever_the_rows_hold(kind):
    if kind == "packed":
        model = packed(fitted_lgbm())
    else:
        one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
        model = pickled(
            pipeline(PolynomialFeatures(4), one_hot, ExtraTreesRegressor(2)).fit(*ads())
        )
    clean = ads(1500)[0]
    words = [f"{'🚗' * 90} {number}"[::-1] for number in range(len(clean))]
    for frame in clean, clean.assign(fuel=clean.mileage, trim=words), clean.assign(year=words):
        batch = batch_of(frame)
        for rows in np.arange(1), np.arange(len(frame)):
            with traced() as used:
                model.predict(batch, rows)
            assert used.peak <= model.scratch_bytes(len(rows))


@pytest.mark.parametrize("features", [1, 8])
@pytest.mark.parametrize(
    "options",
    [{}, *({"algorithm": "brute", "metric": m} for m in ("minkowski", "cosine", "nan_euclidean"))],
    ids=str,
)
def test_a_search_for_neighbours_stays_within_its_scratch(options, features):
    samples = np.random.default_rng(0).normal(size=(200_000, features))
    model = pickled(KNeighborsRegressor(**options).fit(samples, samples[:, 0]))
    with traced() as used:
        model.predict_row("a", {f"f{n}": 1.0 for n in range(features)})
    assert used.peak <= model.scratch_bytes(1) < 3 * used.peak + 2**21


_MEASURE = """
import ctypes, gc, json, re, sys
import joblib, lightgbm, sklearn.ensemble, sklearn.neighbors
from hotset_store.folder import model_files
from hotset_store import modelfile

def status(field):
    return 1024 * int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1])

def settled():
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return status("RssAnon")

def load_own(path):
    return model_files.load(model_files.locate(path)).model

for path in sys.argv[1:]:
    load = modelfile.load if path.endswith(".stored") else load_own
    load(path)
    before = settled()
    with open("/proc/self/clear_refs", "w") as reset_peak:
        reset_peak.write("5")
    start = status("VmRSS")
    model = load(path)
    peak = status("VmHWM") - start
    print(json.dumps([peak, settled() - before, model.nbytes]))
    del model
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="measures with Linux and glibc")
def test_real_memory_stays_within_what_was_measured_without_loading(tmp_path):
    rows = np.random.default_rng(0).normal(size=(4000, 4))
    forest = ExtraTreesRegressor(10).fit(rows, rows.sum(1))
    booster = lgbm(n_estimators=60, num_leaves=200).fit(rows, rows.sum(1)).booster_
    near = KNeighborsRegressor().fit(np.tile(rows, (20, 1)), np.zeros(80_000))
    joblib.dump(forest, tmp_path / "forest.joblib")
    joblib.dump(forest, tmp_path / "compressed.joblib", compress=1)
    joblib.dump(booster, tmp_path / "booster.joblib", compress=1)
    (tmp_path / "forest.pkl").write_bytes(pickle.dumps(forest))
    (tmp_path / "old.pkl").write_bytes(pickle.dumps(near, 2))
    booster.save_model(tmp_path / "booster.txt")
    trims = pd.DataFrame({"trim": pd.Categorical(np.arange(4000) % 300, range(20_000))})
    lgbm(n_estimators=30).fit(trims, rows[:, 0]).booster_.save_model(tmp_path / "labels.txt")
    saved = (model_files.locate(str(path)) for path in tmp_path.iterdir())
    footprints = {each.path: model_files.measure(each) for each in saved}
    for name, estimator in ("forest", forest), ("near", near):
        artifact = convert(estimator).artifact
        (tmp_path / f"{name}.stored").write_bytes(artifact.data)
        footprints[str(tmp_path / f"{name}.stored")] = artifact.footprint

    command = [sys.executable, "-c", _MEASURE, *footprints]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for (path, footprint), line in zip(footprints.items(), lines, strict=True):
        peak, resident, nbytes = json.loads(line)
        # The kernel counts resident pages in batches, so its figures are a little rough.
        assert peak - MIB / 4 <= footprint.peak <= 6 * peak + 4 * MIB, path
        # A load may also reuse one of Python's arenas, of 1 MiB, and seem that much smaller.
        assert resident - MIB / 4 <= nbytes <= 2 * (resident + MIB), path
