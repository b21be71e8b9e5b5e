import os

import joblib
import pytest
from sklearn.linear_model import LinearRegression

from hotset import DataLossError, NotFoundError, PermissionDeniedError
from tests.servers import Server

F0 = {"f0": 0.0}


def save(path, price):
    path.parent.mkdir(parents=True, exist_ok=True)
    joblib.dump(LinearRegression().fit([[0.0], [1.0]], [price, price + 1]), path)


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


async def price(engine, segment):
    return round((await engine.predict(segment, F0)).value)


def test_a_folder_is_served_as_it_is_and_never_written_to(tmp_path):
    save(tmp_path / "VW" / "Golf.joblib", 100)
    save(tmp_path / "vw.pkl", 10)
    (tmp_path / "notes.txt").write_text("not a model")
    (tmp_path / "vw.txt").write_text("notes on vw.pkl")
    before = snapshot(tmp_path)
    with Server(tmp_path) as server:
        golf, up, notes = server.client.predict_batch(
            [("vw/golf", F0), ("vw/up", F0), ("notes", F0)]
        )
        assert (round(golf.value), golf.low, round(up.value), up.fallback) == (100, None, 10, True)
        assert isinstance(notes, DataLossError)
        assert "hotset import" in server.log
        assert server.stop() == 0
    assert snapshot(tmp_path) == before


def test_files_that_come_change_and_go_are_followed(tmp_path, with_engine):
    golf = tmp_path / "vw" / "golf.joblib"
    save(golf, 1)

    async def body(engine):
        assert await price(engine, "vw/golf") == 1
        save(golf, 2)
        save(tmp_path / "bmw" / "x1.joblib", 3)
        await engine.updater.poll()
        assert [await price(engine, key) for key in ("vw/golf", "bmw/x1")] == [2, 3]

        os.truncate(golf, 100)
        await engine.updater.poll()
        assert await price(engine, "vw/golf") == 2

        golf.unlink()
        await engine.updater.poll()
        with pytest.raises(NotFoundError):
            await price(engine, "vw/golf")

    with_engine(body)


def test_a_file_rewritten_while_not_in_ram_is_measured_again(tmp_path, with_engine):
    save(tmp_path / "a.joblib", 1)

    async def body(engine):
        assert await price(engine, "a") == 1
        save(tmp_path / "a.joblib", 2)
        assert await price(engine, "a") == 2

    with_engine(body, cache_budget="0")


def test_two_files_for_one_segment_are_refused_by_name(tmp_path, with_engine):
    save(tmp_path / "Golf.joblib", 1)
    save(tmp_path / "golf.pkl", 2)
    with pytest.raises(DataLossError, match=r"Golf\.joblib.*golf\.pkl"):
        with_engine(lambda engine: price(engine, "golf"))


class Booby:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_packed_only_runs_no_pickle(tmp_path, with_engine):
    joblib.dump(Booby(str(tmp_path / "ran")), tmp_path / "a.joblib")

    async def body(engine):
        await engine.describe(["a"])
        await price(engine, "a")

    with pytest.raises(PermissionDeniedError, match="packed_only"):
        with_engine(body, packed_only=True)
    assert not (tmp_path / "ran").exists()
