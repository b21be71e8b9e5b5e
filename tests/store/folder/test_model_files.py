import pickle
import random
import re
import subprocess
import sys
from pathlib import Path

import joblib
import pytest
import sklearn
from sklearn.ensemble import RandomForestRegressor
from sklearn.preprocessing import OneHotEncoder

from hotset_core.errors import DataLossError
from hotset_store.folder import listing, model_files
from tests.store.estimators import (
    ads,
    assert_agrees,
    categorical,
    fitted_lgbm,
    pipeline,
)

ODD_ADS = ads(50, seed=1, nulls=True, unseen=True)[0]


@pytest.fixture(scope="module")
def forest():
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return pipeline("passthrough", encoder, RandomForestRegressor(3)).fit(*ads())


@pytest.fixture(scope="module")
def booster():
    return fitted_lgbm(n_estimators=4).booster_


def load(path):
    return model_files.load(model_files.locate(str(path))).model


def measure(path):
    return model_files.measure(model_files.locate(str(path)))


def written(folder, name, data):
    (folder / name).write_bytes(data)
    return str(folder / name)


def test_files_are_found_and_keyed_by_their_paths(tmp_path):
    for name in "VW/Golf.joblib", "audi/2.5.PKL", "bmw.txt", "a.csv", ".git/x.pkl", "VW/._Golf.pkl":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "VW" / "loop").symlink_to(tmp_path)
    assert [listing.key_for(name) for name in model_files.scan(str(tmp_path))] == [
        "vw/golf",
        "audi/2.5",
        "bmw",
    ]


@pytest.mark.parametrize("compress", [0, 3, "gzip", "bz2", "xz", "lzma"])
def test_a_joblib_file_is_measured_and_served_however_it_is_compressed(tmp_path, forest, compress):
    (path,) = joblib.dump(forest, tmp_path / "golf.joblib", compress=compress)
    footprint, model = measure(path), load(path)
    assert_agrees(model, forest, ODD_ADS)
    assert footprint.libraries == ("joblib", "pandas", "sklearn")
    assert model.nbytes / 2 < footprint.resident < 2 * model.nbytes


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_a_plain_pickle_is_served(tmp_path, forest, booster, protocol):
    for estimator, frame in (forest, ODD_ADS), (booster, categorical(ODD_ADS)):
        path = written(tmp_path, "golf.pkl", pickle.dumps(estimator, protocol))
        assert_agrees(load(path), estimator, frame)
    assert "lightgbm" in measure(path).libraries


def test_measuring_runs_nothing(tmp_path):
    made = tmp_path / "made"
    path = written(tmp_path, "x.pkl", f"cos\nmkdir\n(V{made}\ntRcabsent.module\nThing\n.".encode())
    assert "absent" in measure(path).libraries
    assert not made.exists()


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "  \n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["as-saved", "crlf", "cr", "bom-and-padding", "utf-16"],
)
@pytest.mark.parametrize("linear_tree", [False, True])
def test_lightgbm_text_loads_with_any_line_ends(tmp_path, save, linear_tree):
    booster = fitted_lgbm(n_estimators=3, linear_tree=linear_tree).booster_
    path = written(tmp_path, "golf.txt", save(booster.model_to_string()))
    assert ("lightgbm" in measure(path).libraries) == linear_tree
    assert_agrees(load(path), booster, categorical(ODD_ADS))


def test_lightgbm_text_is_packed_on_load_without_lightgbm(tmp_path, booster):
    path = written(tmp_path, "golf.txt", booster.model_to_string().encode())
    script = f"""
import sys
from hotset_store.folder import model_files
saved = model_files.locate({path!r})
model_files.measure(saved), model_files.load(saved)
assert not {{"lightgbm", "sklearn", "joblib", "pandas"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_truncated_file_is_an_error(tmp_path, forest, booster):
    (dumped,) = joblib.dump(forest, tmp_path / "whole.joblib", compress=1)
    text = booster.model_to_string().rstrip().encode()
    files = {"a.txt": text, "a.pkl": pickle.dumps(booster), "a.joblib": Path(dumped).read_bytes()}
    for name, data in files.items():
        for end in *range(0, len(data) - 8, len(data) // 60), len(data) - 9:
            with pytest.raises(DataLossError):
                load(written(tmp_path, name, data[:end]))


def test_a_model_that_would_crash_lightgbm_is_an_error_in_text_or_in_a_pickle(tmp_path):
    booster = fitted_lgbm(n_estimators=3, linear_tree=True).booster_
    text, pickled = booster.model_to_string().encode(), pickle.dumps(booster)
    chance, refused = random.Random(0), 0
    for _ in range(80):
        found = chance.choice(list(re.finditer(rb"(?m)^[a-zA-Z_\[]+[=:].*$", text)))
        at = chance.randrange(found.start(), min(found.end() + 1, found.start() + 40))
        damaged = text[:at] + chance.choice([b"9", b"-", b" ", b"\n", b"x", b"0"]) + text[at + 1 :]
        for name, data in ("a.txt", damaged), ("a.pkl", pickled.replace(text, damaged)):
            try:
                load(written(tmp_path, name, data))
            except DataLossError:
                refused += 1
    assert refused > 50


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(b"missing_go_to_left", b"was_not_there_then"), (b"n_outputs_", b"n_results_")],
)
def test_a_pickle_from_another_scikit_learn_fails_naming_both_versions(
    tmp_path, forest, ours, theirs
):
    older = "0" + sklearn.__version__[1:]
    data = pickle.dumps(forest).replace(sklearn.__version__.encode(), older.encode())
    assert model_files.convert_file(written(tmp_path, "works.pkl", data))[1].count(older) == 1
    path = written(tmp_path, "old.pkl", data.replace(ours, theirs))
    with pytest.raises(
        DataLossError, match=f"scikit-learn {older}, and this is {sklearn.__version__}"
    ):
        load(path)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.pkl", pickle.dumps([1, 2]), "list, which has no predict"),
        ("a.pkl", b"cabsent_module\nThing\n.", "needs the module absent_module"),
        ("a.pkl", b"csys\nexit\n(tR.", "cannot be unpickled: SystemExit"),
        ("a.pkl", b"c__main__\nThing\n.", "code from the script that saved it"),
        ("a.joblib", b"make,model\n", "not a joblib or pickle file"),
        ("a.txt", b"Notes\n", "not a LightGBM model"),
        ("a.txt", b"tree\n\xff", "not UTF-8"),
    ],
)
def test_what_is_no_model_says_what_it_is(tmp_path, name, data, message):
    with pytest.raises(DataLossError, match=message):
        load(written(tmp_path, name, data))
