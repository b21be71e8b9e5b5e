import csv
import errno
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hotset_core.errors import InvalidArgumentError
from hotset_server.engine import recorder
from hotset_server.engine.recorder import TraceRecorder
from hotset_server.trace_format import is_recorded, recorded_key
from tests.servers import eventually


def record(path, keys, **settings):
    trace = TraceRecorder(path, **settings)
    for key in keys:
        trace.record(key, 1000, 0.25)
    trace.close()
    return trace


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_it_writes_an_ordinary_csv(tmp_path):
    record(tmp_path / "t.csv", ["vw/golf", "*"])
    first, second = rows(tmp_path / "t.csv")
    assert list(first) == ["time", "key", "size", "cost"]
    assert (first["key"], first["size"], float(first["cost"])) == ("vw/golf", "1000", 0.25)
    assert second["key"] == "*"
    assert 1e9 < float(first["time"]) <= float(second["time"])


@given(st.lists(st.text(), min_size=1))
@example(["=1+1", "+1", "-1", "@a", "\t=a", "007", "9/3", "'a", "'%41", 'a,"b"', "a\r\n=b", "a;=b"])
def test_any_key_comes_back_and_stays_text(tmp_path_factory, keys):
    path = tmp_path_factory.mktemp("keys") / "t.csv"
    record(path, keys)
    cells = [row["key"] for row in rows(path)]
    assert [*map(recorded_key, cells)] == keys
    assert all(cell[0].isalpha() or cell[0] == "'" or cell == "*" for cell in cells)
    assert len(path.read_text("utf-8").splitlines()) == len(keys) + 1


def test_it_rotates_and_keeps_the_newest(tmp_path):
    keys = [f"k{number}" for number in range(1000)]
    record(tmp_path / "t.csv", keys, max_bytes=2000, keep=2)
    parts = sorted(tmp_path.iterdir(), reverse=True)
    assert [part.name for part in parts] == ["t.csv.2", "t.csv.1", "t.csv"]
    assert all(part.stat().st_size <= 2000 for part in parts)
    kept = [row["key"] for part in parts for row in rows(part)]
    assert len(kept) > 100
    assert kept == keys[-len(kept) :]


def test_it_appends_after_a_crash_without_the_torn_line(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("time,key,size,cost\n1.0,a,5,0.1\n2.0,b,5")
    record(path, ["c"])
    assert [row["key"] for row in rows(path)] == ["a", "c"]


def test_it_leaves_another_file_alone(tmp_path):
    path = tmp_path / "ads.csv"
    path.write_text("make,price\nvw,1")
    with pytest.raises(InvalidArgumentError, match="is not a trace"):
        TraceRecorder(path)
    assert path.read_text() == "make,price\nvw,1"


def test_its_backlog_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_FLUSH_SECONDS", 600)
    trace = record(tmp_path / "t.csv", ["a"] * 20_000)
    assert trace.dropped > 0
    assert trace.dropped + len(rows(tmp_path / "t.csv")) == 20_000


def test_it_recovers_when_it_can_write_again(tmp_path):
    path = tmp_path / "logs" / "t.csv"
    trace = TraceRecorder(path)
    path.parent.rename(tmp_path / "moved")
    trace.record("lost", 1, 1)
    eventually(lambda: trace.dropped == 1)
    path.parent.mkdir()
    trace.record("kept", 1, 1)
    trace.close()
    assert [row["key"] for row in rows(path)] == ["kept"]


def test_a_write_that_does_not_fit_leaves_whole_lines(tmp_path):
    program = """
import resource, sys
from hotset_server.engine.recorder import TraceRecorder
resource.setrlimit(resource.RLIMIT_FSIZE, (25_000, 25_000))
trace = TraceRecorder(sys.argv[1])
for _ in range(1000):
    trace.record("vw/golf", 1000, 0.25)
trace.close()
print(trace.dropped)
"""
    path = tmp_path / "t.csv"
    done = subprocess.run([sys.executable, "-Bc", program, path], capture_output=True, check=True)
    assert 0 < int(done.stdout) == 1000 - len(rows(path))
    assert path.read_text().endswith(",0.250000000\n")
    assert b"cannot record" in done.stderr


def test_a_newer_format_is_refused():
    assert is_recorded(["time", "key", "size", "cost"], "t.csv")
    assert not is_recorded(["time", "key"], "t.csv")
    with pytest.raises(InvalidArgumentError, match="version 2 trace"):
        is_recorded(["time", "key", "size", "cost", "hotset_trace_v2"], "t.csv")


def test_a_disk_that_is_full_at_the_start_delays_only_the_recording(tmp_path, monkeypatch, caplog):
    path = tmp_path / "trace.csv"

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as disk:
        disk.setattr(Path, "open", full)
        trace = recorder.TraceRecorder(path)
    trace.record("a", 1, 0.5)
    trace.close()
    assert f"cannot record to {path}: No space left" in caplog.text
    assert path.read_text().startswith("time,key,size,cost\n")
    assert path.read_text().endswith(",a,1,0.500000000\n")
