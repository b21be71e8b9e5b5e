"""A file's kind comes from its content, and a folder names whatever it does not serve."""

import gzip
import json
import os
import pickle

import joblib
import lightgbm
import numpy as np
import pandas as pd
import pytest
import skops.io
import xgboost
import yaml
from catboost import CatBoostClassifier
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks.zoo import steps
from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_store import modelfile
from hotset_store.folder import model_files
from hotset_store.folder.source import Folder
from hotset_store.pickled import pickles
from tests.store.estimators import NUMBERS, ThreadCounter, ads, ask, assert_agrees, cat, lgbm, xgb

FRAME, PRICE = ads(100)
ROWS = FRAME[NUMBERS]
LINE = Ridge().fit(ROWS, PRICE)


def load(folder, key):
    source = Folder(str(folder))
    return source.load(source.current(key))


def as_xgboost(form, then=bytes):
    def save(estimator, path):
        estimator.save_model(named := path.with_suffix(form))
        path.write_bytes(then(named.read_bytes()))
        named.unlink()

    return save


def indented(data):
    return json.dumps(json.loads(data), indent=2).replace("\n", "\r\n").encode("utf-8-sig")


SAVERS = {
    "xgboost-json": (xgb, as_xgboost(".json"), "packed"),
    "xgboost-ubj": (xgb, as_xgboost(".ubj"), "packed"),
    "xgboost-edited": (xgb, as_xgboost(".json", indented), "packed"),
    "xgboost-gzip": (xgb, as_xgboost(".ubj", gzip.compress), "packed"),
    "lightgbm": (lgbm, lambda model, path: model.booster_.save_model(path), "packed"),
    "catboost": (cat, lambda model, path: model.save_model(str(path)), "joblib"),
    "catboost-poisson": (
        lambda: cat(loss_function="Poisson"),
        lambda model, path: model.save_model(str(path)),
        "joblib",
    ),
    "gzip": (Ridge, lambda m, path: path.write_bytes(gzip.compress(pickle.dumps(m))), "joblib"),
    "skops": (lambda: RandomForestRegressor(2), skops.io.dump, "joblib"),
    "skops-lightgbm": (lgbm, skops.io.dump, "joblib"),
    "bundle": (Ridge, lambda model, path: joblib.dump({"model": model}, path), "joblib"),
}


@pytest.mark.parametrize(("make", "save", "kind"), SAVERS.values(), ids=SAVERS)
def test_each_format_is_served_and_imported_whatever_its_name(tmp_path, make, save, kind):
    estimator = make().fit(ROWS, PRICE / 1e4)
    save(estimator, tmp_path / "golf.model")
    source = Folder(str(tmp_path))
    assert source.current("golf").kind == kind
    assert_agrees(source.load(source.current("golf")), estimator, ROWS, 2e-5)
    (artifact, reason), _ = model_files.convert_file(str(tmp_path / "golf.model"))
    assert not reason
    assert_agrees(modelfile.loads(artifact.data), estimator, ROWS, 2e-5)


def test_an_xgboost_file_stops_at_its_best_iteration_as_the_class_that_saved_it_does(tmp_path):
    estimator = xgb(n_estimators=40, early_stopping_rounds=5)
    estimator.fit(ROWS, PRICE, eval_set=[(ROWS, PRICE[::-1])], verbose=False)
    estimator.save_model(tmp_path / "regressor.json")
    estimator.get_booster().save_model(tmp_path / "booster.json")
    assert_agrees(load(tmp_path, "regressor"), estimator, ROWS, 2e-5)
    everything = estimator.get_booster().inplace_predict(ROWS)
    np.testing.assert_allclose(ask(load(tmp_path, "booster"), ROWS).value, everything, 2e-5)
    assert "best iteration" in model_files.convert_file(str(tmp_path / "booster.json"))[1]


def test_a_classifier_is_refused_in_every_format(tmp_path):
    dear = np.median(PRICE) < PRICE
    trees = lightgbm.LGBMClassifier(n_estimators=2, verbose=-1).fit(ROWS, dear)
    trees.booster_.save_model(tmp_path / "a.txt")
    boosted = xgboost.XGBClassifier(n_estimators=2, n_jobs=1).fit(ROWS, dear)
    boosted.save_model(tmp_path / "b.ubj")
    joblib.dump(boosted.get_booster(), tmp_path / "c.pkl")
    symmetric = CatBoostClassifier(2, verbose=0, allow_writing_files=False, thread_count=1)
    symmetric.fit(ROWS, dear).save_model(str(tmp_path / "d.cbm"))
    joblib.dump(symmetric, tmp_path / "e.pkl")
    for path in tmp_path.iterdir():
        with pytest.raises(DataLossError, match="classifier"):
            load(tmp_path, path.stem)
        with pytest.raises((DataLossError, InvalidArgumentError), match="classifier"):
            model_files.convert_file(str(path))


def test_a_skops_file_with_an_untrusted_type_is_refused_and_imports_nothing_of_it(tmp_path):
    own = make_pipeline(FunctionTransformer(steps.add_age), Ridge()).fit(ROWS, PRICE)
    skops.io.dump(own, tmp_path / "golf.skops")
    assert "benchmarks" not in Folder(str(tmp_path)).current("golf").footprint.libraries
    with pytest.raises(DataLossError, match=r'not trusted: "benchmarks\.zoo\.steps\.add_age"'):
        load(tmp_path, "golf")


def test_a_bundle_names_the_features_of_an_estimator_that_was_fitted_on_an_array(tmp_path):
    estimator = Ridge().fit(ROWS.to_numpy(), PRICE)
    joblib.dump({"model": estimator, "features": NUMBERS}, tmp_path / "golf.pkl")
    np.testing.assert_allclose(ask(load(tmp_path, "golf"), FRAME).value, LINE.predict(ROWS))


def save_mlflow(folder, estimator, flavors=None, **types):
    (folder / "metadata").mkdir(parents=True)
    (folder / "model.pkl").write_bytes(pickle.dumps(estimator))
    (folder / "requirements.txt").write_text("scikit-learn\n")
    inputs = json.dumps([{"type": kind, "name": name} for name, kind in types.items()])
    flavors = flavors or {"sklearn": {"pickled_model": "model.pkl"}}
    for place in folder, folder / "metadata":
        (place / "MLmodel").write_text(
            yaml.dump({"flavors": flavors, "signature": {"inputs": inputs}})
        )


def test_an_mlflow_directory_is_a_segment_and_its_signature_gives_the_types(tmp_path, caplog):
    frame = pd.DataFrame({"year": FRAME.year.astype(int), "mileage": FRAME.mileage.astype(int)})
    estimator = make_pipeline(steps.Age(), FunctionTransformer(steps.digits_only), Ridge())
    save_mlflow(tmp_path / "VW" / "1.6", estimator.fit(frame, PRICE), year="long", mileage="long")
    assert list(Folder(str(tmp_path)).keys()) == ["vw/1.6"]
    assert_agrees(load(tmp_path, "vw/1.6"), estimator, frame)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("flavors", "message"),
    [
        ({"python_function": {}}, 'flavors are "python_function"'),
        ({"sklearn": {"pickled_model": "../other.pkl"}}, "outside its directory"),
        ({"xgboost": {"data": "model.xgb"}}, "which is not there"),
        (7, "not as MLflow writes it"),
    ],
)
def test_an_mlflow_directory_that_cannot_be_served_says_why(tmp_path, flavors, message):
    save_mlflow(tmp_path / "golf", LINE, flavors)
    with pytest.raises(DataLossError, match=message):
        load(tmp_path, "golf")


def test_every_file_that_is_not_served_is_named_once(tmp_path, caplog):
    for name in "golf.joblib", "golf.bak", "polo.pkl.gz", "2.5":
        joblib.dump(LINE, tmp_path / name)
    (tmp_path / "up.onnx").write_bytes(b"\x08\x08\x12\x08skl2onnx")
    (tmp_path / "config.json").write_text(xgb().fit(ROWS, PRICE).get_booster().save_config())
    (tmp_path / "cut.ubj").touch()
    source = Folder(str(tmp_path))
    (tmp_path / "late.csv").touch()
    source.changes(list)
    assert sorted(source.keys()) == ["2.5", "cut", "golf", "polo"]
    assert caplog.messages == [
        'skipped "config.json": it is not a model in a format that Hotset reads',
        'skipped "golf.bak": "golf.joblib" is the model for "golf"',
        'skipped "up.onnx": it is ONNX, which Hotset does not serve',
        'skipped "late.csv": it is not a model in a format that Hotset reads',
    ]


def test_the_nearest_example_is_used_and_a_change_to_it_is_followed(tmp_path):
    (tmp_path / "vw").mkdir()
    estimator = make_pipeline(steps.Age(), Ridge()).fit(ROWS, PRICE)
    joblib.dump(estimator, tmp_path / "vw" / "golf.pkl")
    source = Folder(str(tmp_path))
    with pytest.raises(DataLossError, match=r"KeyError: 'year'.*example\.csv"):
        source.load(source.current("vw/golf"))
    ROWS.head().to_csv(tmp_path / "example.csv")
    assert source.changes(list) == {"vw/golf"}
    assert_agrees(source.load(source.current("vw/golf")), estimator, ROWS)
    (tmp_path / "vw" / "example.csv").write_text("year\n2017\n")
    assert source.changes(list) == {"vw/golf"}
    with pytest.raises(DataLossError, match="answers none of the example's rows"):
        source.load(source.current("vw/golf"))
    ROWS.head().to_csv(tmp_path / "vw" / "example.csv")
    assert source.changes(lambda: ["vw/golf"]) == {"vw/golf"}


def test_a_pickle_is_examined_once_until_it_changes(tmp_path, monkeypatch):
    path, examined, serve = tmp_path / "a.joblib", [], pickles.serve
    monkeypatch.setattr(pickles, "serve", lambda *given: examined.append(1) or serve(*given))
    joblib.dump(make_pipeline("passthrough", ThreadCounter()).fit(np.zeros((1, 1)), [0]), path)
    source = Folder(str(tmp_path))
    first, again = (source.load(source.current("a")) for _ in range(2))
    assert (len(examined), again.nbytes) == (1, first.nbytes)
    assert again.predict_row("a", {"f0": 0.0})[0] == 1
    joblib.dump(LINE, tmp_path / ".new")
    os.replace(tmp_path / ".new", path)
    assert_agrees(source.load(source.current("a")), LINE, ROWS)


def test_a_plain_folder_has_no_releases(tmp_path):
    source = Folder(str(tmp_path))
    assert source.release is None
    with pytest.raises(InvalidArgumentError, match="a plain folder has no releases"):
        source.current("golf", 3)
