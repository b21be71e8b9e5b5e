import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.dummy import DummyRegressor

from hotset_core.errors import DataLossError, InvalidArgumentError, ResourceExhaustedError
from hotset_server.forecast import archive
from hotset_server.forecast.forecaster import SCRATCH_BYTES, Forecaster
from hotset_server.forecast.window import ForecastWindow, sequence, summary
from hotset_store.convert import convert
from tests.server.forecast.rhythm import echo

WINDOWS = np.random.default_rng(0).poisson(0.7, (50, 8)).astype(np.float32)


def loaded(folder, data):
    (folder / "f").write_bytes(data)
    return Forecaster.load(str(folder / "f"))


def rewritten(data, compression=zipfile.ZIP_STORED, members=(), **header):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w", compression) as new:
        contents = {name: old.read(name) for name in old.namelist()} | dict(members)
        contents["header.json"] = json.dumps(json.loads(contents["header.json"]) | header)
        for name, content in contents.items():
            new.writestr(name, content)
    return out.getvalue()


def npy(array):
    out = io.BytesIO()
    np.save(out, array)
    return out.getvalue()


def test_a_file_gives_back_the_same_forecaster(tmp_path):
    original = Forecaster("logistic", echo().window, echo().weights, (0.5, -1.0), 7200.0)
    again = loaded(tmp_path, original.dumps())
    assert (again.window, again.trained_until) == (original.window, 7200.0)
    np.testing.assert_array_equal(again.chances(WINDOWS), original.chances(WINDOWS))
    assert again.dumps() == original.dumps()


def test_version_1_encodings_never_change():
    window = np.expm1([[2, np.nan, 0, 1]], dtype=np.float32)
    np.testing.assert_allclose(sequence(window), [[[2, 0], [1, 1], [0, 0], [1, 0]]], atol=1e-6)
    levels, busy, steady, gaps = [2, 1, 0, 1], [1, 0.5, 1], [1, 0.5, 2 / 3], [0, 0, 0.25]
    np.testing.assert_allclose(summary(window), [levels + busy + steady + gaps + [2, 0]], atol=1e-6)


@pytest.mark.parametrize("model", ["logistic", "lstm", "cnn"])
def test_version_1_files_keep_their_answers(model):
    folder = Path(__file__).with_name("version1")
    windows = np.array([[0, 1, 0, 0, 3, 0], [9, np.nan, 2, 0, 0, 40]], np.float32)
    chances = Forecaster.load(str(folder / f"{model}.forecaster")).chances(windows)
    expected = json.loads((folder / "chances.json").read_text())[model]
    np.testing.assert_allclose(chances, expected, rtol=1e-4)


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    with pytest.raises(InvalidArgumentError, match=r"version 2 .* upgrade"):
        loaded(tmp_path, rewritten(echo().dumps(), version=2))


@pytest.mark.parametrize(
    "changes",
    [
        {"model": "oracle"},
        {"format": "hotset forecast history"},
        {"window": {"bucket": 0}},
        {"window": {"history": 9}},
        {"calibration": [float("nan"), 0]},
        {"compression": zipfile.ZIP_DEFLATED},
        {"members": {"dense0.npy": npy(np.array([{"a": "pickle"}]))}},
        {"members": {"dense0.npy": npy(np.zeros((3, 3), np.float32))}},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_unsound_contents_are_refused(tmp_path, changes):
    with pytest.raises(DataLossError, match="damaged, or is not a forecaster"):
        loaded(tmp_path, rewritten(echo().dumps(), **changes))


def test_trees_that_are_a_pickle_are_refused_unopened(tmp_path):
    pickled = convert(DummyRegressor().fit([[0]], [0])).artifact
    assert pickled.kind == "joblib"
    members = {"packed.npy": npy(np.frombuffer(pickled.data, np.uint8))}
    with pytest.raises(DataLossError, match="its trees are a pickle"):
        loaded(tmp_path, rewritten(echo().dumps(), members=members, model="lightgbm"))


@given(st.integers(0, 10**6), st.integers(1, 255), st.booleans())
def test_damage_is_found_or_harmless(tmp_path_factory, place, flip, cut):
    data = bytearray(echo().dumps())
    assert loaded(tmp_path_factory.getbasetemp(), data).dumps() == data
    data[place % len(data)] ^= flip
    try:
        again = loaded(tmp_path_factory.getbasetemp(), data[: place % len(data)] if cut else data)
    except DataLossError:
        return
    assert again.dumps() == echo().dumps()


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(tmp_path / "f", "wb") as file:
        file.truncate(archive.MAX_BYTES + 1)
    with pytest.raises(ResourceExhaustedError, match="256"):
        Forecaster.load(str(tmp_path / "f"))


def test_scoring_many_windows_takes_bounded_memory():
    forecaster, counts = echo(history=48), np.ones((30_000, 48), np.float32)
    tracemalloc.start()
    scores = forecaster.scores(counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < SCRATCH_BYTES + scores.nbytes


@pytest.mark.parametrize("settings", [{"bucket": 0}, {"history": 513}, {"horizon": 0}])
def test_a_window_has_limits(settings):
    with pytest.raises(InvalidArgumentError, match=next(iter(settings))):
        ForecastWindow(**settings)
