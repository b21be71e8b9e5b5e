import bz2
import gzip

import pytest

from hotset_core.errors import InvalidArgumentError
from hotset_offline.forecast_training.reading import read_log
from hotset_server.engine.recorder import TraceRecorder
from hotset_server.forecast.window import ForecastWindow

HOUR = 3600
NEW_YEAR = 1_325_376_000


def read(folder, files, bucket=HOUR, **settings):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_log([str(folder / name) for name in files], bucket, **settings)


def cells(log):
    return list(zip(log.keys.tolist(), log.buckets.tolist(), log.counts.tolist(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "time,key,count\n1325376000,a,2\n1325383200,b,1\n1325383200,a,1\n",
        "Key;Count;Time\r\nb;1;2012-01-01 02:00\r\nA ;2,0;2012-01-01\r\na;1;2012-01-01 02:59:59",
        "time,key,views\n2012-01-01T01:00:00+01:00,a,2\n2012-01-01T02:00:00Z,a,1\n"
        "2012-01-01T02:00:00Z,b,1\n",
        "time,key\n1325376000.5,a\n1325379599.9,a\n1325383200,b\n1325383201,a\n",
    ],
    ids=["counts", "spreadsheet", "zones", "requests"],
)
def test_tables_give_the_same_log(tmp_path, text):
    log = read(tmp_path, {"log.csv": text})
    assert cells(log) == [(0, 0, 2), (0, 2, 1), (1, 2, 1)]
    assert log.start == NEW_YEAR
    assert log.logged(ForecastWindow()).tolist() == [True, False, True]
    assert log.logged(ForecastWindow(empty_is_gap=False)).all()


def test_a_recorded_trace_brings_its_rotated_parts(tmp_path):
    recorder = TraceRecorder(tmp_path / "trace.csv", max_bytes=600, keep=9)
    for key in 10 * ["vw/golf", "=1+1", "007", "7"]:
        recorder.record(key, 1000, 0.001)
    recorder.close()
    log = read_log([str(tmp_path / "trace.csv")], HOUR)
    assert (tmp_path / "trace.csv.1").exists()
    assert (log.counts.sum(), len(set(log.keys))) == (40, 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("key,count\na,1\n", '"time"'),
        ("time,key,count\n0,a,1\n0,a,-1\n", 'row 3: count is "-1"'),
        ("time,key,count\n0,a,1\n0,a,0.5\n", 'row 3: count is "0.5"'),
        ("time,key,count\n0,a,1\n0,a,\n", 'row 3: count is ""'),
        ("time,key\n01/02/2024,a\n", 'row 2: time is "01/02/2024"; give .* ISO 8601'),
        ("time,key\n1700000000000,a\n", "give seconds"),
        ("time,key\n", "no requests"),
        ("time,key,size,cost,hotset_trace_v2\n0,a,1,1,1\n", "upgrade"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InvalidArgumentError, match=message):
        read(tmp_path, {"log.csv": text})


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,key,count\n0,a,1\n0,,5\n", "no key, first at"),
        ("time,key,n\n0,a,5\n", "each row is one request"),
        ("time,key,count\n45730.0417,a,1\n", "spreadsheet's days"),
    ],
)
def test_a_doubtful_reading_is_said_aloud(tmp_path, text, warning):
    notes = []
    assert cells(read(tmp_path, {"log.csv": text}, note=notes.append)) == [(0, 0, 1)]
    assert [warning in note for note in notes] == [True]


PAGES = {
    "pagecounts-20120101-000000.gz": gzip.compress(b'de "Stra\xdfe 3 90\nde "Stra\xe4e 1 9\n'),
    "pagecounts-20120101-005959": "\ufeffen Main_Page 7 100\r\n",
    "pageviews-20120101-030001.bz2": bz2.compress(b"en Main_Page 5 0\nde Main_Page 2 0"),
}


def test_pagecounts_take_their_hour_from_their_name(tmp_path):
    log = read(tmp_path, PAGES)
    assert log.start == NEW_YEAR
    assert cells(log) == [(0, 0, 3), (1, 0, 1), (2, 3, 2), (3, 1, 7), (3, 3, 5)]
    assert cells(read_log([str(tmp_path)], HOUR)) == cells(log)
    assert cells(read(tmp_path, PAGES, domains=["en"])) == [(0, 0, 7), (0, 2, 5)]


@pytest.mark.parametrize("empty_is_gap", [True, False])
def test_a_missing_hour_is_always_a_gap_and_spoils_its_bucket(tmp_path, empty_is_gap):
    window = ForecastWindow(empty_is_gap=empty_is_gap)
    assert read(tmp_path, PAGES).logged(window).tolist() == [True, True, False, True]
    assert read(tmp_path, PAGES, 2 * HOUR).logged(window).tolist() == [True, False]


def test_a_few_malformed_lines_are_skipped_aloud(tmp_path):
    notes, text = [], "en  1 10\n" + "en A 1 10\n" * 300
    log = read(tmp_path, {"pagecounts-20120101-000000": text}, note=notes.append)
    assert cells(log) == [(0, 0, 300)]
    assert "skipped 1 of 301 lines; line 1 is" in notes[0]


@pytest.mark.parametrize(
    ("files", "bucket", "message"),
    [
        ({"pagecounts-20120101-000000": "<html>404</html>\n"}, HOUR, 'line 1 is "<html>'),
        ({"pagecounts-20120101-000000.gz": gzip.compress(b"en A 1 1\n")[:-6]}, HOUR, "cut short"),
        ({"pagecounts-20121301-000000": "en A 1 1\n"}, HOUR, "no real date"),
        (PAGES | {"pagecounts-20120101-000000": "en A 1 1\n"}, HOUR, "same hour"),
        (PAGES | {"log.csv": "time,key\n0,a\n"}, HOUR, "one kind"),
        (PAGES, 1800, "whole hours"),
        (PAGES, 24 * HOUR, "no bucket has all"),
    ],
)
def test_bad_pagecounts_are_refused_with_their_cause(tmp_path, files, bucket, message):
    with pytest.raises(InvalidArgumentError, match=message):
        read(tmp_path, files, bucket)
