import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from sklearn.neighbors import KNeighborsRegressor

from hotset_core.batch import Warnings
from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.model import envelope
from tests.store.estimators import AD, batch_of, fitted_lgbm

RELEASED = Path(__file__).parent / "released"


@pytest.fixture(scope="module", params=["packed", "joblib"])
def artifact(request):
    if request.param == "packed":
        return convert(fitted_lgbm(n_estimators=2, num_leaves=4)).artifact
    return convert(KNeighborsRegressor(1).fit([[0], [1]], [0, 1])).artifact


@pytest.fixture
def path(tmp_path, artifact):
    (tmp_path / "model").write_bytes(artifact.data)
    return str(tmp_path / "model")


def test_a_file_describes_itself_without_being_loaded(artifact, path):
    model, facts = modelfile.load(path), modelfile.inspect(path)
    modelfile.verify(path)
    assert modelfile.read_features(path) == model.features
    assert [feature["name"] for feature in facts["features"]] == [f.name for f in model.features]
    assert facts["kind"] == artifact.kind
    assert facts.get("leaves") == 8 or "no packed form" in facts["reason"]
    assert model.nbytes + getattr(model.shared, "nbytes", 0) == pytest.approx(
        artifact.footprint.resident, rel=0.05
    )


def test_any_flipped_byte_or_change_of_length_is_data_loss(artifact):
    data = artifact.data
    for at in range(len(data)):
        for damaged in data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :], data[:at], data + b"\0":
            with pytest.raises(DataLossError):
                modelfile.loads(damaged, explain=True)


@pytest.mark.parametrize(
    "read", [partial(modelfile.load, explain=True), modelfile.verify, modelfile.inspect]
)
def test_a_damaged_file_is_data_loss_and_an_absent_one_is_not_found(artifact, path, read):
    Path(path).write_bytes(artifact.data[:-1] + bytes([artifact.data[-1] ^ 1]))
    with pytest.raises(DataLossError, match="checksum"):
        read(path)
    os.remove(path)
    with pytest.raises(FileNotFoundError):
        read(path)


def test_a_pickle_is_verified_before_any_of_it_runs(tmp_path):
    made = tmp_path / "made"
    header = {"features": [{"name": "x"}], "sklearn_version": "", "booster_bytes": 0}
    data = envelope.seal("joblib", header, f"cos\nmkdir\n(V{made}\ntR.tail".encode())
    with pytest.raises(DataLossError, match="checksum"):
        modelfile.loads(data[:-1] + b"!")
    assert not made.exists()
    with pytest.raises(DataLossError, match="no predict"):
        modelfile.loads(data)
    assert made.exists()


def test_a_newer_format_says_to_upgrade(artifact):
    with pytest.raises(DataLossError, match=r"format 3 .* upgrade"):
        modelfile.loads(artifact.data[:16] + b"\3" + artifact.data[17:])


def test_a_model_outlives_its_file_and_holds_no_descriptor(path):
    model, row = modelfile.load(path), AD | {"f0": 1.0}
    expected = model.predict_row("vw", row)[0]
    assert path not in [file.path for file in psutil.Process().open_files()]
    os.truncate(path, 0)
    assert model.predict_row("vw", row)[0] == expected


def test_the_first_released_format_still_opens_and_needs_only_numpy_and_xxhash():
    script = f"""
import sys
before = set(sys.modules)
from hotset_store import modelfile
model = modelfile.load({str(RELEASED / "format-1.packed")!r})
print(*model.predict_row("vw/golf", dict(a=0.5, b=None, c=0.0, d="Y")), sep=";")
imported = {{name.split(".")[0] for name in set(sys.modules) - before}}
print(*sorted(imported - sys.stdlib_module_names))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    prices, imported = done.stdout.splitlines()
    expected = [3.7151004446277254, 3.3615618940611958, 4.537633929910377]
    assert [float(price) for price in prices.split(";")[:3]] == pytest.approx(expected, rel=1e-12)
    assert imported.split() == ["hotset_core", "hotset_store", "numpy", "xxhash"]


def test_a_model_in_the_first_format_says_why_it_cannot_be_explained():
    model = modelfile.load(str(RELEASED / "format-1.packed"), explain=True)
    with pytest.raises(InvalidArgumentError, match="format 1; train or import it again"):
        model.explain(batch_of(pd.DataFrame([AD])), np.arange(1))


@pytest.mark.parametrize(
    ("name", "prices", "explanation"),
    [
        (
            "format-2.packed",
            [6.141896117106641, 5.610555681237527, 7.360302202013851],
            [1.04261088, 2.83094321, 0.375361199, -0.206093104, 1.924171152, 0.174902779],
        ),
        (
            "format-2-symmetric.packed",
            [1.5905606228324827, 1.4663838935426905, 1.8713512688281768],
            [1.70307848, 1.619995083, -0.249884149, -0.05490646, -1.440016337, 0.012294005],
        ),
    ],
)
def test_the_second_released_format_still_opens_whole(name, prices, explanation):
    model = modelfile.load(str(RELEASED / name), explain=True)
    row = {"a": "2.5 km", "c": "true", "d": "other", "title": "E7 GTI"}
    *found, warnings = model.predict_row("vw", row)
    assert found == pytest.approx(prices, rel=1e-12)
    assert warnings == Warnings(unseen=("d",), out_of_range=("a",), missing=("b",))
    base, contributions = model.explain(batch_of(pd.DataFrame([row])), np.arange(1))
    assert np.ravel([base, *contributions.values()]) == pytest.approx(explanation, abs=1e-9)
    facts = modelfile.inspect(str(RELEASED / name))
    assert (facts["format"], facts["leaves"], facts["features"][0]["range"]) == (2, 40, [-1, 2])


def test_a_plain_load_neither_reads_nor_holds_the_covers(tmp_path):
    data = (RELEASED / "format-2.packed").read_bytes()
    start = envelope.Envelope.of(data, len(data)).appendix_start
    (path := tmp_path / "model").write_bytes(data[:start] + bytes(len(data) - start))
    explaining = modelfile.loads(data, explain=True)
    assert modelfile.load(str(path)).nbytes <= explaining.nbytes - (len(data) - start)
    with pytest.raises(DataLossError, match="checksum"):
        modelfile.load(str(path), explain=True)
