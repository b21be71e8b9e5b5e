import json
import os
import pickle

import joblib
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

from hotset_offline.importing.run import find_files, import_files
from hotset_store.versioned import open_store
from tests.store.estimators import NUMBERS, ads, ask, assert_agrees, categorical, fitted_lgbm


def save(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data) if isinstance(data, bytes) else joblib.dump(data, path)


def test_a_folder_imports_whatever_some_of_its_files_hold(hotset, tmp_path):
    folder, estimator = tmp_path / "mine", fitted_lgbm()
    text = estimator.booster_.model_to_string()
    files = {
        "VW/Golf.joblib": estimator,
        "vw/polo.txt": text.replace("\n", "\r\n").encode(),
        "vw/near.pkl": pickle.dumps(KNeighborsRegressor(1).fit([[0], [1]], [0, 1])),
        "vw/up/gti.joblib": estimator,
        "vw/cut.txt": text[:2000].encode(),
        "a-crash.pkl": b"cos\n_exit\n(I7\ntR.",
        "vw/chatty.pkl": b"cbuiltins\nprint\n(Vhello\ntR.",
        "audi/A3.joblib": estimator,
        "audi/a3 .pkl": estimator,
        "README.txt": b"Our models\n",
    }
    for name, data in files.items():
        save(folder / name, data)
    arguments = "--store", tmp_path / "store", "--segment-by", "make,model", "--json"
    report = json.loads(hotset("import", folder, *arguments, expect=3).stdout)

    assert [report[count] for count in ("packed", "joblib", "failed", "skipped")] == [3, 1, 5, 1]
    entries = {entry["file"].removeprefix(f"{folder}/"): entry for entry in report["files"]}
    assert "KNeighborsRegressor has no packed form" in entries["vw/near.pkl"]["reason"]
    assert "cut off" in entries["vw/cut.txt"]["reason"]
    assert "exit code 7" in entries["a-crash.pkl"]["reason"]
    assert 'a3 .pkl is also segment "audi/a3"' in entries["audi/A3.joblib"]["reason"]
    assert "no row will reach" in entries["vw/up/gti.joblib"]["warning"]

    store = open_store(tmp_path / "store")
    assert store.segment_by == ("make", "model")
    assert sorted(store.keys()) == ["vw/golf", "vw/near", "vw/polo", "vw/up/gti"]
    frame = categorical(ads(50, seed=1, nulls=True, unseen=True)[0])
    for key in "vw/golf", "vw/polo":
        assert_agrees(store.load(store.current(key)), estimator, frame)


def test_many_files_convert_in_parallel_without_forking_after_openmp(tmp_path, monkeypatch):
    for number in range(25):
        save(tmp_path / "mine" / f"{number}.pkl", Ridge().fit([[0], [1]], [number, number]))
    fitted_lgbm(n_jobs=2)
    monkeypatch.setattr(os, "fork", lambda: pytest.fail("forked"))
    store = open_store(tmp_path / "store", create=True)
    import_files(find_files(str(tmp_path / "mine"), "VW"), store, lambda: None)
    for number in range(25):
        model = store.load(store.current(f"vw/{number}"))
        assert model.predict_row("vw", {"f0": 0.0})[0] == number


def test_a_file_that_ends_python_with_code_0_fails_alone(tmp_path):
    save(tmp_path / "mine" / "a.pkl", b"cos\n_exit\n(I0\ntR.")
    save(tmp_path / "mine" / "b.pkl", Ridge().fit([[0], [1]], [0, 1]))
    quitter, sound = entries = find_files(str(tmp_path / "mine"))
    import_files(entries, open_store(tmp_path / "store", create=True), lambda: None)
    assert (quitter.status, sound.status) == ("failed", "packed")
    assert "exit code 0" in quitter.reason


def test_one_file_takes_the_segment_that_it_is_given(hotset, tmp_path):
    save(tmp_path / "model.joblib", Ridge().fit([[0], [1]], [0, 1]))
    done = hotset("import", "model.joblib", "--segment", "VW/Golf", cwd=tmp_path)
    assert done.stdout.splitlines()[1].split() == ["vw/golf", "1", "packed"]
    assert "hotset serve --store ./models" in done.stdout
    assert list(open_store(tmp_path / "models").keys()) == ["vw/golf"]


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["absent"], 1, "no file or folder at absent"),
        (["empty"], 1, "holds no .joblib"),
        (["mine", "--store", "mine"], 2, "a directory of its own"),
        (["mine", "--example", "rows.csv"], 1, "cannot read the example rows.csv"),
        (["mine/a.pkl", "--segment", " "], 2, "it is empty"),
    ],
)
def test_a_mistake_is_named_and_creates_no_store(hotset, tmp_path, arguments, code, message):
    save(tmp_path / "mine" / "a.pkl", b"")
    (tmp_path / "empty").mkdir()
    assert message in hotset("import", *arguments, expect=code, cwd=tmp_path).stderr
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.pkl", "empty", "mine"]


def test_an_import_is_one_release_that_may_be_staged_held_or_forced(hotset, tmp_path):
    frame, price = ads(50)
    frame[NUMBERS].head().to_csv(tmp_path / "rows.csv", index=False)
    estimator = Ridge().fit(frame[NUMBERS].to_numpy(), np.log(price))
    save(tmp_path / "mine" / "golf.pkl", estimator)
    save(tmp_path / "mine" / "polo.pickle", estimator)
    options = "--example", "rows.csv", "--target-transform", "log", "--json"
    report = json.loads(hotset("import", "mine", *options, cwd=tmp_path).stdout)
    assert (report["packed"], report["release"]["state"]) == (2, "live")
    store = open_store(tmp_path / "models")
    assert len(store.releases.summary(1).files) == 2
    found = ask(store.load(store.current("polo")), frame).value
    np.testing.assert_allclose(found, np.exp(estimator.predict(frame[NUMBERS].to_numpy())))

    # Without the example it takes f0, f1 and f2, which no caller sends.
    done = hotset("import", "mine", expect=1, cwd=tmp_path)
    assert "hotset releases promote 2" in done.stdout + done.stderr
    assert store.current("golf").version == 1
    for options, state in ({"stage": True, "force": True}, "staged"), ({"force": True}, "live"):
        release = import_files(find_files(str(tmp_path / "mine")), store, lambda: None, **options)
        assert store.releases.state(release.number) == state
